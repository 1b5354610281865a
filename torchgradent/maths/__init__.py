"""Pure tensor functions, one formula each. They keep no state, and do not branch on data."""
