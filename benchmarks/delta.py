"""The paper's sweep of the decision threshold, on the 2-D plateau."""

from __future__ import annotations

from functools import partial

import matplotlib.pyplot as plt

from benchmarks.results import open_results, parser, print_table, seed_range
from benchmarks.studies import DOCS, SCORES, STUDIES, draw, final, methods

DELTAS = (0.25, 0.5, 0.75, 0.95)


def main() -> None:
    args = parser("delta", __doc__, seeds=3).parse_args()
    seeds, run = seed_range(args), methods(STUDIES["plateau"], args.device)["paper"]
    own = open_results(args)
    sources = {delta: (own, {"delta": delta}) for delta in DELTAS}
    # The published value is among the design studies.
    studies = open_results(args, "studies")
    sources[0.75] = studies, {"study": "plateau", "method": "paper"}
    for seed in seeds:
        for delta, (results, key) in sources.items():
            results.ensure(partial(run, seed, delta=delta), **key, seed=seed)

    figure, axes = plt.subplots(1, 4, figsize=(14, 3.2), layout="constrained")
    table = []
    for delta, (results, key) in sources.items():
        rows = results.rows(seeds, **key)
        draw(axes, rows, f"δ = {delta}")
        table.append([delta, *(final(rows, name) for name in SCORES)])
    for ax, title in zip(axes, SCORES.values(), strict=True):
        ax.set(title=title, xlabel="Runs")
    axes[0].legend()
    figure.savefig(DOCS / "delta.png", dpi=80)
    print_table(f"{own.caption} For δ = 0.75: {studies.caption}", ["δ", *SCORES.values()], table)


if __name__ == "__main__":
    main()
