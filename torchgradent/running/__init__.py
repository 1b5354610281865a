"""Evaluating a simulator, here or on an executor. It knows calls and results, not models."""
