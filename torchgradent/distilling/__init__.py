"""A small network that stands in for an emulator."""
