"""The temperature of the body at the start, as the readings show it."""
