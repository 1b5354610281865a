"""The paper's design studies (Section 5): four errors against the number of runs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from unittest.mock import patch

import matplotlib.pyplot as plt
import torch

import torchgradent as tg
from benchmarks.measuring import hypercube, unit_box
from benchmarks.metrics import value_scores
from benchmarks.problems import PROBLEMS, Problem, on_unit_cube
from benchmarks.results import Results, open_results, parser, seed_range
from benchmarks.tgp import treed_gp
from torchgradent.campaign.settings import Settings
from torchgradent.test_functions import Plateau

DOCS = Path(__file__).parents[1] / "docs"
SCORES = {
    "error": "Global NRMSEP",
    "cliff_error": "Local NRMSEP",
    "crps": "Global NCRPS",
    "cliff_crps": "Local NCRPS",
}


@dataclass(frozen=True)
class Study:
    """The sizes are the paper's, but it takes one run at a time where we take a `batch`."""

    problem: Problem
    initial: int
    budget: int
    batch: int
    scored_every: int
    candidates: int
    candidates_for_gp: int

    def is_scored(self, n: int) -> bool:
        return n > self.initial and n % self.scored_every == 0


STUDIES = {
    "plateau": Study(PROBLEMS["plateau"], 5, 100, 1, 10, 200, 500),
    "two-step": Study(PROBLEMS["two-step"], 5, 100, 1, 10, 200, 500),
    "lorenz": Study(PROBLEMS["lorenz"], 10, 200, 5, 20, 200, 500),
    "plateau-5d": Study(on_unit_cube("plateau-5d", Plateau(5)), 25, 300, 5, 50, 300, 1000),
    "plateau-8d": Study(on_unit_cube("plateau-8d", Plateau(8)), 50, 500, 10, 50, 500, 1500),
}


def curves(scores: dict[int, dict]) -> dict:
    return {"runs": list(scores)} | {
        name: [row[name] for row in scores.values()] for name in (*SCORES, "coverage")
    }


def ours(study: Study, seed: int, candidates: int | None = None, **options: object) -> dict:
    problem, test, scores = study.problem, study.problem.test_set, {}
    design = tg.SequentialDesign(unit_box(problem.dim), seed, num_candidates=candidates, **options)
    design.tell(X := hypercube(study.initial, problem.dim, seed), problem.f(X))
    while len(design.runs) < study.budget:
        X = design.ask(study.batch)
        design.tell(X, problem.f(X))
        if study.is_scored(len(design.runs)):
            with torch.no_grad():
                posterior = design.model.posterior(test.X.to(options["device"])[:, None])
            scores[len(design.runs)] = value_scores(
                posterior.mean, posterior.variance, test.y, test.cliff
            )
    return curves(scores)


def treed(study: Study, seed: int, alc: bool) -> dict:
    problem, test, scores = study.problem, study.problem.test_set, {}
    X = hypercube(study.initial, problem.dim, seed)
    while len(X) < study.budget:
        candidates = hypercube(study.candidates, problem.dim, 1000 * seed + len(X))
        *_, criterion = treed_gp(X, problem.f(X), candidates, seed, alc)
        X = torch.cat([X, candidates[criterion.argmax()][None]])
        if study.is_scored(len(X)):
            scores[len(X)] = value_scores(
                *treed_gp(X, problem.f(X), test.X, seed)[:2], test.y, test.cliff
            )
    return curves(scores)


def methods(study: Study, device: torch.device) -> dict[str, Callable[[int], dict]]:
    run = partial(ours, study, device=device)
    published = partial(run, strategy="paper", candidates=study.candidates)
    stationary = partial(run, model="stationary", candidates=study.candidates_for_gp)
    found = {
        "paper": published,
        "GradEnt-GP": partial(published, model="stationary"),
        "ALM-GP": partial(stationary, strategy="alm"),
        "MICE-GP": partial(stationary, strategy="mice"),
        "VIGF-GP": partial(stationary, strategy="vigf"),
    }
    if study is STUDIES["plateau"]:
        on_published_model = patch.object(Settings, "preset", "paper")
        found |= {
            "ALC, published DGP": on_published_model(partial(run, strategy="alc")),
            "ALM-TGP": partial(treed, study, alc=False),
            "ALC-TGP": partial(treed, study, alc=True),
        }
    return found


def draw(axes: list[plt.Axes], rows: list[dict], label: str, **style: object) -> None:
    """The geometric mean over seeds, and their range."""
    for ax, name in zip(axes, SCORES, strict=True):
        values = torch.tensor([row[name] for row in rows])
        (line,) = ax.semilogy(rows[0]["runs"], values.log().mean(0).exp(), label=label, **style)
        ax.fill_between(rows[0]["runs"], *values.aminmax(dim=0), color=line.get_color(), alpha=0.1)


def final(rows: list[dict], name: str) -> float:
    return geometric_mean(row[name][-1] for row in rows)


def report(results: Results, seeds: range) -> None:
    """Whatever is on file for these seeds."""
    figure, grid = plt.subplots(4, len(STUDIES), figsize=(16, 11), layout="constrained")
    names, table = list(methods(STUDIES["plateau"], torch.device("cpu"))), {}
    for study, axes in zip(STUDIES, grid.T, strict=True):
        for method, colour in zip(names, plt.cm.tab10.colors, strict=False):
            if rows := results.rows(seeds, study=study, method=method):
                draw(axes, rows, method, color=colour, ls="--" if method.endswith("-GP") else "-")
                errors = (final(rows, "error"), final(rows, "cliff_error"), len(rows))
                table[method, study] = "{:.2g} / {:.2g} ({})".format(*errors)
        axes[0].set_title(study)
        axes[-1].set_xlabel("Runs")
    for ax, title in zip(grid[:, 0], SCORES.values(), strict=True):
        ax.set_ylabel(title)
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=11)
    figure.savefig(DOCS / "studies.png", dpi=80)
    results.print_table(
        ["global / local NRMSEP (seeds)", *STUDIES],
        [[method, *(table.get((method, study), "") for study in STUDIES)] for method in names],
    )


def main() -> None:
    flags = parser("studies", __doc__, seeds=3)
    flags.add_argument("--study", nargs="+", choices=STUDIES, default=list(STUDIES))
    flags.add_argument("--only", nargs="*", metavar="METHOD", help="run just these, or none")
    args = flags.parse_args()
    results = open_results(args)
    for seed in seed_range(args):
        for study in args.study:
            for method, run in methods(STUDIES[study], args.device).items():
                key = {"study": study, "method": method, "seed": seed}
                # The larger studies are published with fewer seeds.
                if args.published and not results.select(**key):
                    continue
                if args.only is None or method in args.only:
                    results.ensure(partial(run, seed), **key)
    results.require_rows(seed_range(args))
    report(results, seed_range(args))


if __name__ == "__main__":
    main()
