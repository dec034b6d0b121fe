"""Detail of a picture that is finer than the mesh.

Finite elements carry the waves that are several elements long. A shorter wave feels only the wall beneath it. So what
the elements leave in the pixels is split into bands of wavenumber, and each band is inverted through the local plane
wall, with its conduction along the surface, wherever the evidence says that it stands above the noise.
"""
