"""Posteriors on plain tensors: of the hidden layer, with its samplers, and of a class."""
