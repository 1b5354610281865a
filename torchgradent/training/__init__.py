"""Stochastic imputation: the recipe, where chains start, and each step that they take."""
