"""One layer of GPs as a GPyTorch module, with whatever a user has set on it."""
