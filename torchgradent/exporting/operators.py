"""Translates torch's operators to ONNX's, using only those that onnxruntime has in float64.

Each translation takes a `Recorder` `g`, torch's result `out`, and torch's arguments.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torchgradent.maths.moments import eye_like
from torchgradent.maths.quadrature import gauss_legendre

DOUBLE = 11  # This is ONNX's code for float64.


def _number(g: Any, value: Any) -> Any:
    """Casts booleans and integers to float64. Torch takes them in arithmetic, and ONNX does not."""
    other = isinstance(value, Tensor) and value.dtype != torch.float64
    return g("Cast", value, to=DOUBLE) if other else value


def _arithmetic(operator: str) -> Callable[..., str]:
    def translate(g: Any, out: Tensor, a: Any, b: Any, alpha: float = 1) -> str:
        b = _number(g, b)
        return g(operator, _number(g, a), b if alpha == 1 else g("Mul", b, alpha))

    return translate


def _same(operator: str) -> Callable[..., str]:
    return lambda g, out, *inputs: g(operator, *inputs)


def _clamp(g: Any, out: Tensor, x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else g("Max", x, low)
    return x if high is None else g("Min", x, high)


def _power(g: Any, out: Tensor, x: Tensor, exponent: Any) -> Any:
    if not isinstance(exponent, Tensor) and exponent == int(exponent) > 0:
        return reduce(lambda a, b: g("Mul", a, b), [x] * int(exponent))
    return g("Pow", x, exponent)


def _integral(g: Any, x: Any, like: Tensor, integrand: Callable[[str], str]) -> str:
    """Integrates `integrand(t^2)` over `t` from 0 to `x`, by Gauss-Legendre quadrature."""
    nodes, weights = gauss_legendre(28, like)
    squares = g("Mul", g("Unsqueeze", g("Mul", x, x), [-1]), nodes.square())
    return g("Mul", x, g("ReduceSum", g("Mul", integrand(squares), weights), [-1], keepdims=0))


def _erf(g: Any, out: Tensor, x: Tensor) -> str:
    area = _integral(g, _clamp(g, out, x, -6.0, 6.0), out, lambda t2: g("Exp", g("Neg", t2)))
    return g("Mul", area, 2 / math.sqrt(math.pi))


def _atan(g: Any, out: Tensor, x: Tensor) -> str:
    # This is the tangent of half the angle.
    half = g("Div", x, g("Add", g("Sqrt", g("Add", g("Mul", x, x), 1.0)), 1.0))
    return _integral(g, half, out, lambda t2: g("Div", 2.0, g("Add", t2, 1.0)))


def _log1p(g: Any, out: Tensor, x: Tensor) -> str:
    """Translates `log1p` as `log(1 + x)`, plus a correction for the rounding of `1 + x`."""
    u = g("Add", x, 1.0)
    return g("Add", g("Log", u), g("Div", g("Sub", x, g("Sub", u, 1.0)), u))


def _expm1(g: Any, out: Tensor, x: Tensor) -> str:
    return g("Mul", g("Tanh", g("Mul", x, 0.5)), g("Add", g("Exp", x), 1.0))


def asinh(g: Any, x: Any) -> str:
    """Writes `asinh` as a logarithm, with an absolute error like that of rounding 1."""
    size = g("Log", g("Add", g("Abs", x), g("Sqrt", g("Add", g("Mul", x, x), 1.0))))
    return g("Mul", g("Sign", x), size)


def cosh(g: Any, x: Any) -> str:
    return g("Mul", g("Add", g("Exp", x), g("Exp", g("Neg", x))), 0.5)


def sinh(g: Any, x: Any) -> str:
    return g("Mul", g("Tanh", x), cosh(g, x))


def _inverse(cholesky: Tensor) -> Tensor:
    identity = eye_like(cholesky)
    return torch.linalg.solve_triangular(cholesky, identity, upper=False)


def _solve(g: Any, out: Tensor, cholesky: Tensor, columns: Tensor, *, upper: bool) -> str:
    if upper or g.varies(cholesky):
        raise NotImplementedError("it solves with a matrix that depends on the point")
    return _matrix_product(g, out, g.derived(_inverse, cholesky), columns)


def _reshape(g: Any, out: Tensor, x: Any, *_: Any) -> str:
    return g("Reshape", x, list(out.shape))


def _reduction(operator: str) -> Callable[..., str]:
    def translate(g: Any, out: Tensor, x: Any, dim: Any, keepdim: bool = False) -> str:
        return g(operator, x, [dim] if isinstance(dim, int) else list(dim), keepdims=int(keepdim))

    return translate


def _product(g: Any, out: Tensor, x: Tensor, dim: int, keepdim: bool = False) -> str:
    """Translates `prod` as a chain of `Mul`, since older runtimes have no float64 `ReduceProd`."""
    factors = (g("Gather", x, [i], axis=dim) for i in range(x.shape[dim]))
    return _reshape(g, out, reduce(lambda a, b: g("Mul", a, b), factors))


def _matrix_product(g: Any, out: Tensor, a: Any, b: Any) -> str:
    """Translates a matrix product, with a `Sum` of one term on each side to keep it from fusing.

    Older runtimes fuse `MatMul` with a `Transpose` or a scaling beside it, into an operator that
    they do not have in float64. They leave a `Sum` alone.
    """
    a, b = (g("Sum", term) if g.varies(term) else term for term in (a, b))
    return g("Sum", g("MatMul", a, b))


def _norm(g: Any, out: Tensor, x: Tensor, order: float, dim: Any, keepdim: bool = False) -> str:
    if order != 2:
        raise NotImplementedError(f"it takes a norm of order {order}")
    return g("Sqrt", _reduction("ReduceSum")(g, out, g("Mul", x, x), dim, keepdim))


def _transpose(g: Any, out: Tensor, x: Tensor, a: int = 0, b: int = -1) -> str:
    order = list(range(x.ndim))
    order[a], order[b] = order[b], order[a]
    return g("Transpose", x, perm=order)


def _slice(
    g: Any, out: Any, x: Tensor, dim: int = 0, start: Any = None, end: Any = None, step: int = 1
) -> str:
    return g("Slice", x, [start or 0], [x.shape[dim] if end is None else end], [dim], [step])


def _select(g: Any, out: Tensor, x: Tensor, dim: int, index: int) -> str:
    return _reshape(g, out, g("Gather", x, [index], axis=dim))


def _split(g: Any, outs: Sequence[Tensor], x: Tensor, _: Any, dim: int = 0) -> list[str]:
    edges = [0, *accumulate(out.shape[dim] for out in outs)]
    return [_slice(g, None, x, dim, start, end) for start, end in pairwise(edges)]


def _index(g: Any, out: Tensor, x: Tensor, indices: list[Tensor | None]) -> str:
    ((dim, index),) = ((j, index) for j, index in enumerate(indices) if index is not None)
    return g("Gather", x, index, axis=dim)


def _pad(g: Any, out: Tensor, x: Tensor, widths: list[int], value: float = 0.0) -> str:
    """Names every dimension, since a runtime's optimiser misreads a `Pad` that has `axes`."""
    widths = [*widths, *[0] * (2 * x.ndim - len(widths))]
    return g("Pad", x, [*widths[-2::-2], *widths[::-2]], value)


OPERATORS: dict[str, Callable[..., Any]] = {
    **{name: _arithmetic(name.title()) for name in ("add", "sub", "mul", "div")},
    **{name: _same(name.title()) for name in ("abs", "exp", "log", "neg", "sin", "sqrt", "where")},
    **dict.fromkeys(("bmm", "mm", "mv"), _matrix_product),
    **dict.fromkeys(("view", "unsafe_view", "squeeze", "unsqueeze"), _reshape),
    **dict.fromkeys(("alias", "clone", "detach"), lambda g, out, x, **_: x),
    **dict.fromkeys(("clamp", "clamp_min", "hardtanh"), _clamp),
    **dict.fromkeys(("split", "split_with_sizes"), _split),
    **dict.fromkeys(("t", "transpose"), _transpose),
    "addcmul": lambda g, out, a, b, c, value=1: g("Add", a, g("Mul", g("Mul", b, c), value)),
    "asinh": lambda g, out, x: asinh(g, x),
    "atan": _atan,
    "bitwise_and": _same("And"),
    "bitwise_or": _same("Or"),
    "cat": lambda g, out, parts, dim=0: g("Concat", *parts, axis=dim),
    "constant_pad_nd": _pad,
    "cosh": lambda g, out, x: cosh(g, x),
    "eq": _same("Equal"),
    "erf": _erf,
    "expand": lambda g, out, x, *_, **__: g("Expand", x, list(out.shape)),
    "expm1": _expm1,
    "gt": _same("Greater"),
    "index": _index,
    "lerp": lambda g, out, a, b, weight: g("Add", a, g("Mul", g("Sub", b, a), weight)),
    "linalg_solve_triangular": _solve,
    "linalg_vector_norm": _norm,
    "log1p": _log1p,
    "lt": _same("Less"),
    "maximum": _same("Max"),
    "amax": _reduction("ReduceMax"),
    "mean": _reduction("ReduceMean"),
    "permute": lambda g, out, x, order: g("Transpose", x, perm=[j % x.ndim for j in order]),
    "pow": _power,
    "prod": _product,
    "reciprocal": _same("Reciprocal"),
    "rsqrt": lambda g, out, x: g("Reciprocal", g("Sqrt", x)),
    "rsub": lambda g, out, a, b: g("Sub", b, a),
    "select": _select,
    "sinh": lambda g, out, x: sinh(g, x),
    "slice": _slice,
    "stack": lambda g, out, parts, dim=0: g(
        "Concat", *(g("Unsqueeze", part, [dim]) for part in parts), axis=dim
    ),
    "sum": _reduction("ReduceSum"),
    "to": lambda g, out, x, **_: _number(g, x),
    "unbind": lambda g, outs, x, dim=0: [_select(g, out, x, dim, i) for i, out in enumerate(outs)],
}
