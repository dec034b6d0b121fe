"""Constants from any readings."""
