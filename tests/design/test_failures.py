"""Keeping away from where the simulator fails, and from nowhere else."""

import math
import re

import numpy as np
import pytest

import torchgradent as tg
from tests.helpers import cliff, points
from torchgradent.design.access import ledger_of
from torchgradent.surrogate.failures import safety

pytestmark = pytest.mark.usefixtures("brief_training")
SQUARE = {"a": (0, 1), "b": (0, 1)}


def with_failures(X, failed, seed=0):
    design = tg.SequentialDesign(SQUARE, seed)
    design.tell(X, cliff(X).masked_fill(failed, math.nan))
    return design


def avoided(design):
    return int(re.search(r"Avoided: (\d+)% of the box", design.summary())[1]) / 100


@pytest.mark.parametrize("seed", range(3))
def test_scattered_failures_bar_little(seed):
    X = points(40, seed=seed)
    failed = X.new_zeros(40).bool()
    failed[:4] = True
    design = with_failures(X, failed, seed)
    assert avoided(design) < 0.15  # By chance, some of the four may be neighbours.


def test_a_run_may_be_made_beside_a_lone_failure_but_not_at_it():
    X = points(40)
    lone = X[(X - 0.5).norm(dim=1).argmin()]
    design = tg.SequentialDesign(SQUARE, candidates=[(lone + 1e-3).tolist(), [0.999, 0.999]])
    design.tell(with_failures(X, (lone == X).all(1)))
    assert design.ask().tolist() == [[0.999, 0.999]]
    assert safety(ledger_of(design).record, design.train_X.new_tensor(0.1), lone[None] + 0.01) == 1


@pytest.mark.parametrize("seed", range(3))
def test_a_region_that_fails_is_avoided_and_its_share_is_said(seed):
    X = points(60, seed=seed)
    design = with_failures(X, X[:, 0] > 0.7, seed)
    assert avoided(design) == pytest.approx(0.3, abs=0.06)
    assert (design.prob_failure(design.ask(8)) <= 0.5).all()
    assert "Avoided" not in with_failures(X, X[:, 0] > 1).summary()


def test_a_failure_counts_for_nothing_once_its_point_has_a_value():
    X = points(20)
    design = with_failures(X, X[:, 0] > 0.85)
    point = X[X[:, 0].argmax(), None]
    assert design.prob_failure(point) > 0.3
    design.tell(np.round(point.numpy(), 6), cliff(point))
    assert design.prob_failure(point) == 0
    rest = X[X[:, 0] > 0.85]
    design.tell(rest[rest[:, 0] < point[0, 0]], cliff(rest[rest[:, 0] < point[0, 0]]))
    assert not design.prob_failure(points(50, seed=1)).any()
