"""Do two graphs compute the same thing?"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import Array, printable
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.probe import LONGEST_CYCLE, Probe, Signals, levels, peak, tolerance
from flow._analysis.model.view import View, end_to_end, widened
from flow._analysis.response.cancelled_poles import Cancelled, cancelled
from flow._errors import GraphError, quoted

_BUDGET = 1 << 28  # for the impulses of one input, in the rough units of `View.effort`
_CALL = 1 << 16  # what starting a run costs, in the same units
_QUIET_START = 1e-3  # the level against which a growing response is judged until it exceeds it
_EXTRA_TIME = 256  # samples of noise that show whether an output scales with the input


@dataclass(frozen=True, repr=False, eq=False)
class Equivalence:
    """What `check_equivalent` found. Its truth value is `equivalent`.

    Attributes
    ----------
    error : float
        The largest difference on any output, over that output's peak; infinite if the ports differ.
    tol : float
        The largest error that would have passed.
    reason : str
        Where they differ, or what was tried.
    counterexample : array, tuple of arrays or None
        Input on which the graphs differ: one array per input, as `Graph.run` takes them.
    """

    equivalent: bool
    error: float
    tol: float
    reason: str
    counterexample: Any = field(default=None)

    def __bool__(self) -> bool:
        return self.equivalent

    @printable
    def __repr__(self) -> str:
        verdict = "Equivalent" if self else "Not equivalent"
        return f"{verdict}: error {self.error:.2g} (tolerance {self.tol:.2g})\n  {self.reason}"


class _Trial(NamedTuple):
    """One run of both graphs: its description, how long it lasts, and its input."""

    about: str
    time: int
    signals: Signals
    impulse: tuple[int, int] = 0, 0  # its phase and lane


class _Gap(NamedTuple):
    """A difference between the graphs: how large, where, their two values there, and in which trial."""

    size: float
    output: int = 0
    sample: int = 0
    values: tuple[complex, complex] = (0, 0)
    trial: _Trial | None = None


@blaming_size
def check_equivalent(
    a: Any,
    b: Any,
    *,
    tol: float | None = None,
    dtype: DTypeLike = np.float64,
    amplitudes: Sequence[float] | None = None,
) -> Equivalence:
    """Whether two graphs, blocks or banks give the same outputs for every input.

    Both are compiled and fed an impulse at each phase and lane of each input, then seeded noise
    that outlasts every delay. Ports are matched in order. For linear graphs that is a complete
    test; with other blocks it is repeated at amplitudes from 1e-30 to 1e30, and is strong evidence.

    Parameters
    ----------
    a, b : Graph, Block or Bank
        The two sides. Of a bank, the round trip is taken.
    tol : float, optional
        The largest difference allowed, over the output's peak: 1e-10, or 2e-5 in single precision.
    dtype : dtype
        The input type. Give a complex one to tell `Real` or `Conjugate` from a plain wire.
    amplitudes : sequence of float, optional
        The sizes of the test signals, to compare nonlinear graphs in their working range only.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> bool(check_equivalent(FIR([1, 0, 2]) >> Decimator(2), Decimator(2) >> FIR([1, 2])))
    True
    """
    left, right = end_to_end(a), end_to_end(b)
    views = View(widened(left, right), dtype=dtype), View(widened(right, left), dtype=dtype)
    tol = tolerance(tol, views[0].dtype)
    nonlinear = views[0].nonlinear + views[1].nonlinear
    sizes = levels(amplitudes, not nonlinear)
    if mismatch := _mismatch(*views):
        return Equivalence(False, math.inf, tol, mismatch)
    if len(views[1].sides) > len(views[0].sides):
        views[0].sides = {left.inputs[right.inputs.index(k)]: rule for k, rule in views[1].sides.items()}
    pair = _Pair(*views)
    worst = _Gap(0.0)
    for trials in pair.rounds(sizes):
        worst = max(worst, pair.compare(trials), key=lambda gap: gap.size)
        if worst.size > tol:
            return pair.refuted(worst, tol)
    reason = f"on impulses and noise, {views[0].dtype} input, period {pair.period}"
    if nonlinear:
        reason += f"; tested at {len(sizes)} amplitudes but not proved, because of {quoted(nonlinear)}"
    if any(pair.models):
        reason = (
            f"on impulses, period {pair.period}; zeros cancel poles on the unit circle, so rounding "
            "errors may still build up in a run"
        )
    if not pair.ends:
        reason += f"; the response does not die away, so only its first {pair.length} samples were compared"
    return Equivalence(True, worst.size, tol, reason)


def _mismatch(a: View, b: View) -> str | None:
    """Say how the ports of two graphs differ, if they do."""
    for what, left, right in ("input", a.net.inputs, b.net.inputs), ("output", a.targets, b.targets):
        if len(left) != len(right):
            return f"the first graph has {len(left)} {what}(s) and the second {len(right)}"
        for (name, x), y in zip(left.items(), right.values(), strict=True):
            if x.shape.lanes != y.shape.lanes:
                return f"{what} '{name}' is {x.shape} in the first graph and {y.shape} in the second"
            rates = [w.rate / next(iter(v.net.inputs.values())).rate for v, w in ((a, x), (b, y))]
            if rates[0] != rates[1]:
                return (
                    f"{what} '{name}' runs at rate {rates[0]} in the first graph and {rates[1]} in the second"
                )
    return None


def _model(view: View, period: int) -> Cancelled | None:
    """The responses of a linear graph with one real input, if it has poles on the circle that all cancel."""
    if (
        not view.nonlinear
        and len(view.net.inputs) == 1
        and view.dtype == float
        and period <= _BUDGET // _CALL
    ):
        with contextlib.suppress(GraphError):  # it is unstable
            model = cancelled(view)
            return model if model and model.ends.all() else None
    return None


class _Pair:
    """Two graphs with matching ports, run side by side."""

    def __init__(self, a: View, b: View) -> None:
        self.twin = dict(zip(a.net.inputs, b.net.inputs, strict=True))
        self.view, self.effort = a, a.effort + b.effort
        views = a, View(b.graph, self.twin[a.input], dtype=b.dtype)
        self.linear = not (a.nonlinear or b.nonlinear)
        self.period = math.lcm(a.period, views[1].period)
        self.models: Sequence[Cancelled | None] = [_model(view, self.period) for view in views]
        self.a, self.b = (Probe(v, quiet=bool(m)) for v, m in zip(views, self.models, strict=True))
        sides = list(zip((self.a, self.b), self.models, strict=True))
        self.length = max(model.length if model else probe.decay.length for probe, model in sides)
        self.ends = all(model or probe.decay.ends for probe, model in sides)
        impulses = self.period * a.source.shape.lanes
        if any(self.models) and not (self.linear and self.ends and impulses <= self._affordable):
            self.models = None, None
            self.length = max(self.a.decay.length, self.b.decay.length)
            self.ends = self.a.decay.ends and self.b.decay.ends

    @property
    def _affordable(self) -> int:
        """How many impulses can be tried."""
        return max(1, int(_BUDGET / ((min(self.period, LONGEST_CYCLE) + self.length) * self.effort + _CALL)))

    def rounds(self, sizes: Sequence[float]) -> Iterator[Iterator[_Trial]]:
        """Groups of trials of like size, the simplest first so that a counterexample is readable."""
        names = [name for name in self.view.signals if name not in self.view.sides]
        for name in names:
            yield self._impulses(name, sizes[0])
        if any(self.models):  # noise would show only how its rounding errors drift
            return
        time = self.a.noise_time(self.length, self.period)
        wait = min(self.view.window[0], self.b.view.window[0])  # later input would not get through
        noise, indices = self.a.noise(max(time - wait, 1), names), self.a.indices(time)
        shapes = {"noise": noise}
        if not self.linear:
            # Steady input wakes what noise averages out, such as a level detector.
            shapes["a step"] = {name: np.ones_like(x) for name, x in noise.items()}
        for size in sizes:
            for about, signals in shapes.items():
                scaled = {name: size * x for name, x in signals.items()}
                yield iter([_Trial(f"{about} of size {size:g}", time, scaled | indices)])

    def _impulses(self, name: str, size: float) -> Iterator[_Trial]:
        """Yield a trial for an impulse at each phase and lane of one input."""
        wire, cycle = self.view.net.inputs[name], min(self.period, LONGEST_CYCLE)
        total = self.a.count(name, cycle) * wire.shape.lanes
        # When there are too many, the noise that follows covers those left out.
        for index in np.linspace(0, total - 1, min(total, self._affordable)).round().astype(int).tolist():
            phase, lane = divmod(index, wire.shape.lanes)
            where = f"sample {phase}" + (f", lane {lane}" if wire.shape.width else "")
            time = math.ceil(phase / self.view.rate(wire)) + self.length + 1
            impulse = self.a.impulse(name, phase, lane, 1.0 if any(self.models) else size)
            yield _Trial(f"an impulse at {where} of '{name}'", time, impulse, (phase, lane))

    def compare(self, trials: Iterator[_Trial]) -> _Gap:
        """The largest difference over the peak of its output."""
        outputs, piece = len(self.view.targets), min(self.a.piece, self.b.piece)
        gaps, peaks = [_Gap(0.0)] * outputs, np.zeros(outputs)
        for trial in trials:
            renamed = {self.twin[name]: x for name, x in trial.signals.items()}
            runs = [
                self._pieces(probe, model, trial._replace(signals=signals), piece)
                for probe, model, signals in zip(
                    (self.a, self.b), self.models, (trial.signals, renamed), strict=True
                )
            ]
            done = [0] * outputs
            for left, right in zip(*runs, strict=True):
                for k, (x, y) in enumerate(zip(left, right, strict=True)):
                    if len(x):
                        difference, peaks[k] = self._difference(x, y, peaks[k])
                        at = np.unravel_index(difference.argmax(), difference.shape)
                        if difference[at] > gaps[k].size:
                            gaps[k] = _Gap(
                                float(difference[at]), k, done[k] + int(at[0]), (x[at], y[at]), trial
                            )
                        done[k] += len(x)
        if self.ends:
            gaps = [self._relative(gap, top) for gap, top in zip(gaps, peaks.tolist(), strict=True)]
        return max(gaps, key=lambda gap: gap.size)

    def _relative(self, gap: _Gap, top: float) -> _Gap:
        """The gap over its output's peak, or none if that output is only rounding error."""
        if not gap.size or self._silent(gap, top):
            return _Gap(0.0)
        return gap._replace(size=gap.size / (top or 1.0))

    def _pieces(
        self, probe: Probe, model: Cancelled | None, trial: _Trial, piece: int
    ) -> Iterable[list[Array]]:
        """One graph's outputs in a trial, put right by its model if it has one."""
        if not any(self.models):
            return probe.pieces(trial.time, trial.signals, piece)
        outputs = probe.run(trial.time, trial.signals)
        return [model.corrected(outputs, *trial.impulse) if model else outputs]

    def _difference(self, x: Array, y: Array, top: float) -> tuple[Array, float]:
        """|x − y| and the peak so far. A growing response is judged against its size at the time."""
        with np.errstate(all="ignore"):
            difference, size = np.abs(x - y), np.maximum(np.abs(x), np.abs(y))
            if not np.isfinite(size).all():
                broken = ~np.isfinite(size)
                difference[broken] = np.where(np.isfinite(x) | np.isfinite(y), np.inf, 0.0)[broken]
                size[broken] = 0.0
            if not self.ends:
                running = np.maximum(np.maximum.accumulate(size.max(axis=1)), top)
                difference /= np.maximum(running, self._early(size, top))[:, None]
        return difference, max(top, float(size.max()))

    @staticmethod
    def _early(size: Array, top: float) -> float:
        """A floor for the running peak, so that rounding before the response arrives is no error."""
        return max(top, min(float(size.max()), _QUIET_START), float(np.finfo(size.dtype).tiny))

    def _silent(self, gap: _Gap, top: float) -> bool:
        """Whether an output is nothing but rounding error, as where two paths cancel."""
        assert gap.trial is not None
        time, signals = gap.trial.time, gap.trial.signals
        eps = float(np.spacing(np.ones(1, self.view.dtype).real[0]))
        if not self.linear or top > 1e3 * eps * max(map(peak, signals.values())):
            return False
        # Rounding error, unlike a small signal, does not scale with the input.
        time += _EXTRA_TIME
        noise = self.a.noise(time, list(signals))
        for probe, given in (self.a, noise), (self.b, {self.twin[name]: x for name, x in noise.items()}):
            drawn = Probe(probe.view, optimize=False)  # the optimizer would fold the error into a coefficient
            y = drawn.run(time, given)[gap.output]
            again = drawn.run(time, {name: 0.7 * x for name, x in given.items()})[gap.output]
            if peak(y) > 100 * peak(again - 0.7 * y):
                return False
        return True

    def refuted(self, gap: _Gap, tol: float) -> Equivalence:
        """The verdict that the graphs differ, with the input that shows it. This ends the comparison."""
        assert gap.trial is not None
        name, target = list(self.view.targets.items())[gap.output]
        time = math.floor(gap.sample / self.view.rate(target)) + 1
        del self.a, self.b  # their delay lines may be as large as the counterexample
        arrays = []
        for key, wire in self.view.net.inputs.items():
            x = np.zeros((math.ceil(time * self.view.rate(wire)), wire.shape.lanes), self.view.dtype)
            given = gap.trial.signals.get(key, x)[: len(x)]
            x[: len(given)] = given
            arrays.append(x[:, 0] if wire.shape.width is None else x)
        first, second = gap.values
        reason = (
            f"for {gap.trial.about}, sample {gap.sample} of '{name}' is {first:.12g} against {second:.12g}"
        )
        return Equivalence(False, gap.size, tol, reason, arrays[0] if len(arrays) == 1 else tuple(arrays))
