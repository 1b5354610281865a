"""Stochastic imputation: samplers of the hidden layer, and the EM loop around them."""
