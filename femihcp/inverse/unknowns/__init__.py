"""The unknowns as blocks of one vector, each with its prior."""
