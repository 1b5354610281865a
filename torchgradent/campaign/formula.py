"""Formulas in a campaign's inputs and outputs, which are parsed and never run as code."""

from __future__ import annotations

import ast
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchgradent._limits import MAX_DEPTH, MAX_EXPONENT, MAX_FORMULA
from torchgradent._values import as_number, lookalike

OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
Functions = dict[str, Callable[..., Tensor]]
ARITHMETIC: Functions = {
    "+": torch.add,
    "-": torch.sub,
    "*": torch.mul,
    "/": torch.div,
    "**": torch.pow,
}
OF_ONE = {"abs": torch.abs, "sqrt": torch.sqrt, "log": torch.log, "exp": torch.exp}
OF_SEVERAL: Functions = {"min": torch.minimum, "max": torch.maximum}
ALONG_A_CURVE: Functions = {"min": torch.amin, "max": torch.amax, "mean": torch.mean}
FUNCTIONS = (*OF_ONE, *ALONG_A_CURVE)
GRAMMAR = f"A formula has numbers, names, + - * / **, and the functions {', '.join(FUNCTIONS)}"
NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


class Leaf(NamedTuple):
    """An input, an output, or one `position` of a curve."""

    name: str
    position: int | None = None

    def __str__(self) -> str:
        return self.name if self.position is None else f"{self.name}[{self.position}]"

    def among(self, columns: Mapping[str, range]) -> range:
        """Returns this output's columns, given the columns of each output."""
        own = columns[self.name]
        if self.position is not None and not self.position < len(own) > 1:
            kind = f"a curve of {len(own)} values" if len(own) > 1 else "one number"
            raise ValueError(f"The goal names {str(self)!r}, but {self.name!r} is {kind}.")
        return own if self.position is None else own[self.position : self.position + 1]


class Operation(NamedTuple):
    """An operator or a function, and what it is applied to."""

    name: str
    operands: tuple[Node, ...]


Node = float | Leaf | Operation
# For each curve that has its own axis, the share of that axis that each value stands for.
Weights = Mapping[str, Sequence[float]]


class Names(NamedTuple):
    """What a formula may name. The `others` are names that stand for no number."""

    outputs: Collection[str]
    inputs: Collection[str]
    constants: Mapping[str, float]
    others: Collection[str]

    @property
    def pattern(self) -> str:
        """A regular expression for any name, with the longest first."""
        names = sorted((name for own in self for name in own), key=len, reverse=True)
        options = (re.escape(name) for name in names if not re.fullmatch(NUMBER, name))
        return rf"(?<![\w.])(?:{'|'.join(options) or '(?!)'})(?!\w)"


@dataclass(frozen=True)
class Formula:
    """An expression as it was written, and its tree. Formulas with the same tree are equal."""

    text: str = field(compare=False)
    tree: Node

    @classmethod
    def parse(cls, text: str, names: Names) -> Formula:
        """Parses a formula, or raises `ValueError`. A name is never read as a formula itself."""
        text = text.strip()
        if text in names.outputs:
            return cls(text, Leaf(text))
        found = re.fullmatch(r"(.+)\[(\d{1,9})\]", text)
        if found and found[1] in names.outputs:
            return cls(text, Leaf(found[1], int(found[2])))
        if math.isfinite(as_number(text)):
            return cls(text, as_number(text))
        try:
            return cls(text, _Parser(names).tree_of(text))
        except ValueError as error:
            raise ValueError(f"The formula {text!r:.200} can't be used. {error}") from None

    def __str__(self) -> str:
        return self.text

    @property
    def leaves(self) -> list[Leaf]:
        return list(dict.fromkeys(_leaves(self.tree)))

    @property
    def is_partial(self) -> bool:
        """Whether it may have no value over a whole region, as a root or a logarithm may."""
        return _is_partial(self.tree)

    def __call__(self, value_of: Callable[[Leaf], Tensor], weights: Weights) -> Tensor:
        """Returns the formula's `... x k` values, given each leaf's. `k` is 1 but for a curve."""
        try:
            return _value(self.tree, value_of, weights)
        except _WrongShape as error:
            raise ValueError(f"The formula {self.text!r:.200} can't be used. {error}") from None


class _WrongShape(ValueError):
    """An operation does not apply to curves of these lengths."""


def _leaves(node: Node) -> Iterator[Leaf]:
    if isinstance(node, Leaf):
        yield node
    elif isinstance(node, Operation):
        for operand in node.operands:
            yield from _leaves(operand)


def _is_partial(node: Node) -> bool:
    if not isinstance(node, Operation):
        return False
    power = node.operands[-1]
    is_root = node.name == "**" and not (isinstance(power, float) and power.is_integer())
    return is_root or node.name in ("sqrt", "log") or any(map(_is_partial, node.operands))


def _shares(node: Node, weights: Weights) -> Sequence[float]:
    """Returns the weights of a node's values, or none unless it is a curve on its own axis."""
    if isinstance(node, Leaf):
        return weights.get(node.name, ())
    if isinstance(node, float) or (node.name in ALONG_A_CURVE and len(node.operands) == 1):
        return ()
    return max((_shares(operand, weights) for operand in node.operands), key=len)


def _value(node: Node, value_of: Callable[[Leaf], Tensor], weights: Weights) -> Tensor:
    if isinstance(node, Leaf):
        return value_of(node)
    if isinstance(node, float):
        return torch.tensor([node], dtype=torch.float64, device="cpu")
    values = [_value(operand, value_of, weights) for operand in node.operands]
    lengths = sorted({own.shape[-1] for own in values} - {1})
    curves = (k for k, own in zip(node.operands, values, strict=True) if own.shape[-1] > 1)
    if len({bool(_shares(curve, weights)) for curve in curves}) > 1:
        raise _WrongShape("It combines a curve that has its own axis with one that has none.")
    if len(lengths) > 1:
        raise _WrongShape(f"It combines curves of different lengths, {lengths}.")
    if node.name in OF_ONE:
        return OF_ONE[node.name](*values)
    if len(values) > 1:
        return reduce((ARITHMETIC | OF_SEVERAL)[node.name], values)
    if not lengths:
        raise _WrongShape(f"`{node.name}` of one thing needs a curve, but it has one number.")
    if node.name == "mean" and (shares := _shares(node.operands[0], weights)):
        return values[0] @ values[0].new_tensor(shares)[:, None]
    return ALONG_A_CURVE[node.name](values[0], dim=-1, keepdim=True)


class _Parser:
    """Converts text to a tree, by way of Python's parser, which sees only numbered placeholders."""

    def __init__(self, names: Names) -> None:
        self.names = names
        self.found: list[float | Leaf] = []

    def tree_of(self, text: str) -> Node:
        if len(text) > MAX_FORMULA:
            raise ValueError(f"It has over {MAX_FORMULA:,} characters, the limit.")
        words = rf"{self.names.pattern}|(?P<number>{NUMBER})|\w+"
        source = re.sub(words, self._placeholder, text).replace("^", "**")
        if stray := re.search(r"[^\w\s+\-*/(),\[\]]", source):
            raise ValueError(f"{GRAMMAR}, but not {stray[0]!r}.")
        try:
            return self._node(ast.parse(" ".join(source.split()), mode="eval").body, 0)
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(f"It is malformed, or nested over {MAX_DEPTH} deep.") from None

    def _placeholder(self, match: re.Match[str]) -> str:
        word, names = match[0], self.names
        if word in FUNCTIONS and match.string[match.end() :].lstrip().startswith("("):
            return word
        if word in names.others:
            raise ValueError(f"{word!r} is a fidelity, or has values that are not numbers.")
        if match["number"]:
            self.found.append(as_number(word))
        elif word in names.outputs or word in names.inputs:
            self.found.append(Leaf(word))
        elif word in names.constants or word == "pi":
            self.found.append(names.constants.get(word, math.pi))
        elif word in FUNCTIONS:
            raise ValueError(
                f"`{word}` needs brackets, as in {word}(x). A leading minus minimises."
            )
        else:
            close = lookalike(word, [*names.outputs, *names.inputs, *FUNCTIONS])
            raise ValueError(
                f"{word!r} is none of the outputs {list(names.outputs)!r:.400} or the inputs "
                f"{list(names.inputs)!r:.400}. {f'Did you mean {close!r}?' if close else GRAMMAR}"
            )
        return f" _{len(self.found) - 1} "

    def _node(self, node: ast.expr, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise RecursionError
        match node:
            case ast.Name(word) if word not in FUNCTIONS:
                found = self.found[int(word[1:])]
                return found if isinstance(found, Leaf) else _finite(found)
            case ast.Subscript(curve, index):
                return self._indexed(*(self._node(own, depth + 1) for own in (curve, index)))
            case ast.UnaryOp(ast.UAdd() | ast.USub() as sign, operand):
                inner = self._node(operand, depth + 1)
                return inner if isinstance(sign, ast.UAdd) else self._applied("*", -1.0, inner)
            case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                operands = (self._node(own, depth + 1) for own in (left, right))
                return self._applied(OPERATORS[type(operator)], *operands)
            case ast.Call(ast.Name(name), given, []) if name in FUNCTIONS:
                if not given or (len(given) > 1 and name not in OF_SEVERAL):
                    raise ValueError(f"`{name}` can't take {len(given)} arguments.")
                return self._applied(name, *(self._node(own, depth + 1) for own in given))
        raise ValueError(f"{GRAMMAR}.")

    def _indexed(self, curve: Node, index: Node) -> Leaf:
        match curve, index:
            case Leaf(name, None), float(place) if name in self.names.outputs:
                if place.is_integer() and place >= 0:
                    return Leaf(name, int(place))
        raise ValueError("Only an output takes an index, which is a whole number from 0.")

    def _applied(self, name: str, *operands: Node) -> Node:
        """Returns an operation, or its value if it is of numbers alone."""
        node, last = Operation(name, operands), operands[-1]
        if name == "**" and isinstance(last, float) and abs(last) > MAX_EXPONENT:
            raise ValueError(f"It has the power {last:g}, and the limit is {MAX_EXPONENT}.")
        if name == "/" and last == 0.0:
            raise ValueError("It divides by zero.")
        leaves = [*_leaves(node)]
        if any(leaf.name in self.names.outputs and leaf.position is None for leaf in leaves):
            return node
        # With no curve in it, its shapes can be checked now.
        value = _value(node, lambda _: torch.ones(1, dtype=torch.float64, device="cpu"), {})
        return node if leaves else _finite(value.item())


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ValueError("A part of it is not a finite number.")
    return number
