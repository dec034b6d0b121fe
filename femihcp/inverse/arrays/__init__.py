"""Maps and movies from a few points, by kriging through the conduction model."""
