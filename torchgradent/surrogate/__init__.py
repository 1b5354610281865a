"""A campaign's fitted model, with its error, its cliffs and its map of failed runs."""
