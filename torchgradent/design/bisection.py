"""Candidates that lie on a jump, where a run halves the doubt about its place."""

from __future__ import annotations

import torch
from torch import Generator, Tensor

from torchgradent.emulators.base import Effort, Emulator
from torchgradent.space.fields import Real
from torchgradent.space.space import Space

# This many lines are searched, and each is halved this many times.
LINES, HALVINGS = 192, 12
# The first few halvings drop any stretch whose ends differ by less than this share of the range.
EARLY, LEAST_RISE = 4, 0.06
# The doubt at a jump is taken to be this much wider than the emulator says.
EMPHASIS = 2.0


@torch.no_grad()
def on_jump(
    emulator: Emulator, space: Space, X: Tensor, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Bisects lines through some of the `m x d` points, each along one input, for a jump.

    Returns:
        The points that were found, and their volumes: how many of the `m` points each stands for.
        That is in proportion to the length of its line over which the jump's place is in doubt.
    """
    axes = [i for i, field in enumerate(space.fields) if type(field) is Real]
    if not axes:
        return X[:0], X.new_zeros(0)

    def predict(points: Tensor, effort: Effort) -> list[Tensor]:
        return [t.cpu() for t in emulator.value(points.to(emulator.width.device), effort)]

    starts = X[:LINES]
    drawn = torch.randint(len(axes), (len(starts), 1), generator=generator, device="cpu")
    along = drawn.new_tensor(axes)[drawn] == torch.arange(space.dim, device="cpu")
    faces = [bound.where(along, starts) for bound in space.bounds]
    ends = torch.stack([starts.repeat(2, 1), torch.cat(faces)], 1)
    values = predict(ends, Effort.NONE)[0]
    least = LEAST_RISE * (values.max() - values.min())
    rises, lengths = values.new_zeros(2, len(ends), 0)
    for halving in range(HALVINGS):
        if halving < EARLY:
            kept = values.diff()[:, 0].abs() > least
            ends, values, rises, lengths = ends[kept], values[kept], rises[kept], lengths[kept]
        middles = _middles(space, ends)
        middle_values = predict(middles, Effort.NONE)[0]
        rise, order = (values - middle_values[:, None]).abs().sort(1)
        flatter = torch.arange(len(ends), device="cpu"), order[:, 0]
        ends[flatter], values[flatter] = middles, middle_values
        length = (space.to_unit(ends[:, 0]) - space.to_unit(ends[:, 1])).norm(dim=-1, keepdim=True)
        rises, lengths = torch.cat([rises, rise[:, 1:]], 1), torch.cat([lengths, length], 1)
    points = _middles(space, ends)
    sd = predict(points, Effort.ROUGH)[1].sqrt()[:, None]
    # The width is that over which the mean rises by two standard deviations, by its secant.
    scale = (rises > sd).sum(1, keepdim=True).clamp(max=HALVINGS - 1)
    widths = (2 * sd * lengths / rises).gather(1, scale)[:, 0].nan_to_num(0.0).clamp(max=0.5)
    return points, EMPHASIS * widths * len(X) / len(starts)


def _middles(space: Space, ends: Tensor) -> Tensor:
    """Returns the middles of `k x 2 x d` stretches, each of which is along one input."""
    is_log = ends.new_tensor([bool(field.log) for field in space.fields]).bool()
    middles = ends.log().mean(1).exp().where(is_log, ends.mean(1))
    return middles.where(ends[:, 0] != ends[:, 1], ends[:, 0])
