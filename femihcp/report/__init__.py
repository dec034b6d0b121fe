"""Plots, the view of the body, and the HTML pages."""
