"""Reads and writes users' rows as dicts, frames, CSV and Excel. Nothing here imports torch."""
