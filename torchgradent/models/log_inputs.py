"""Where pickles of version 0.1 look for the model of a campaign with inputs on a log scale."""

from torchgradent.models.user_units import UserUnits as LogInputs

__all__ = ["LogInputs"]
