"""The signals on which words are tried: the user's own, or noise."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks import Block, Quantizer
from blocks.model import Array
from flow._check.lower import lower
from flow._graph import Graph
from flow._ir.net import Net, Wire
from flow._ir.queries import memory
from flow._measure.side_streams import index_inputs, side_streams
from flow._measure.warm_up import longest_silence
from flow._run.once import stream_for
from flow.rewrite._fixed.loops import slowest_loop
from flow.rewrite._fixed.simulation import duration_of, numbers_per_time, power, white_noise
from flow.rewrite._fixed.wires import integrates

_FEWEST_NUMBERS = 1 << 14  # on each output, which give its power to about 0.1 dB if they are independent
_MEMORIES = 8  # that a trial lasts for, so that its start does not count for much
_RINGS = 64  # likewise, of the time that a loop takes to forget, since its samples are far from independent
_MOST_NUMBERS = 1 << 23  # on the inputs and outputs of one trial
_MOST_WORK = 1 << 27  # numbers on all its wires
_LEAST_REPEAT_GAIN = 0.9  # a short signal is repeated at other levels, at which it is rounded differently
_MOST_OTHERS, _LEAST_OTHER_GAIN = 15, 0.97  # of the further signals for a graph that is not linear
_OTHERS_BUDGET = 1 << 26  # numbers on all wires, for all of those
_SHORTER = 16, 256  # times, for the further signals for an undamped loop
_CANDIDATES = 16  # stretches of a long signal, of which the most typical is taken


class Given(NamedTuple):
    """A `graph` with the widths that its `inputs` call for. Their channels lie end to end."""

    graph: Graph
    inputs: list[Array]

    @property
    def complex_inputs(self) -> list[bool]:
        return [x.dtype.kind == "c" for x in self.inputs]


def given_inputs(graph: Graph, inputs: Sequence[Any]) -> Given:
    """Check a user's arrays as `Graph.run` would, and lay them out as (time, lanes) in double precision."""
    stream = stream_for(graph._diagram, inputs, True, 1)
    arrays = []
    for given, port, name in zip(inputs, stream.inputs, graph.inputs, strict=True):
        x = np.asarray(given, complex if port.dtype.kind == "c" else float)
        if not x.size or not np.isfinite(x).all():
            raise ValueError(f"the signal for input '{name}' must have some samples, all of them finite")
        if port.width and x.shape[1:2] != (port.width,):
            raise ValueError(f"input '{name}' has {port.width} lanes, but its signal has shape {x.shape}")
        lanes = port.width or 1
        arrays.append(np.moveaxis(x.reshape(len(x), lanes, -1), 2, 0).reshape(-1, lanes))
    return Given(Graph._from(stream._checked().diagram), arrays)


def own_word(wire: Wire) -> Quantizer | None:
    """Return the quantizer that an input goes through, if it goes nowhere else."""
    first, *others = [node.item for node in wire.readers] or [None]
    if wire.exported or not isinstance(first, Quantizer):
        return None
    return first if all(other == first for other in others) else None


class Stimuli:
    """Makes inputs for a net.

    Attributes
    ----------
    ports : list of Wire
        The inputs.
    indices : dict
        For each input that takes indices, which of them may follow which.
    loop : Ringing or None
        The linear loop that rings longest.
    duration : Fraction
        The time that a trial needs.
    """

    def __init__(self, net: Net[Block]) -> None:
        operations = lower(net)
        self._net, self.ports = net, list(net.inputs.values())
        self.indices = {net.inputs[name]: rule for name, rule in index_inputs(operations).items()}
        ports = [*net.inputs.values(), *net.outputs.values()]
        affordable = _MOST_NUMBERS / numbers_per_time(ports), _MOST_WORK / numbers_per_time(net.wires())
        self._longest = Fraction(math.ceil(min(affordable)))
        spans = memory(operations)
        is_finite = all(spans[y] is not None for y in operations.outputs.values())
        delays = (
            max(spans[y] or 0 for y in operations.outputs.values())
            if is_finite
            else longest_silence(operations)
        )
        self.loop = slowest_loop(net)
        ringing = self.loop.time if self.loop else 0
        self._forgets = ringing < math.inf and not any(map(integrates, net.components()))
        sides = side_streams(operations)
        signals = [y for y in operations.outputs.values() if y not in sides]
        enough = max((_FEWEST_NUMBERS / (y.rate * y.shape.elements) for y in signals), default=1)
        wanted = max(_MEMORIES * delays, _RINGS * ringing, enough)
        self.duration = Fraction(math.ceil(max(min(wanted, self._longest), 2 * delays)))

    def noise(self, sizes: Mapping[Wire, float], seed: int = 0) -> list[Array]:
        """Return uniform white noise of these sizes, and a legal random walk for each input of indices."""
        random = np.random.default_rng(seed)
        return [
            _walk(self.indices[wire], wire, self.duration, random)
            if wire in self.indices
            else white_noise(wire, self.duration, sizes[wire], random)
            for wire in self.ports
        ]

    def others_like(self, inputs: Sequence[Array], sizes: Mapping[Wire, float] | None) -> list[list[Array]]:
        """Return a few more signals of the same kind, if one would not stand for all.

        The output of an undamped loop builds up, so the ratio is another for a shorter signal. A nonlinear
        graph makes its largest errors seldom, as when it starts or at a threshold, so each of its signals
        starts at another place, and is a little quieter to be rounded differently. If the inputs are noise of
        some `sizes`, each is new noise instead.
        """
        if self.loop and not self.loop.verdict:
            return [[x[: math.ceil(len(x) / part)] for x in inputs] for part in _SHORTER]
        if all(node.item.linear for node in self._net.nodes):
            return []
        room = int(_OTHERS_BUDGET / (duration_of(self._net, inputs) * numbers_per_time(self._net.wires())))
        count = min(_MOST_OTHERS, room)
        if sizes is not None:
            return [self.noise(sizes, seed) for seed in range(1, count + 1)]
        return [
            [
                x if wire in self.indices else gain * np.roll(x, len(x) * k // (count + 1), axis=0)
                for x, wire in zip(inputs, self.ports, strict=True)
            ]
            for k, gain in enumerate(np.linspace(1, _LEAST_OTHER_GAIN, count + 1)[1:], 1)
        ]

    def trial_of(self, inputs: Sequence[Array]) -> list[Array]:
        """Return a user's signal, repeated if it is too short for a trial, or cut if it is too long."""
        duration, wires = duration_of(self._net, inputs), self.ports
        longest = max(self._longest, self.duration)

        def stretch(start: Fraction | int, length: Fraction) -> list[Array]:
            pairs = zip(inputs, wires, strict=True)
            return [x[math.ceil(start * wire.rate) :][: math.ceil(length * wire.rate)] for x, wire in pairs]

        # Indices may not be legal from another place, and a repeated signal builds up in an integrator.
        if self.indices or (not self._forgets and duration <= longest):
            return stretch(0, min(duration, longest))
        if duration > longest:
            stretches = [
                stretch((duration - longest) * k // _CANDIDATES, longest) for k in range(_CANDIDATES)
            ]
            overall = power(inputs[0])
            return min(stretches, key=lambda arrays: abs(power(arrays[0]) - overall))
        gains = np.linspace(1, _LEAST_REPEAT_GAIN, math.ceil(self.duration / duration))
        return [np.kron(gains[:, None], x) for x in stretch(0, duration)]


def _walk(allowed: Array, wire: Wire, duration: Fraction, random: np.random.Generator) -> Array:
    """Return random indices, each of which is `allowed` after the one before."""
    draws, walk = random.integers(1 << 30, size=math.ceil(duration * wire.rate)), [0]
    choices: dict[int, list[int]] = {}
    for draw in draws.tolist():
        if walk[-1] not in choices:
            choices[walk[-1]] = np.flatnonzero(allowed[walk[-1]]).tolist() or [0]
        walk.append(choices[walk[-1]][draw % len(choices[walk[-1]])])
    return np.repeat(np.array(walk[:-1], float)[:, None], wire.shape.lanes, axis=1)
