"""Files that are written atomically and locked. This package knows nothing of campaigns."""
