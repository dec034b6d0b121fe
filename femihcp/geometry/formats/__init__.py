"""Mesh files as their programs write them. Each reader gives a `contents.MeshFile`, with the names that it holds."""
