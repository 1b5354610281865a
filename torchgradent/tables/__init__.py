"""Users' rows in and out: dicts, frames, CSV and Excel. Nothing here imports torch."""
