"""Estimating unknowns from  readings = instrument(conduction(unknowns)) + noise."""
