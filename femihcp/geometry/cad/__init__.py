"""STEP, BREP and STL files: their solids and faces, and their meshes."""
