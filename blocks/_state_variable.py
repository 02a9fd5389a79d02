"""The state-variable filter: a second-order section that can be swept."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks import model
from blocks._block import Block
from blocks._formula import Formula
from blocks.model import (
    Array,
    Equation,
    Expression,
    Linear,
    Op,
    Shape,
    Terms,
    coefficients,
    sample_rate,
    weighted_sum,
)

_MOST_GAIN_DB = 1000  # far beyond any use, and still well within the range of a double
_NAME = re.compile(r"\w+")


class _Kind(NamedTuple):
    """How a kind of filter is made of the analog prototype's high-pass, band-pass and low-pass parts.

    With A = 10^(gain/40), each integrator has the gain g = tan(π·frequency/fs)·A^`shift`, and the damping
    is k = A^`narrowing`/q. The output is the sum of the three parts, each times its sign, which may be
    zero, and its power of A. For one kind in each lane, every field is an array.
    """

    high: Any = 0
    band: Any = 0
    low: Any = 0
    high_power: Any = 0
    band_power: Any = 0
    low_power: Any = 0
    shift: Any = 0
    narrowing: Any = 0


_KINDS = {
    "lowpass": _Kind(low=1),
    "highpass": _Kind(high=1),
    "bandpass": _Kind(band=1),
    "notch": _Kind(high=1, low=1),
    "allpass": _Kind(high=1, band=-1, low=1),
    "peak": _Kind(high=1, band=1, low=1, band_power=2, narrowing=-1),
    "lowshelf": _Kind(high=1, band=1, low=1, band_power=1, low_power=2, shift=-0.5),
    "highshelf": _Kind(high=1, band=1, low=1, high_power=2, band_power=1, shift=0.5),
}
_LABELS = {"lowpass": "low-pass", "highpass": "high-pass", "bandpass": "band-pass"}
_LABELS |= {"lowshelf": "low shelf", "highshelf": "high shelf"}


class StateVariable(Block):
    """A biquad whose state does not depend on its tuning, so that it can be swept without a burst.

    It is the analog filter of two integrators in a loop, each made trapezoidal (V. Zavalishin, *The Art
    of VA Filter Design*). At rest its response is the usual bilinear biquad's. A ramp moves the logarithms
    of `frequency` and `q`, and `gain`, in straight lines.

    Parameters
    ----------
    kind : str, or one per lane
        "lowpass", "highpass", "bandpass", "notch", "allpass", "peak", "lowshelf" or "highshelf".
        The band-pass has gain 1 at its center.
    frequency : number, or one per lane
        The corner or center, between 0 and fs/2. A shelf has half its gain in decibels there.
    q : number, or one per lane
        The quality factor.
    gain : number, or one per lane
        Of a peak or a shelf, in dB. The other kinds ignore it.
    fs : float
        The sample rate.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"frequency": 0, "q": 0, "gain": 0}

    def __init__(
        self,
        kind: str | Sequence[str],
        frequency: ArrayLike,
        q: ArrayLike = 0.7071,
        gain: ArrayLike = 0,
        *,
        fs: float = 1,
        name: str | None = None,
    ) -> None:
        self.kind, self.fs = _checked_kind(kind), sample_rate(fs, "StateVariable")
        self.coefficient_lanes = None if isinstance(self.kind, str) else len(self.kind)
        self.frequency = coefficients(frequency, "StateVariable frequency", (0, 1), real=True)
        self.q = coefficients(q, "StateVariable q", (0, 1), real=True)
        self.gain = coefficients(gain, "StateVariable gain", (0, 1), real=True)
        if not 0 < self.frequency.min() <= self.frequency.max() < self.fs / 2:
            raise ValueError(
                f"StateVariable frequency must lie between 0 and fs/2 = {self.fs / 2:g}, not {self.frequency}"
                + ("; for hertz, pass fs=" if self.fs == 1 else "")
            )
        if self.q.min() <= 0:
            raise ValueError(f"StateVariable q must be positive, not {self.q}")
        if abs(self.gain).max() > _MOST_GAIN_DB:
            raise ValueError(f"StateVariable gain is in dB, and at most ±{_MOST_GAIN_DB}; got {self.gain}")
        super().__init__(name=name)

    def label(self) -> str:
        return _LABELS.get(self.kind, self.kind) if isinstance(self.kind, str) else "Hₖ(z)"

    def _recipe(self) -> tuple[_Kind, Array]:
        """Return the numbers of its kind, or of each lane's, and ln A."""
        log_a = self.gain * (np.log(10) / 40)
        if isinstance(self.kind, str):
            return _KINDS[self.kind], log_a
        return _Kind(*np.transpose([_KINDS[kind] for kind in self.kind])), log_a

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        """The integrators' states s1 and s2, with the loop through them solved."""
        kind, log_a = self._recipe()
        g = np.tan(np.pi / self.fs * self.frequency) * np.exp(kind.shift * log_a)
        k = np.exp(kind.narrowing * log_a) / self.q
        solved = 1 / (1 + g * (g + k))
        # Each list has the weights of x[n], s1[n − 1] and s2[n − 1].
        high = [solved, -(g + k) * solved, -solved]
        band = [g * solved, solved, -g * solved]
        low = [g * g * solved, g * solved, 1 - g * g * solved]
        output = [
            kind.high * np.exp(kind.high_power * log_a) * of_high
            + kind.band * np.exp(kind.band_power * log_a) * k * of_band
            + kind.low * np.exp(kind.low_power * log_a) * of_low
            for of_high, of_band, of_low in zip(high, band, low, strict=True)
        ]
        weights = {
            "s1": [2 * band[0], 2 * band[1] - 1, 2 * band[2]],
            "s2": [2 * low[0], 2 * low[1], 2 * low[2] - 1],
            "y0": output,
        }
        sums = [
            weighted_sum(wire, (of_x, "x0", 0), (of_s1, "s1_before", 0), (of_s2, "s2_before", 0))
            for wire, (of_x, of_s1, of_s2) in weights.items()
        ]
        return [weighted_sum("s1_before", (1, "s1", 1)), weighted_sum("s2_before", (1, "s2", 1)), *sums]

    def tunable_equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        """The same states, with the weights worked out for each sample from logarithms, which ramp."""
        kind, log_a = self._recipe()
        (y,) = self.shapes(inputs)
        wires = _Wires(inputs[0])
        wires.exponential("angle", np.log(np.pi / self.fs * self.frequency))
        wires.exponential("k", _scaled(log_a, kind.narrowing) - np.log(self.q))
        # The tangent is never negative, however an angle close to a quarter turn is rounded.
        tangent = "abs(sin(angle) / cos(angle))"
        if np.any(kind.shift):
            wires.exponential("shift", kind.shift * log_a)
            tangent += " * shift"
        wires.formula("g", tangent)
        wires.formula("solved", "1 / (1 + g * (g + k))")

        # Each integrator adds a step to its state, so the rounding of a weight cannot outweigh the damping.
        wires.delayed("s1_before", "s1", y)
        wires.delayed("s2_before", "s2", y)
        wires.formula("high", "solved * (x0 - s2_before - (g + k) * s1_before)")
        wires.formula("band", "s1_before + g * high")
        wires.formula("low", "s2_before + g * band")
        wires.formula("s1", "band + g * high")
        wires.formula("s2", "low + g * band")

        terms, signs = [], {}
        for part, term, sign, power in (
            ("high", "high", kind.high, kind.high_power),
            ("band", "k * band", kind.band, kind.band_power),
            ("low", "low", kind.low, kind.low_power),
        ):
            if np.any(power):
                wires.exponential(f"{part}_gain", power * log_a)
            if np.any(sign):
                terms.append(f"{part}_sign * {term}" + (f" * {part}_gain" if np.any(power) else ""))
                signs[f"{part}_sign"] = sign
        wires.formula("y0", " + ".join(terms), **signs)
        return wires.equations


def _checked_kind(kind: object) -> str | tuple[str, ...]:
    kinds = tuple(kind) if isinstance(kind, list | tuple | np.ndarray) and np.ndim(kind) else (kind,)
    if not kinds or not all(isinstance(each, str) and each in _KINDS for each in kinds):
        raise ValueError(f"StateVariable kind must be one of {', '.join(_KINDS)}; got {kind!r:.60}")
    return str(kind) if isinstance(kind, str) else tuple(map(str, kinds))


def _scaled(value: Array, factor: Any) -> Any:
    """Return the product, or a plain zero, which needs no lanes, if the factor is zero in all of them."""
    return factor * value if np.any(factor) else 0


class _Wires:
    """Collects `equations` that are written as formulas in the names of wires."""

    def __init__(self, x: Shape) -> None:
        pace = Shape(None, x.complex)  # one lane of the input, which gives constants their rate
        self._shapes = {"x0": x, "pace": pace}
        self.equations: list[Equation] = []
        self._add(Linear(Terms.of([x], pace, 0, 0, 0)), ("x0",), "pace", pace)

    def _add(self, op: Op, reads: tuple[str, ...], wire: str, shape: Shape) -> None:
        self._shapes[wire] = shape
        self.equations.append(Equation(op, reads, (wire,), {wire: shape}))

    def exponential(self, wire: str, logarithm: Array) -> None:
        """Add a wire that carries exp(`logarithm`), whose parameter is that logarithm."""
        op = model.Formula(Expression("exp", (Expression("parameter"),)), [logarithm])
        self._add(op, ("pace",), wire, Shape(logarithm.size if logarithm.ndim else None))

    def delayed(self, wire: str, source: str, shape: Shape) -> None:
        """Add a wire that carries the last sample of `source`, which has this shape."""
        self._add(weighted_sum(wire, (1, source, 1)).op, (source,), wire, shape)

    def formula(self, wire: str, text: str, **constants: ArrayLike) -> None:
        """Add a wire that carries the value of a formula in earlier wires and `constants`."""
        reads = tuple(name for name in dict.fromkeys(_NAME.findall(text)) if name in self._shapes)
        ports = {name: f"x{k}" for k, name in enumerate(reads)}
        block = Formula(_NAME.sub(lambda name: ports.get(name[0], name[0]), text), name=None, **constants)
        shapes = [self._shapes[name] for name in reads]
        self._add(block.equations(shapes)[0].op, reads, wire, block.shapes(shapes)[0])
