"""The default design with one part at a time put back as published, or taken out."""

from __future__ import annotations

from functools import partial
from statistics import geometric_mean, mean
from unittest.mock import patch

import torchgradent as tg
from benchmarks.campaigns import ours
from benchmarks.problems import PROBLEMS
from benchmarks.results import RESULTS, Results, parser, print_table, seed_range
from torchgradent.acquisition import optimize
from torchgradent.acquisition.objectives import Benefit, Variance
from torchgradent.design import proposal
from torchgradent.models.presets import Preset


def _published_threshold():
    history = [None]

    def rule(model, choices, scale, **_):
        history.append(
            tg.estimate_threshold(model, choices, scale=scale, rule="paper", previous=history[-1])
        )
        return history[-1]

    return patch.object(proposal, "estimate_threshold", rule)


def _fixed_heat():
    schedule = Preset.warm_schedule
    return patch.object(Preset, "warm_schedule", lambda *args: schedule(*args[:-1], 1.0))


# Each makes a context in which the package is changed.
VARIANTS = {
    "fixed heat in updates": _fixed_heat,
    "variance as the second objective": lambda: patch.object(
        optimize, "Benefit", lambda *args: Variance(*args[:3])
    ),
    "no distance in the benefit": lambda: patch.object(
        Benefit, "_closed", lambda _, X: 0 * X[:, 0]
    ),
    "uniform pick": lambda: patch.object(optimize, "GREED", 0),
    "no candidates between runs": lambda: patch.object(
        proposal, "between_runs", lambda U, *_: U[:0]
    ),
    "published threshold": _published_threshold,
    "no entropy": lambda: patch.object(tg.GradEnt, "log_score", lambda _, __, X: 0 * X[:, 0]),
    "exact tail probability": lambda: patch.object(
        proposal, "GradEnt", partial(tg.GradEnt, method="exact")
    ),
}
NAMES = ("two-step", "co2", "jump", "corner")


def run(variant: str, name: str, seed: int, device: object) -> dict:
    with VARIANTS[variant]():
        return ours(PROBLEMS[name], seed, device=device)


def main() -> None:
    args = parser("ablation", __doc__, seeds=2).parse_args()
    results, seeds = Results(args.results), seed_range(args)
    defaults = Results(RESULTS / "campaigns.jsonl")
    for seed in seeds:
        for name in NAMES:
            unchanged = partial(ours, PROBLEMS[name], seed, device=args.device)
            defaults.ensure(unchanged, problem=name, method="default", seed=seed)
            for variant in VARIANTS:
                results.ensure(
                    partial(run, variant, name, seed, args.device),
                    problem=name,
                    method=variant,
                    seed=seed,
                )

    def ratio(variant: str, score: str, *names: str) -> float:
        return geometric_mean(
            geometric_mean(results.column(score, seeds, problem=name, method=variant))
            / geometric_mean(defaults.column(score, seeds, problem=name, method="default"))
            for name in names or NAMES
        )

    print_table(
        ["error / the default's", *NAMES, "all", "all, on the cliff", "coverage"],
        [
            [
                variant,
                *(ratio(variant, "error", name) for name in NAMES),
                ratio(variant, "error"),
                ratio(variant, "cliff_error"),
                mean(results.column("coverage", seeds, method=variant)),
            ]
            for variant in VARIANTS
        ],
    )


if __name__ == "__main__":
    main()
