"""A file that is written atomically and locked. It knows nothing of campaigns."""
