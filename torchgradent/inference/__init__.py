"""Posteriors on plain tensors: the hidden layer's, with its samplers, and a classifier's."""
