"""One object for each way to choose runs."""
