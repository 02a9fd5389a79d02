"""Feed test signals to the compiled graph, in pieces of bounded size."""

from __future__ import annotations

import contextlib
import math
import numbers
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from blocks.model import Array, coefficients, is_any_order
from flow._analysis.model.view import View
from flow._measure.warm_up import Decay, decay

PIECE = 1 << 19
"""Numbers handled at a time."""

LONGEST_CYCLE = 1 << 18
"""Past this many samples, a period is treated as never coming round."""

_MOST_FOLLOWED = 1 << 23  # samples of a response, unless its delays alone are longer
_FOLLOWING_BUDGET = 1 << 31  # in the rough units of `View.effort`
_ENDLESS_SHOWN = 1 << 14  # samples that are worth following of a response that never dies away
_LINEAR_NOISE, _NONLINEAR_NOISE = 1 << 12, 1 << 15  # numbers of noise beyond what the delays need
_AMPLITUDES = (1.0, 0.03, 30.0, 1e-3, 1e3, 1e-6, 1e6, 1e-12, 1e12, 1e-30, 1e30)

Signals = Mapping[str, Array]
"""Samples of shape (n, lanes) for some inputs. The others, and whatever follows, are zero."""


def tolerance(tol: float | None, dtype: np.dtype[np.generic]) -> float:
    """`tol`, or the rounding level of `dtype`."""
    if tol is None:
        return 2e-5 if dtype in (np.float32, np.complex64) else 1e-10
    if isinstance(tol, bool) or not isinstance(tol, numbers.Real) or not 0 <= float(tol) < math.inf:
        raise ValueError(f"tol must be a relative error of 0 or more, such as 1e-6, not {tol!r}")
    return float(tol)


def levels(amplitudes: Sequence[float] | None, linear: bool) -> list[float]:
    """The signal sizes to try: one will do for a linear graph."""
    if amplitudes is None:
        return [1.0] if linear else list(_AMPLITUDES)
    sizes = coefficients(amplitudes, "amplitudes", (0, 1), real=True).ravel()
    if (sizes <= 0).any():
        raise ValueError(f"amplitudes must be positive, not {amplitudes}")
    return [float(size) for size in sizes]


def peak(values: Array) -> float:
    """The largest magnitude; infinite if any value is not a number."""
    largest = float(np.abs(values).max(initial=0.0))
    return math.inf if math.isnan(largest) else largest


def unit_of(values: Array) -> float:
    """A power of two near the largest magnitude. Over it, values can be squared however large or small."""
    return math.ldexp(1.0, math.frexp(peak(values))[1] - 1)


class Probe:
    """A stream of a view. Outputs come as a list of (n, lanes) arrays, one per target.

    A `quiet` one does not warn of drift, for callers that correct it. With `alone`, `decay` follows
    the view's own input only.
    """

    def __init__(
        self, view: View, *, optimize: bool = True, quiet: bool = False, alone: bool = False
    ) -> None:
        self.view, self._excited = view, [view.input] if alone else view.signals
        with warnings.catch_warnings(action="ignore") if quiet else contextlib.nullcontext():
            self.stream = view.runnable().compile(view.dtype, optimize=optimize)
        self.time = 0
        ports = [*view.net.inputs.values(), *view.targets.values()]
        self.piece = max(1, int(PIECE / sum(w.shape.lanes * float(view.rate(w)) for w in ports)))
        self._rates = {name: view.rate(wire) for name, wire in view.net.inputs.items()}

    def reset(self) -> None:
        self.stream.reset()
        self.time = 0

    def count(self, name: str, time: int) -> int:
        """How many samples of an input come before `time`."""
        return math.ceil(time * self._rates[name])

    def advance(self, time: int, signals: Signals) -> list[Array]:
        """Run on for `time`; `signals` start at the present moment."""
        chunks = []
        for name, wire in self.view.net.inputs.items():
            count = self.count(name, self.time + time) - self.count(name, self.time)
            chunk = np.zeros((count, wire.shape.lanes), self.view.dtype)
            if name in signals:
                chunk[: len(signals[name])] = signals[name][:count]
            chunks.append(chunk[:, 0] if wire.shape.width is None else chunk)
        self.time += time
        results = self.stream.process(*chunks)
        return [
            y[:, None] if y.ndim == 1 else y for y in (results if isinstance(results, tuple) else [results])
        ]

    def _on(self, time: int, signals: Signals) -> list[Array]:
        """Run on for `time`, with `signals` that started at time 0."""
        return self.advance(time, {name: x[self.count(name, self.time) :] for name, x in signals.items()})

    def pieces(self, time: int, signals: Signals, piece: int = 0, skip: int = 0) -> Iterator[list[Array]]:
        """Run from rest for `time`, giving the outputs from time `skip` on."""
        self.reset()
        while self.time < skip:
            self._on(min(self.piece, skip - self.time), signals)
        while self.time < time:
            yield self._on(min(piece or self.piece, time - self.time), signals)

    def run(self, time: int, signals: Signals, skip: int = 0) -> list[Array]:
        """Run from rest for `time`, and return the outputs from time `skip` on."""
        joined: list[Array] = []
        done = [0] * len(self.view.targets)
        for outputs in self.pieces(time, signals, skip=skip):
            # Filling one array takes half the memory that joining the pieces would.
            joined = joined or [
                np.empty((math.ceil((time - skip) * self.view.rate(wire)), y.shape[1]), y.dtype)
                for wire, y in zip(self.view.targets.values(), outputs, strict=True)
            ]
            for k, y in enumerate(outputs):
                joined[k][done[k] : done[k] + len(y)] = y
                done[k] += len(y)
        return [y[:count] for y, count in zip(joined, done, strict=False)]

    def impulse(self, name: str, phase: int, lane: int, size: complex = 1.0) -> Signals:
        """An impulse at sample `phase`, on one lane of one input."""
        x = np.zeros((phase + 1, self.view.net.inputs[name].shape.lanes), self.view.dtype)
        x[phase, lane] = size
        return {name: x}

    def noise(self, time: int, names: Sequence[str], seed: int = 0) -> dict[str, Array]:
        """White noise of unit variance on these inputs."""
        random, signals = np.random.default_rng(seed), {}
        for name in names:
            shape = self.view.net.inputs[name].shape
            x = random.standard_normal((self.count(name, time), shape.elements))
            signals[name] = (x.view(complex) / math.sqrt(2) if shape.complex else x).astype(
                self.view.dtype, copy=False
            )
        return signals

    def indices(self, time: int) -> dict[str, Array]:
        """A legal random sequence for each side stream."""
        random, signals = np.random.default_rng(0), {}
        for name, allowed in self.view.sides.items():
            choices: list[Sequence[int]] = [range(len(allowed))] * len(allowed)
            if not is_any_order(allowed):
                choices = [np.flatnonzero(row).tolist() or [0] for row in allowed]
            walk = [0]
            for draw in random.integers(1 << 30, size=self.count(name, time)).tolist():
                walk.append(choices[walk[-1]][draw % len(choices[walk[-1]])])
            signals[name] = np.array(walk[:-1], float)[:, None]
        return signals

    def noise_time(self, length: int, period: int) -> int:
        """Long enough for noise to pass through every tap at every phase, many times over."""
        lanes = max(wire.shape.lanes for wire in self.view.net.inputs.values())
        extra = (_NONLINEAR_NOISE if self.view.nonlinear else _LINEAR_NOISE) // lanes + 16
        cycles = 8 if period <= _LINEAR_NOISE else 2
        return length + cycles * min(period, LONGEST_CYCLE) + extra

    @cached_property
    def decay(self) -> Decay:
        """Follow a burst of noise until the outputs have been quiet for longer than any delay.

        If they never are, the length is that for which the response is worth following.
        """
        view = self.view
        latest = view.window[1] + 1
        if view.finite:
            return Decay(latest, True)
        burst = min(view.period, LONGEST_CYCLE)
        quiet = latest + 2 * burst + 64
        affordable = min(_MOST_FOLLOWED, int(_FOLLOWING_BUDGET / view.effort))
        limit = max(affordable, min(64 * quiet, 8 * _MOST_FOLLOWED), 4 * quiet)  # echoes need several rounds
        signals = self.noise(burst, self._excited)

        def peaks(time: int) -> Array:
            steps = (min(self.piece, time - done) for done in range(0, time, self.piece))
            return np.asarray(np.max([[peak(y) for y in self._on(step, signals)] for step in steps], axis=0))

        self.reset()
        found = decay(peaks, quiet, limit, tolerance(None, view.dtype) * 1e-3)
        if found.overflows:
            return found._replace(length=max(found.length, 64))
        length = max(found.length, latest) + burst if found.ends else quiet + _ENDLESS_SHOWN
        return found._replace(length=length)

    def spacing(self, length: int) -> int:
        """A gap of `length` or more at which a train of impulses visits every phase."""
        while math.gcd(length, self.view.period) != 1:
            length += 1
        return length

    def train(
        self, lane: int, count: int, gap: int, skip: int = 0, size: float = 1.0, *, split: bool = False
    ) -> Iterator[list[Array]]:
        """Yield the outputs for `count` impulses `gap` apart, from time `skip` on.

        Each piece is a whole number of gaps, unless `split` allows a long gap to come in several.
        """

        def advance(time: int) -> list[Array]:
            x = np.zeros((time, self.view.source.shape.lanes), self.view.dtype)
            x[-self.time % gap : max(count * gap - self.time, 0) : gap, lane] = size
            return self.advance(time, {self.view.input: x})

        self.reset()
        while self.time < skip:
            advance(min(self.piece, skip - self.time))
        piece = self.piece if split else max(1, self.piece // gap) * gap
        end = skip + count * gap
        while self.time < end:
            yield advance(min(piece, end - self.time))
