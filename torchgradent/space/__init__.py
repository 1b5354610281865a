"""A problem's inputs: their kinds, the reading of users' points, and the map of units."""
