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
from torchgradent.design import proposal


def _published_threshold():
    history = [None]

    def rule(model, choices, scale, **_):
        history.append(
            tg.estimate_threshold(model, choices, scale=scale, rule="paper", previous=history[-1])
        )
        return history[-1]

    return patch.object(proposal, "estimate_threshold", rule)


def _exact_tails():
    return patch.object(proposal, "GradEnt", partial(tg.GradEnt, method="exact"))


VARIANTS = {
    "published threshold": _published_threshold,
    "uniform pick": lambda: patch.object(optimize, "GREED", 0),
    "variance alone": lambda: patch.object(
        optimize, "nearest", lambda X, *_: (1 + 0 * X[:, 0], None)
    ),
    "no candidates between runs": lambda: patch.object(
        proposal, "between_runs", lambda U, *_: U[:0]
    ),
    "exact tail probability": _exact_tails,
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
