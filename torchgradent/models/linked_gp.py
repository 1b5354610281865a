"""The emulator of a chain of two simulators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.model import ModelList

from torchgradent.emulators.linked import LinkedEmulator
from torchgradent.maths.conditioned import ConditionedGP
from torchgradent.models.base import EmulatorModel, point_reader_of
from torchgradent.models.stock import read_stock_gp
from torchgradent.space.points import PointReader


class LinkedGP(EmulatorModel):
    """An emulator of `y = g(f(x))`, from GPs fitted to `f` and to `g`, possibly on different runs.

    The uncertainty about `f` is carried through `g` in closed form.

    Args:
        first: Fitted GPs of the `p` outputs of `f`, all on the same `d` inputs: one GP for each
            output, in a list or a `ModelListGP`, or one GP with `p` outputs.
        second: A fitted GP of `g`, with a squared-exponential kernel and a constant mean. Its
            inputs are the `p` outputs of `f`, optionally followed by the `d` inputs.

    Raises:
        ValueError: If the numbers of inputs and outputs do not fit together.
        UnsupportedError: If a GP has a kernel, a mean or a transform that is not supported.

    Example:
        >>> from botorch.models import SingleTaskGP
        >>> X = torch.rand(9, 1, dtype=torch.float64)
        >>> chain = tg.LinkedGP(SingleTaskGP(X, X**2), SingleTaskGP(X, X.sin()))
        >>> chain.posterior(X).mean.shape
        torch.Size([9, 1])
    """

    def __init__(
        self, first: SingleTaskGP | ModelList | Sequence[SingleTaskGP], second: SingleTaskGP
    ) -> None:
        super().__init__()
        if isinstance(first, ModelList):
            first = list(first.models)
        elif isinstance(first, SingleTaskGP) and first.num_outputs > 1:
            first = [first.eval().subset_output([j]) for j in range(first.num_outputs)]
        self.first = torch.nn.ModuleList([first] if isinstance(first, torch.nn.Module) else first)
        self.second = second
        self._emulator()  # Refuses now what could not be linked later.

    def _point_reader(self) -> tuple[PointReader, torch.device]:
        return point_reader_of(self.first[0])

    def _emulator(self) -> LinkedEmulator:
        first = [read_stock_gp(gp) for gp in self.first]
        second = read_stock_gp(self.second)
        widths = [len(emulator.width) for emulator in first]
        if len(set(widths)) != 1:
            raise ValueError(
                f"Expected GPs in `first` with the same number of inputs, but got {widths}."
            )
        p = len(first)
        d = widths[0]
        if len(second.width) not in (p, p + d):
            raise ValueError(
                f"Expected `second` to have {p} inputs, one for each output of `first`, or "
                f"{p + d} with the inputs of `first` after them, but got {len(second.width)}."
            )
        if second.gp.roughness is not None or second.gp.trend is not None:
            found = "LinearMean" if second.gp.roughness is None else "MaternKernel"
            raise UnsupportedError(
                f"Expected `second` to have an RBFKernel and a constant mean, but got a {found}."
            )
        return LinkedEmulator(
            train_X=torch.cat([emulator.train_X for emulator in first]).unique(dim=0),
            train_Y=None,
            width=first[0].width,
            noise=second.noise,
            first=tuple(_as_group(emulator.gp) for emulator in first),
            last=second.gp,
            centre=torch.zeros_like(second.noise),
            gain=torch.ones_like(second.noise)[None],
            unresolved=torch.zeros_like(second.noise),
        )


def _as_group(gp: ConditionedGP) -> ConditionedGP:
    """Reshapes a GP as a group of one node, in a mixture of one."""
    return replace(gp, Z=gp.Z[None], lengthscale=gp.lengthscale[None])
