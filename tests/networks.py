"""Quick designs and networks, for tests of exports that are not about the means' accuracy."""

import pytest

import torchgradent as tg

BRIEF = {"SIZES": [(16, 100)] * 2, "VARIANCE_STEPS": 50, "POINTS": 1024, "TOO_WIDE": 1e9}


def distilled(design):
    """Distils the means briefly, and the map of failures in full."""
    with pytest.MonkeyPatch.context() as patch:
        for name, value in BRIEF.items():
            patch.setattr(f"torchgradent.distilling.distill.{name}", value)
        return tg.distill(design, progress=False)


def told(inputs, solver, runs, model="stationary", **settings):
    """Returns a design that has been told some space-filling runs of a solver."""
    design = tg.SequentialDesign(inputs, model=model, num_initial=runs, **settings)
    design.tell([row | solver(**row) for row in design.suggest(runs)])
    return design
