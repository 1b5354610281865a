"""How often each answer's 95% intervals hold the truth, on problems that are drawn at random."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.stats import kstest

from benchmarks.generated.features import FEATURES
from benchmarks.generated.outputs import SHAPES
from benchmarks.jobs import run_jobs
from benchmarks.results import Results, Row, open_results, parser, seed_range

# The ranks of the true parameters are counted between these edges.
RANK_EDGES = (0.0, 0.025, 0.25, 0.5, 0.75, 0.975, 1.0)
# A setting is badly wrong if it is claimed to be safe enough, and has this many times the risk.
UNSAFE = 4


def _answers(rows: Sequence[Row], name: str, having: str | None = None) -> list[Row]:
    """Returns one answer's scores on each problem, or on those where it has a certain figure."""
    found = [row["answers"][name] for row in rows if name in row["answers"]]
    return [own for own in found if having is None or having in own]


def _overall(rows: Sequence[Row], name: str) -> list:
    scored = _answers(rows, name, "held")
    silent = [own for own in scored if "warnings" not in own]
    values = sum(own["values"] for own in scored)
    return [
        name,
        len(scored),
        len(_answers(rows, name, "refusal")),
        len(scored) - len(silent),
        float(np.mean([own["held"] for own in scored])),
        float(np.median([own["width"] for own in scored])),
        sum(own["wrong"] > 0 for own in scored),
        sum(own["wrong"] > 0 for own in silent),
        f"{sum(own['wrong'] for own in scored):,} of {values:,}",
    ]


def _coverage(rows: Sequence[Row], name: str) -> str:
    held = [own["held"] for own in _answers(rows, name, "held")]
    return f"{np.mean(held):.2f} ({len(held)})" if held else ""


def _ranks(answers: Sequence[Row]) -> list:
    """Returns the share of ranks in each bin, and the p-value of their being uniform.

    The ranks of one problem are not independent, so the test uses the first of each.
    """
    ranks = [rank for own in answers for rank in own["ranks"]]
    shares = np.histogram(ranks, RANK_EDGES)[0] / len(ranks)
    test = kstest([own["ranks"][0] for own in answers], "uniform")
    return [*shares.tolist(), float(test.pvalue)]


def _safety(answers: Sequence[Row]) -> list:
    """Compares the true risk with the allowed, of the settings that are claimed to be within it."""
    claimed = [own for own in answers if own["claimed_risk"] <= 1.001 * own["allowed_risk"]]
    ratios = np.array([own["true_risk"] / own["allowed_risk"] for own in claimed])
    return [len(answers), len(claimed), int((ratios <= 1.5).sum()), int((ratios > UNSAFE).sum())]


def print_tables(results: Results, rows: Sequence[Row]) -> None:
    """Prints the tables of these problems. Each problem has the same weight in a coverage."""
    # A problem to which every answer applies has them in their proper order.
    fullest_first = sorted((row["answers"] for row in rows), key=len, reverse=True)
    given = dict.fromkeys(name for own in fullest_first for name in own)
    names = [name for name in given if _answers(rows, name, "held")]
    header = ["answer", "problems", "refused", "warned", "coverage", "median width"]
    header += ["problems wrong by over 5 sd", "with no warning", "such values"]
    results.print_table(header, [_overall(rows, name) for name in names])

    table = []
    for feature in (*SHAPES, *FEATURES):
        having = [row for row in rows if feature in row["features"]]
        table.append([feature, *(_coverage(having, name) for name in names)])
    results.print_table(["coverage (problems)", *names], table)

    header = ["ranks", *(f"to {edge:g}" for edge in RANK_EDGES[1:]), "p-value of uniformity"]
    table = [[name, *_ranks(own)] for name in names if (own := _answers(rows, name, "ranks"))]
    results.print_table(header, [*table, ["uniform", *np.diff(RANK_EDGES).tolist(), ""]])

    header = ["safety", "problems", "claimed to be safe enough", "true risk within 1.5 times"]
    table = [[k, *_safety(own)] for k in given if (own := _answers(rows, k, "true_risk"))]
    results.print_table([*header, f"over {UNSAFE} times"], table)


def main() -> None:
    flags = parser("generated", __doc__, seeds=200)
    flags.add_argument("--workers", type=int, default=2)
    args = flags.parse_args()
    results = open_results(args)
    jobs = [{"task": "generated", "seed": seed} for seed in seed_range(args)]
    print_tables(results, run_jobs(results, jobs, workers=args.workers))
