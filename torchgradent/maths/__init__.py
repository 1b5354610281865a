"""Pure tensor functions, one formula each. No state, and no branches on data."""
