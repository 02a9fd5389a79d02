"""Searching a quantized graph for oscillations that outlive the input."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array, Rounding, printable, whole
from flow._analysis.model.view import View, is_integrator
from flow._check import checked
from flow._check.lower import lower
from flow._check.rates import common_clock
from flow._errors import GraphError
from flow._graph import Graph
from flow._ir.lowered import Lowered
from flow._ir.net import is_loop
from flow._measure.side_streams import index_inputs
from flow._measure.warm_up import longest_silence
from flow._run.chunks import several
from flow._run.stream import Stream

_LONGEST_BURST = 256  # samples of the first input; the shortest is an eighth of that
_LONGEST_PERIOD = 1 << 16  # samples of the first input
_FIRST_WINDOW = 1024  # samples of silence that are looked at first; later windows double
_QUIETEST_BURST = 4  # steps of the finest quantizer
_STILL_DECAYING = 0.9  # a window whose peak is below this share of the one before has not settled
_LONGEST_WATCHED = 54  # bits of a word that an output can hold
_UNBOUNDED = 1e100
_SIEVE_SAMPLES = 32  # that rule out most periods, before any is tried on a whole window
_MOST_PERIODS_TRIED = 256


@dataclass(frozen=True, eq=False)
class LimitCycles:
    """What `limit_cycles` found. It is true if some output or state went on after the input had stopped.

    Attributes
    ----------
    found : bool
    count, trials : int
        How many of how many trials ended in a limit cycle.
    undecided : int
        How many trials were still decaying when `samples` ran out.
    amplitude, lsbs : float
        The largest lasting real or imaginary part, as a value and in steps of the finest quantizer.
    output : str or None
        The output on which that was seen; or, if no output showed a cycle, the quantizer in a loop that did.
    period : int or None
        Its period in samples of that output: 1 is a constant, None that no repeat was seen.
    trigger : array, tuple of arrays, or None
        The input that, followed by zeros, sets it off.
    """

    count: int
    trials: int
    undecided: int
    amplitude: float = 0.0
    lsbs: float = 0.0
    output: str | None = None
    period: int | None = None
    trigger: Any = field(default=None, repr=False)

    @property
    def found(self) -> bool:
        """Whether any trial ended in a cycle."""
        return self.count > 0

    def __bool__(self) -> bool:
        return self.found

    @printable
    def __str__(self) -> str:
        if self.found:
            period = "no repeat seen" if self.period is None else f"period {self.period}"
            lines = [
                f"limit cycles in {self.count} of {self.trials} trials",
                f"largest: {self.amplitude:.3g} ({self.lsbs:g} LSB) on '{self.output}', {period}",
            ]
        else:
            lines = [f"no limit cycle in {self.trials} trials"]
        if self.undecided:
            lines.append(f"{self.undecided} trial(s) were still decaying; raise samples to decide them")
        return "\n".join(lines)


def limit_cycles(
    graph: Graph | Block,
    *,
    trials: int = 32,
    amplitude: float | None = None,
    samples: int = 1 << 16,
    seed: int = 0,
) -> LimitCycles:
    """Search for zero-input limit cycles in a graph with quantizers, such as `quantize` returns.

    Each trial feeds a burst of noise and then zeros, until the outputs and the words in every
    loop are silent or repeat exactly. Integrators, and loops that run with no input, count only through
    the outputs. Finding none is evidence, not proof. An input that indexes a `Lookup` is held at the
    lowest index that may repeat.

    Parameters
    ----------
    graph : Graph or Block
    trials : int
        How many bursts to try.
    amplitude : float, optional
        The peak of the bursts. By default every other one is at full scale, to provoke overflow
        oscillations, and the rest range down to a few steps.
    samples : int
        About how many zeros of the first input a trial may take.
    seed : int
        The seed of the noise.
    """
    graph, trials, samples = Graph.of(graph), whole(trials, "trials"), whole(samples, "samples", 16, 1 << 26)
    if amplitude is not None and not 0 < amplitude < np.inf:
        raise ValueError(f"amplitude must be a positive number, not {amplitude}")
    net = lower(checked(graph._diagram))
    words = [node.item for node in net.nodes if isinstance(node.item, Rounding)]
    if not words:
        raise GraphError(f"{graph!r} has no Quantizer; search flow.rewrite.quantize(graph, bits) instead")
    step = min(float(word.step.min()) for word in words)
    full_scale = max(float(word.full_scale.max()) for word in words)
    quietest = min(_QUIETEST_BURST * step / full_scale, 1)

    feed, rng = _Feed(net), np.random.default_rng(seed)
    stream, names = _watching(graph, net, feed)
    ports = len(graph.outputs)
    cycles, undecided = list[_Cycle](), 0
    for trial in range(trials):
        peak = amplitude or (full_scale if trial % 2 == 0 else full_scale * quietest ** rng.random())
        trigger = feed.burst(rng, peak)
        stream.reset()
        stream.process(*trigger)
        tails = _settled(stream, feed, feed.periods(samples))
        if tails is None:
            undecided += 1
        elif any(tail.any() for tail in tails):
            is_heard = any(tail.any() for tail in tails[:ports])
            k = int(np.argmax([_peak(tail) for tail in (tails[:ports] if is_heard else tails)]))
            cycles.append(_Cycle(is_heard, _peak(tails[k]), names[k], _period(tails[k]), trigger))
    if not cycles:
        return LimitCycles(0, trials, undecided)
    worst = max(cycles, key=lambda cycle: (cycle.is_heard, cycle.peak))
    cause = worst.trigger[0] if len(worst.trigger) == 1 else tuple(worst.trigger)
    return LimitCycles(
        len(cycles), trials, undecided, worst.peak, worst.peak / step, worst.output, worst.period, cause
    )


def _watching(graph: Graph, net: Lowered, feed: _Feed) -> tuple[Stream, list[str]]:
    """Return a stream that gives the outputs and then the words inside loops, and the names of those."""
    loops = [group for group in net.components() if is_loop(group) and not is_integrator(group)]
    inner = [
        node.name
        for group in loops
        for node in group
        if isinstance(node.item, Rounding) and node.item.bits.max() <= _LONGEST_WATCHED
        if not node.outputs[0].exported and node.outputs[0].name == node.name
    ]
    if not inner:
        return graph.compile(), list(graph.outputs)
    names = list(dict.fromkeys([*graph.outputs, *inner]))
    stream = View(graph, output=names).runnable().compile()
    idle = several(stream.process(*feed.silence(feed.first_window)))
    quiet = [name for name, y in zip(names, idle, strict=True) if name in graph.outputs or not y.any()]
    return stream if quiet == names else View(graph, output=quiet).runnable().compile(), quiet


class _Cycle(NamedTuple):
    is_heard: bool  # on some output
    peak: float
    output: str
    period: int | None
    trigger: list[Array]


class _Feed:
    """Makes chunks for all the inputs of a graph, in whole periods of its rates.

    A period may be too long for that, as with a resampler for any ratio. One sample then stands in for it.
    """

    def __init__(self, net: Lowered) -> None:
        spacing, ticks = common_clock(wire.rate for wire in net.wires())
        self._inputs = net.inputs
        first = spacing[next(iter(net.inputs.values())).rate]
        if ticks > _LONGEST_PERIOD * first:
            ticks = first
        self._per_period = {name: Fraction(ticks, spacing[wire.rate]) for name, wire in net.inputs.items()}
        self._fed = 0  # periods since the last burst began
        self._indices = {name: _resting_index(name, rule) for name, rule in index_inputs(net).items()}
        # A window must outlast any chain of delays, or a gap between two echoes would pass for silence.
        silence = math.ceil(longest_silence(net) * next(iter(net.inputs.values())).rate)
        slowest = math.ceil(max(spacing.values()) / first)  # and it must hold some samples of every wire
        self.first_window = self.periods(max(_FIRST_WINDOW, 2 * silence, 2 * slowest))

    def periods(self, samples: int) -> int:
        """How many periods it takes to give the first input so many samples."""
        return math.ceil(samples / next(iter(self._per_period.values())))

    def silence(self, periods: int) -> list[Array]:
        chunks = []
        for name, wire in self._inputs.items():
            lanes = () if wire.shape.width is None else (wire.shape.width,)
            each = self._per_period[name]
            count = math.ceil((self._fed + periods) * each) - math.ceil(self._fed * each)
            chunks.append(np.full((count, *lanes), self._indices.get(name, 0.0)))
        self._fed += periods
        return chunks

    def burst(self, rng: np.random.Generator, peak: float) -> list[Array]:
        """Uniform noise of a random length, for a stream that has just been reset."""
        self._fed, longest = 0, self.periods(_LONGEST_BURST)
        chunks = self.silence(int(rng.integers(longest // 8, longest) + 1))
        return [
            chunk if name in self._indices else rng.uniform(-peak, peak, chunk.shape)
            for name, chunk in zip(self._inputs, chunks, strict=True)
        ]


def _resting_index(name: str, follows: Array) -> float:
    repeating = np.flatnonzero(follows.diagonal())
    if not len(repeating):
        raise GraphError(
            f"input '{name}' indexes a table in which no index may repeat, so it cannot fall silent"
        )
    return float(repeating[0])


def _settled(stream: Stream, feed: _Feed, most_periods: int) -> list[Array] | None:
    """The outputs for silent input once they have stopped decaying, or None if they have not."""
    earlier_peak, fed, window = None, 0, feed.first_window
    while True:
        tails = list(several(stream.process(*feed.silence(window))))
        peak, fed = max(map(_peak, tails)), fed + window
        if not peak < _UNBOUNDED:
            raise GraphError("the output grows without bound, so the graph is unstable; see flow.poles")
        if all(_period(tail) for tail in tails):
            return tails
        if fed >= most_periods and earlier_peak is not None:
            return tails if peak >= _STILL_DECAYING * earlier_peak else None
        earlier_peak, window = peak, fed


def _peak(tail: Array) -> float:
    return float(np.maximum(np.abs(tail.real), np.abs(tail.imag)).max())


def _period(tail: Array) -> int | None:
    """The shortest period with which all of `tail` repeats at least twice."""
    rows = tail.reshape(len(tail), -1)
    shifts = np.arange(1, len(rows) // 2 + 1)
    for k in range(min(_SIEVE_SAMPLES, len(rows) // 2)):
        shifts = shifts[(rows[shifts + k] == rows[k]).all(axis=1)]
    for shift in shifts[:_MOST_PERIODS_TRIED].tolist():
        if np.array_equal(rows[shift:], rows[:-shift]):
            return int(shift)
    return None
