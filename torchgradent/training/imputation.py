"""Stochastic imputation: draw the hidden layer, maximise the hyperparameters, and repeat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Generator, Tensor

from torchgradent._threads import in_parallel, one_thread, users_threads
from torchgradent.inference.elliptical import elliptical
from torchgradent.inference.hamiltonian import hamiltonian
from torchgradent.inference.hidden import Chains, HiddenPosterior, Problem
from torchgradent.inference.hyperprior import maximise
from torchgradent.maths.random import Share
from torchgradent.maths.tiles import even_slices, in_a_tile
from torchgradent.training.annealing import annealed
from torchgradent.training.guesses import parametric_starts
from torchgradent.training.jumps import (
    hardened,
    has_false_jump,
    propagated,
    with_cut,
    with_likelier_sides,
)
from torchgradent.training.recipe import Architecture
from torchgradent.training.schedule import Schedule
from torchgradent.training.screening import screened
from torchgradent.training.starts import extended, linear_starts
from torchgradent.training.steepness import steepness_move

# Maps a target, its current `W` and a step size per chain to new ones. For a fixed step size
# it must leave the target invariant.
Sampler = Callable[[HiddenPosterior, Tensor, Tensor, Generator], tuple[Tensor, Tensor]]
SAMPLERS: dict[str, Sampler] = {"hamiltonian": hamiltonian, "elliptical": elliptical}

# The curvature only sets the sampler's pace, so it is reused for this many iterations. The
# steepness move is made as often.
REFRESH = 3
# A chain survives if its evidence is within this many nats per run of the best. Weighting by the
# evidence would leave one chain, and error bars that ignore every other explanation.
MARGIN = 1.0
# Under `wide_margin`, the margin grows up to threefold with fewer runs than this for each input.
ENOUGH = 20
# Below this many nats per run, even the best chain is worse than white noise, as happens early on
# runs that crowd a jump. The evidence then says little, so the margin does not apply.
UNSETTLED = -3.0
# Under `kept_chains`, this many old chains go on beside the new ones. If all did, the chains would
# soon share one ancestor, and their error bars would be too narrow.
KEPT_CHAINS = 3
# Under `longer_fit`, a fit of fewer runs than this has more iterations, since they are cheap.
FEW_RUNS = 50


class ChainsStuckError(Exception):
    """Raised under `rescue` when the evidence of every chain is below `UNSETTLED`.

    A new run on the wrong side of a chain's jump gives it no slope to follow, and an update is too
    short to find another mode.
    """


@one_thread()
def train(
    problem: Problem,
    old: Chains | None,
    architecture: Architecture,
    schedule: Schedule,
    generator: Generator,
    advance: Callable[[float], object],
) -> Chains:
    """Trains new chains, beside any `old` ones of the earlier runs, and returns the imputations.

    `advance` is told each fraction of the work as it is done.
    """
    steps = schedule.steps
    if "screening" in steps and not architecture.isotropic:
        problem = screened(problem)
    n, d = problem.active_X.shape
    kept = max(KEPT_CHAINS * ("kept_chains" in steps), architecture.chains - schedule.starts)
    if problem.ties_chains:
        kept = architecture.chains
        starts = 0 if old else architecture.chains
        schedule = replace(schedule, starts=starts, selections=())
    if "longer_fit" in steps and n >= 8 * d:
        longer = min(max(FEW_RUNS / n, 1.0), 2.5)
        schedule = replace(schedule, iterations=round(longer * schedule.iterations))
    parts = [extended(problem, old.take(slice(kept)), generator)] if old and kept > 0 else []
    if schedule.starts:
        narrow = replace(problem, X=problem.active_X, active=None)
        if "parametric_starts" in steps and not architecture.isotropic:
            new = parametric_starts(narrow, schedule.starts, steps, generator)
        else:
            new = linear_starts(narrow, schedule.starts, generator)
        parts.append(problem.started(new))
    if schedule.starts and "jumps" in steps:
        sources = *parts[:-1], with_cut(problem, parts[-1])
        parts += [hardened(problem, chains) for chains in sources]
    problem = replace(problem, barrier="barrier" in steps)
    return impute(problem, Chains.join(*parts), architecture, schedule, generator, advance)


def impute(
    problem: Problem,
    chains: Chains,
    architecture: Architecture,
    schedule: Schedule,
    generator: Generator,
    advance: Callable[[float], object],
) -> Chains:
    """Runs stochastic EM on `chains`, keeps the best of them, and draws the imputations."""
    sampler = SAMPLERS[architecture.sampler]
    s, p, n = chains.W.shape
    step_size = problem.Y.new_full((s,), 0.3)
    evidence = torch.zeros_like(step_size)
    selections = {round(part * schedule.iterations) for part in schedule.selections}
    curvature = problem.Y.new_empty(s, p * n * bool(selections), p * n * bool(selections)).mT

    def iterate(number: int, chains: Chains, rows: slice, generator: Generator) -> Chains:
        """Takes one step of these chains, and updates their `rows` of the three tensors above."""
        is_cooling = "annealing" in schedule.steps
        now = annealed(problem, chains, schedule, number) if is_cooling else problem
        hidden = now.hidden_prior
        output = now.output_prior
        chains = chains._replace(
            hidden=hidden.clip(chains.hidden), output=output.clip(chains.output)
        )
        if number % REFRESH == 1:
            chains = with_likelier_sides(problem, chains)
        chains = propagated(problem, chains)
        is_due = not selections or number == 1 or number % REFRESH == 0
        if is_due and "steepness_move" in schedule.steps:
            chains = steepness_move(now, chains, generator)
        target = HiddenPosterior(problem, chains)
        if not is_due and number not in selections:
            target.curvature_cholesky = curvature[rows]
        elif selections:
            evidence[rows] = target.log_evidence().lerp(evidence[rows], 0.5 * (number > 1))
            curvature[rows] = target.curvature_cholesky
        W, step_size[rows] = sampler(target, chains.W, step_size[rows], generator)
        return chains._replace(
            W=W,
            hidden=maximise(target.prior, W[..., None], chains.hidden, hidden, schedule.limit),
            output=maximise(target.output_at(W), problem.Y, chains.output, output, schedule.limit),
        )

    def draw(chains: Chains, rows: slice, generator: Generator) -> Chains:
        """Gives each chain's `W` all of its draws, the latest first. The sampler does not adapt."""
        target = HiddenPosterior(problem, propagated(problem, chains, settle=True))
        drawn = [target.chains.W]
        for _ in range(architecture.draws * schedule.thinning):
            drawn.append(sampler(target, drawn[-1], step_size[rows], generator)[0])
        return target.chains._replace(W=torch.stack(drawn[: 0 : -schedule.thinning], 1))

    history = []
    for number in range(1, schedule.iterations + 1):
        chains = _in_parts(partial(iterate, number), problem, chains, sampler, generator)
        if number in selections:
            evidence -= 1e9 * has_false_jump(problem, chains)
            kept = _select(problem, evidence, architecture.chains, schedule)
            chains, step_size, evidence = chains.take(kept), step_size[kept], evidence[kept]
            curvature = curvature.mT[kept].mT
        if number > (1 - schedule.averaging) * schedule.iterations:
            history.append((chains.hidden, chains.output))
        advance(1 / (schedule.iterations + 1))
    if history:
        hidden_mean, output_mean = (torch.stack(t).mean(0) for t in zip(*history, strict=True))
        chains = chains._replace(hidden=hidden_mean, output=output_mean)
    chains = _in_parts(draw, problem, chains, sampler, generator)
    return Chains.join(*(chains._replace(W=W) for W in chains.W.unbind(1)))


def _in_parts(
    function: Callable[[Chains, slice, Generator], Chains],
    problem: Problem,
    chains: Chains,
    sampler: Sampler,
    generator: Generator,
) -> Chains:
    """Applies `function` to the chains, a few at a time and in parallel if they are large."""
    s, p, n = chains.W.shape
    most = max(in_a_tile(2 * p * n**2, chains.W.device), 2)
    priors = problem.hidden_prior, problem.output_prior
    # A user's modules cannot be shared, and the elliptical sampler has no fixed number of draws.
    if problem.ties_chains or sampler is elliptical or any(own.family or own.own for own in priors):
        with users_threads() if most < 4 else one_thread():
            return function(chains, slice(s), generator)
    if s <= most:
        return function(chains, slice(s), generator)
    shares = [Share.of(generator, rows, s) for rows in even_slices(s, most)]
    parts = in_parallel(
        lambda own: function(chains.take(own.rows), own.rows, own), shares, chains.W.device
    )
    chains = Chains.join(*parts)
    generator.set_state(shares[0].get_state())
    return chains


def _select(problem: Problem, evidence: Tensor, count: int, schedule: Schedule) -> Tensor:
    """Returns the indices of the best `count` chains.

    Chains outside the margin are replaced by copies of the survivors.
    """
    n, d = problem.active_X.shape
    widening = min(max(ENOUGH / (n / d), 1.0), 3.0) if "wide_margin" in schedule.steps else 1.0
    per_run, order = (evidence / (n * problem.effective_outputs)).sort(descending=True, stable=True)
    is_unsettled = per_run[0] < UNSETTLED
    if is_unsettled and "rescue" in schedule.steps:
        raise ChainsStuckError
    survivors = ((per_run >= per_run[0] - MARGIN * widening) | is_unsettled).sum()
    return order[torch.arange(count, device=order.device) % survivors]
