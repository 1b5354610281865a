"""Small SVG charts, which scale with the page."""

from __future__ import annotations

import base64
import math
import struct
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchgradent._values import written
from torchgradent.analysis.grid import Axis
from torchgradent.charts.markup import Markup, tag

WIDTH, HEIGHT = 360, 300
LEFT, RIGHT, TOP, BOTTOM = 62, 346, 10, 256
# Colours from low to high, evenly spaced.
RESPONSE = ((38, 30, 92), (46, 98, 150), (42, 157, 143), (150, 204, 96), (250, 232, 110))
HEAT = ((255, 252, 245), (253, 208, 140), (240, 120, 60), (176, 40, 60), (70, 10, 50))
GREY = (196, 199, 204)
SHAPES = {"cross": "m-3 -3l6 6m0 -6l-6 6", "focus": "m0 -7l7 7l-7 7l-7 -7z"}


@dataclass(frozen=True)
class Scale:
    """An axis. `names` label the places 0, 1, 2 and so on."""

    label: str
    low: float
    high: float
    log: bool = False
    names: Sequence[str] = ()
    whole: bool = False
    percent: bool = False

    @classmethod
    def around(cls, label: str, values: Any, log: bool = False, **options: Any) -> Scale:
        low, high = (float(f(np.log(values) if log else values)) for f in (np.min, np.max))
        margin = 0.05 * (high - low) or 0.05 * abs(low) or 1.0
        ends = (math.exp(end) if log else end for end in (low - margin, high + margin))
        return cls(label, next(ends), next(ends), log, **options)

    def fraction(self, values: Any) -> np.ndarray:
        low, high, values = (
            np.log(np.maximum(v, 1e-300)) if self.log else np.asarray(v, float)
            for v in (self.low, self.high, values)
        )
        return (values - low) / (high - low)

    def ticks(self) -> Sequence[tuple[float, str]]:
        if self.names:
            return [*enumerate(self.names)][:: len(self.names) // 7 + 1]
        if self.log and self.high > 8 * self.low:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            leads = (1, 3) if len(powers) < 5 else (1,)
            places = [lead * 10.0**p for p in powers[:: len(powers) // 7 + 1] for lead in leads]
        else:
            span = self.high - self.low
            unit = 10.0 ** math.floor(math.log10(span / 5))
            step = max(
                next(k * unit for k in (1, 2, 5, 10) if span / (k * unit) <= 5.5), self.whole
            )
            places = [(math.ceil(self.low / step) + i) * float(step) for i in range(7)]
        shown = (place for place in places if self.low <= place <= self.high)
        return [(x, f"{100 * x:.3g}%" if self.percent else self.short(x, 6)) for x in shown]

    def short(self, value: float, figures: int = 3) -> str:
        """Formats a value on this axis in few characters."""
        text = written(value, self.high - self.low, figures)
        if len(plain := f"{float(text):g}") <= len(text) and float(plain) == float(text):
            text = plain
        return text.replace("e+0", "e").replace("e-0", "e-").replace("e+", "e")


def scale_of(axis: Axis) -> Scale:
    low, high = axis.low - 0.5 * axis.discrete, axis.high + 0.5 * axis.discrete
    names = [str(level) for level in axis.spec.levels] if axis.codes else []
    return Scale(axis.name, low, high, axis.log, names, axis.discrete)


def clipped(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}\N{HORIZONTAL ELLIPSIS}"


class Chart:
    """An SVG chart, to which marks are added in the units of its two scales."""

    def __init__(self, title: str, x: Scale, y: Scale) -> None:
        self.title, self.x, self.y, self.marks = title, x, y, list[Markup]()

    def _at(self, xs: Any, ys: Any) -> list[tuple[float, float]]:
        across, up = (
            np.atleast_1d(s).clip(0, 1) for s in (self.x.fraction(xs), self.y.fraction(ys))
        )
        places = LEFT + (RIGHT - LEFT) * across, BOTTOM - (BOTTOM - TOP) * up
        return list(zip(*(p.tolist() for p in np.broadcast_arrays(*places)), strict=True))

    def _path(self, kind: str, steps: Any) -> None:
        self.marks.append(tag("path", d="".join(steps), class_=kind))

    def line(self, xs: Any, ys: Any, kind: str = "line") -> None:
        self._path(
            kind, (f"{'ML'[i > 0]}{x:.1f} {y:.1f}" for i, (x, y) in enumerate(self._at(xs, ys)))
        )

    def limit(self, y: float) -> None:
        """Draws a horizontal line across the chart."""
        self.line([self.x.low, self.x.high], [y, y], "limit")

    def band(self, xs: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self.line(np.r_[xs, xs[::-1]], np.r_[lower, upper[::-1]], "band")

    def segments(self, start: tuple[Any, Any], end: tuple[Any, Any], kind: str) -> None:
        pairs = zip(self._at(*start), self._at(*end), strict=True)
        self._path(kind, (f"M{a:.1f} {b:.1f}L{c:.1f} {d:.1f}" for (a, b), (c, d) in pairs))

    def dots(self, xs: Any, ys: Any, kind: str = "dot") -> None:
        """Draws a dot at each point, or one of the `SHAPES` if `kind` names it."""
        shape = SHAPES.get(kind, "m-2.4 0a2.4 2.4 0 1 1 0 .01z")
        self._path(kind, (f"M{x:.1f} {y:.1f}{shape}" for x, y in self._at(xs, ys)))

    def image(self, colours: np.ndarray) -> None:
        """Fills the plot area with an image of `across x up x 3` RGB colours."""
        size = {"x": LEFT, "y": TOP, "width": RIGHT - LEFT, "height": BOTTOM - TOP}
        source = png(colours.transpose(1, 0, 2)[::-1])
        self.marks.append(tag("image", href=source, preserveAspectRatio="none", **size))

    def figure(self, *notes: Any) -> Markup:
        axes = []
        for place, text in self.x.ticks():
            ((x, _),) = self._at(place, self.y.low)
            axes.append(tag("path", d=f"M{x:.1f} {TOP}V{BOTTOM + 4}", class_="grid"))
            axes.append(tag("text", clipped(text, 10), x=x, y=BOTTOM + 17, text_anchor="middle"))
        for place, text in self.y.ticks():
            ((_, y),) = self._at(self.x.low, place)
            axes.append(tag("path", d=f"M{LEFT - 4} {y:.1f}H{RIGHT}", class_="grid"))
            text = clipped(text, 7 if self.y.label else 10)
            axes.append(tag("text", text, x=LEFT - 6, y=y + 4, text_anchor="end"))
        middle, turned = (LEFT + RIGHT) / 2, f"translate(11 {(TOP + BOTTOM) / 2}) rotate(-90)"
        labels = (
            tag("text", clipped(self.x.label, 44), x=middle, y=HEIGHT - 7, class_="label"),
            tag("text", clipped(self.y.label, 38), transform=turned, class_="label"),
        )
        box = f"0 0 {WIDTH} {HEIGHT}"
        svg = tag("svg", axes, self.marks, labels, viewBox=box, role="img", aria_label=self.title)
        return tag("figure", tag("h4", self.title), svg, tag("figcaption", notes))


def coloured(fractions: np.ndarray, ramp: Sequence[Sequence[int]]) -> np.ndarray:
    stops = np.linspace(0, 1, len(ramp))
    return np.stack([np.interp(fractions, stops, channel) for channel in np.transpose(ramp)], -1)


def key(scale: Scale, ramp: Sequence[Sequence[int]]) -> Markup:
    """Returns a colour bar, labelled with the ends of the scale."""
    colours = ",".join(f"rgb{tuple(colour)}" for colour in ramp)
    bar = tag("i", style=f"background:linear-gradient(90deg,{colours})")
    return tag(
        "span",
        scale.short(scale.low),
        bar,
        scale.short(scale.high),
        " (log)" * scale.log,
        class_="key",
    )


def png(pixels: np.ndarray) -> str:
    """Encodes `rows x columns x 3` RGB colours as a PNG data URL."""

    def chunk(body: bytes) -> bytes:
        return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))

    rows = b"".join(b"\0" + row.tobytes() for row in pixels.round().astype(np.uint8))
    header = struct.pack(">IIBBBBB", pixels.shape[1], pixels.shape[0], 8, 2, 0, 0, 0)
    chunks = b"IHDR" + header, b"IDAT" + zlib.compress(rows), b"IEND"
    content = b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks))
    return f"data:image/png;base64,{base64.b64encode(content).decode()}"
