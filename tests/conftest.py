from dataclasses import replace

import pytest
from hypothesis import HealthCheck, settings

import torchgradent as tg
from tests.helpers import LOWER, WIDTH, cliff, points, without_jumps
from torchgradent.training.recipe import RECIPES

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture
def brief_training(monkeypatch):
    """The real training, cut to a few iterations, for tests that are not about accuracy."""
    for name, recipe in RECIPES.items():
        schedules = {
            kind: replace(own.without("longer_fit"), iterations=min(4, own.iterations))
            for kind, own in recipe.schedules.items()
        }
        monkeypatch.setitem(RECIPES, name, replace(recipe, schedules=schedules))
    brief = {"SIZES": [(16, 400)] * 2, "VARIANCE_STEPS": 200, "POINTS": 2048, "TOO_WIDE": 1e9}
    for name, value in brief.items():
        monkeypatch.setattr(f"torchgradent.distilling.distill.{name}", value)


@pytest.fixture(scope="session")
def model():
    """A deep GP of `cliff` with no jump, on the unit square. Tests must not change it."""
    X = points(30)
    with without_jumps():
        return tg.SingleTaskDeepGP(X, cliff(X)).fit(seed=0)


@pytest.fixture(scope="session")
def raw_model():
    """The same, with inputs in kelvin and pascal and outputs in other units too."""
    X = points(30)
    with without_jumps():
        return tg.SingleTaskDeepGP(LOWER + WIDTH * X, 500 + 300 * cliff(X)).fit(seed=0)
