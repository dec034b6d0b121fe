"""Constants beside histories, maps or a movie. The field is eliminated, by whichever method estimates it."""
