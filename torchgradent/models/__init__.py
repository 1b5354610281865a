"""The GPyTorch and BoTorch modules, which own the parameters and the data."""
