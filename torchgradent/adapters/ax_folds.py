"""A deep GP for hosts that cross-validate by loading the whole model's state into each fold."""

from __future__ import annotations

import copy

import torch
from torch import Tensor

from torchgradent.models.data import TrainingData
from torchgradent.models.deep import SingleTaskDeepGP
from torchgradent.models.fitting import Trainer
from torchgradent.training.inducing import MAX_EXACT


class FoldingDeepGP(SingleTaskDeepGP):
    """A deep GP that starts from the fit of a model of more runs, when given that model's state.

    It draws its hidden layer anew from that model's, so a fold costs a small part of a fit. As in a
    GP's usual cross-validation, the hyperparameters have seen the held-out runs, and the
    predictions have not.
    """

    def _meet_other_runs(self, state: dict[str, Tensor]) -> None:
        X, Y, Yvar = (state.get(f"data.{name}") for name in ("X", "Y", "Yvar"))
        self._fit_when_used = True
        if X is None or Y is None or X.shape[1] != self.train_X.shape[1] or Y.shape[1] != 1:
            return
        if len(X) > MAX_EXACT:
            return
        own = torch.cat([self.train_X, self.train_Y], 1)
        others = torch.cat([X, Y], 1)
        distances, rows = torch.cdist(own, others.to(own), p=torch.inf).min(1)
        if self.num_outputs == 1 and state["fitted"] and not distances.any():
            whole = copy.deepcopy(self)
            data = TrainingData(X, Y, Yvar, None, self.data.reader)
            whole._hold(data, whole._new_groups(data, data.assignments([[0]]), len(X)), False)
            whole.load_state_dict(state)
            Trainer(self.data, 0).fit_fold(self.groups[0], whole.groups[0], rows)
            self.fitted = torch.ones_like(self.fitted)
