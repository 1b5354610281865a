"""The campaign: its inputs, candidates, record and execution."""
