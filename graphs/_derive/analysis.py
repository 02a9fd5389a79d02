"""What a linear analysis graph computes, as polyphase matrices and as one filter for each channel."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

import flow
from blocks import Block
from blocks.model import Array
from flow import Graph, GraphError

_FADED = 1e-14  # of its peak, at which a recursive response is over
_MOST_SAMPLES = 1 << 22
_MOST_VALUES = 1 << 26


class Channels(NamedTuple):
    """One output of the analysis.

    A channel that is mixed to baseband is one that is not, times exp(j2π·turn·m) at its sample m. The
    matrices and filters here leave those `turns` out, which shortens the period, often by far.
    """

    name: str
    width: int | None
    rate: Fraction
    turns: Array | None = None


class Filtering(NamedTuple):
    """An output as filters and ↓`factor`: `taps` has a row for each lane.

    With a `phase`, it is only the samples y[m·count − phase] of an output that has `count` in `factor`.
    """

    channels: Channels
    phase: int | None
    factor: int
    taps: Array


class Analysis:
    """A checked analysis graph."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._stream = graph, graph.compile()
        (source, *others) = self._stream.inputs
        if others or (source.width or 1) > 1:
            raise GraphError(
                f"{graph!r} must have one scalar input to be an analysis bank; "
                "put CommutatorIn(n) before a graph that takes frames"
            )
        if names := [name for name, block in _blocks(graph) if not block.linear][:1]:
            raise GraphError(f"block '{names[0]}' is not linear, so no synthesis can be derived", names)
        self.recursive = _is_recursive(self._stream)
        outputs = self._stream.outputs
        self.channels = [Channels(port.name, port.width, port.rate / source.rate) for port in outputs]
        self.complex_channels = any(port.dtype.kind == "c" for port in outputs)
        self.phases = flow.period(graph)
        least = math.lcm(*(channels.rate.denominator for channels in self.channels))
        if self.complex_channels and self.phases > least and (turned := self._with_turns()):
            self.channels, self.phases = turned, least

    def per_frame(self, channels: Channels) -> int:
        return int(channels.rate * self.phases)

    @property
    def rows(self) -> int:
        return sum(self.per_frame(channels) * (channels.width or 1) for channels in self.channels)

    @cached_property
    def matrices(self) -> Array:
        """E(z), as `flow.polyphase_matrix` gives it."""
        matrices = self._polyphase(self.channels)
        if not matrices.any():
            raise GraphError(f"no synthesis exists: every output of {self._graph!r} is always zero")
        return matrices[: np.flatnonzero(matrices.any(axis=(1, 2)))[-1] + 1]

    @property
    def small(self) -> bool:
        """Whether `matrices` is of a size to work with."""
        if not self.recursive:
            return self.rows * (self.phases + self._duration) <= 2 * _MOST_VALUES
        length = max(len(part.taps.T) for part in self.filters)
        return self.rows * (self.phases + length) <= _MOST_VALUES // 16

    @cached_property
    def filters(self) -> list[Filtering]:
        """The outputs, each at its own period. Those that are not a filter and a decimator come in phases."""
        found = []
        for rate in dict.fromkeys(channels.rate for channels in self.channels):
            group = [channels for channels in self.channels if channels.rate == rate]
            found += as_filters(group, self._polyphase(group), merge=True)
        if not any(part.taps.any() for part in found):
            raise GraphError(f"no synthesis exists: every output of {self._graph!r} is always zero")
        return found

    @cached_property
    def takes_complex(self) -> bool:
        """Whether the graph accepts complex input, and j times the input gives j times the outputs."""
        samples = (
            max(len(part.taps.T) + part.factor for part in self.filters)
            if self.recursive or self.phases > 1 << 12
            else (len(self.matrices) + 1) * self.phases
        )
        x = np.random.default_rng(0).standard_normal(samples) + 0j
        try:
            runs = [_several(self._graph.run(factor * x)) for factor in (1, 1j)]
        except GraphError:
            return False
        pairs = zip(*runs, strict=True)
        return all(np.linalg.norm(1j * y - turned) <= 1e-9 * np.linalg.norm(y) for y, turned in pairs)

    def _polyphase(self, group: Sequence[Channels]) -> Array:
        if self.channels[0].turns is None:
            return np.asarray(
                flow.polyphase_matrix(self._graph, output=[channels.name for channels in group])
            )
        phases = math.lcm(*(channels.rate.denominator for channels in group))
        frames = self._duration // phases + 2
        if frames * phases**2 * sum(float(c.rate) * (c.width or 1) for c in group) > _MOST_VALUES:
            raise GraphError(f"the period of {self._graph!r}, {phases:,} samples, is too long to invert")
        columns = []
        for phase in range(phases):
            outputs, rows = self._run(np.eye(1, (frames + 1) * phases, phases - phase)[0]), []
            for name, _, rate, turns in group:
                y, count = outputs[name], int(rate * phases)
                y = y * np.exp(-2j * np.pi * (np.outer(np.arange(len(y)), np.asarray(turns)) % 1))
                rows.append(y[1 : 1 + frames * count].reshape(frames, count, -1)[:, ::-1].reshape(frames, -1))
            columns.append(np.hstack(rows))
        return np.stack(columns, axis=-1)

    def _run(self, x: Array) -> dict[str, Array]:
        """Each output for this input from rest, with its lanes along axis 1."""
        self._stream.reset()
        pairs = zip(self.channels, _several(self._stream.process(x)), strict=True)
        return {channels.name: y.reshape(len(y), channels.width or 1) for channels, y in pairs}

    @cached_property
    def _duration(self) -> int:
        """Input samples after which the response to an impulse at any phase is over."""
        burst = np.random.default_rng(0).standard_normal(max(c.rate.denominator for c in self.channels))
        if not self.recursive:
            self._run(burst)
            tails = zip(self.channels, _several(self._stream.flush()), strict=True)
            return len(burst) + max(math.ceil(len(tail) / channels.rate) for channels, tail in tails)
        flow.impulse_response(self._graph)  # which refuses an unstable graph, in the user's block names
        samples = 8 * len(burst) + 1024
        while samples <= _MOST_SAMPLES:
            outputs = self._run(np.pad(burst, (0, samples))).values()
            if all(abs(y[3 * len(y) // 4 :]).max() <= _FADED * abs(y).max() for y in outputs):
                return samples
            samples *= 2
        raise GraphError(f"the response of {self._graph!r} lasts too long to be followed to its end")

    def _with_turns(self) -> list[Channels] | None:
        """The channels with their turns, if a later input only delays and turns every one of them."""
        steps = {channels.rate.denominator for channels in self.channels}
        x = np.random.default_rng(0).standard_normal(self._duration + 16 * max(steps))
        now, later = self._run(x), {step: self._run(np.pad(x, (step, 0))) for step in steps}
        found = []
        for channels in self.channels:
            count, step = channels.rate.as_integer_ratio()
            y, moved = now[channels.name], later[step][channels.name][count:]
            angles = np.angle((moved * y.conj()).sum(axis=0))
            if abs(moved - y * np.exp(1j * angles)).max() > 1e-11 * abs(y).max():
                return None
            found.append(channels._replace(turns=np.array([_tidy(a / (2 * np.pi * count)) for a in angles])))
        return found


def as_filters(group: Sequence[Channels], matrices: Array, merge: bool) -> list[Filtering]:
    """The outputs whose polyphase matrix this is, phase by phase; or whole, if asked and if they can be."""
    phases, found, row = matrices.shape[2], [], 0
    wide = np.hstack(list(matrices))
    for channels in group:
        count, lanes = int(channels.rate * phases), channels.width or 1
        taps = wide[row : row + count * lanes].reshape(count, lanes, -1)
        row += count * lanes
        factor, fraction = divmod(phases, count)
        if count == 1 or (merge and not fraction and _are_delayed_copies(taps, factor)):
            found.append(Filtering(channels, None, factor, taps[0]))
        else:
            found += [Filtering(channels, phase, phases, own) for phase, own in enumerate(taps)]
    return found


def _are_delayed_copies(taps: Array, factor: int) -> bool:
    length, limit = taps.shape[2], 1e-11 * abs(taps).max()
    delayed = (np.pad(taps[0], [(0, 0), (phase * factor, 0)])[:, :length] for phase in range(len(taps)))
    return all(abs(own - copy).max() <= limit for own, copy in zip(taps, delayed, strict=True))


def _tidy(turn: float) -> float:
    """The simple fraction that a measured turn stands for, so that undoing it cannot drift."""
    simple = float(Fraction(turn).limit_denominator(1 << 20))
    return simple if abs(simple - turn) < 1e-14 else turn


def _several(outputs: Any) -> tuple[Array, ...]:
    return outputs if isinstance(outputs, tuple) else (outputs,)


def _blocks(graph: Graph, path: str = "") -> Iterator[tuple[str, Block]]:
    """Each block that an output depends on, with its name."""
    wiring = graph.to_networkx()
    outputs = [name for name, kind in wiring.nodes(data="kind") if kind == "output"]
    used = {name for layer in nx.bfs_layers(wiring.reverse(copy=False), outputs) for name in layer}
    for name, item in wiring.nodes(data="block"):
        if name in used and isinstance(item, Graph):
            yield from _blocks(item, f"{path}{name}/")
        elif name in used and isinstance(item, Block):
            yield path + name, item


def _is_recursive(stream: flow.Stream) -> bool:
    try:
        stream.flush()  # only a recursive graph refuses
    except GraphError:
        return True
    return False
