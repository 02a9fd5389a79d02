"""Wiring a synthesis graph from the inverse that was found."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks import (
    FIR,
    CommutatorOut,
    Decimator,
    Delay,
    Interpolator,
    Join,
    LaneSum,
    Matrix,
    Mixer,
    PolynomialMatrix,
    Real,
    Summer,
)
from blocks.model import Array
from flow import Graph, Signal
from graphs._derive.analysis import Analysis, Channels
from graphs._derive.iir import Recursion
from graphs._derive.least_squares import Filters

_MOST_TAPS_DRAWN = 1 << 15
"""Beyond this many, a bank of filters is always wired in polyphase form."""

_MOST_ZEROS = 32
"""More zeros than this at the start of a filter are wired as a delay."""


class Branch(NamedTuple):
    """↑factor, then taps[:, lane] on each lane. A `phase` picks samples first, as in a `Filtering`."""

    channels: Channels
    phase: int | None
    factor: int
    taps: Array


def branches(analysis: Analysis, filters: Filters) -> tuple[list[Branch], int]:
    """One filter per channel where that will do, else one per phase of it; and the least delay."""
    floor, found, row = 2e-15 * np.abs(filters.taps).max(axis=0), [], 0
    clean = np.where(np.abs(filters.taps) > floor, filters.taps, 0)
    for channels in analysis.channels:
        lanes, count = channels.width or 1, analysis.per_frame(channels)
        phases = [clean[:, row + j * lanes : row + (j + 1) * lanes] for j in range(count)]
        row += count * lanes
        factor, fraction = divmod(analysis.phases, count)
        if not fraction and (merged := _common_filter(phases, factor)) is not None:
            found.append(Branch(channels, None, factor, merged))
        else:
            found += [Branch(channels, j, analysis.phases, taps) for j, taps in enumerate(phases)]
    spans = [(branch, np.flatnonzero(branch.taps.any(axis=1))) for branch in found if branch.taps.any()]
    idle = min(filters.delay, *(int(used[0]) for _, used in spans))
    return [
        branch._replace(taps=branch.taps[idle : used[-1] + 1]) for branch, used in spans
    ], filters.delay - idle


def _common_filter(phases: Sequence[Array], factor: int) -> Array | None:
    """The filter that each phase applies, if they agree; phase j is j·factor samples old when used."""
    last = len(phases) - 1
    shifted = [np.pad(taps, [(j * factor, (last - j) * factor), (0, 0)]) for j, taps in enumerate(phases)]
    limit = 1e-12 * np.abs(shifted[0]).max()
    if any(np.abs(taps - shifted[0]).max() > limit for taps in shifted[1:]):
        return None
    return np.where(np.all([taps != 0 for taps in shifted], axis=0), shifted[0], 0)


def fir_graph(
    ports: Sequence[Channels],
    parts: Sequence[Branch],
    wait: int,
    real: bool,
    name: str,
    polyphase: bool = False,
) -> Graph:
    """↑R, filter and add, then `wait` more samples of delay. If `real`, it takes real parts.

    In `polyphase` form the filters run at the channels' rate, and a commutator takes the place of ↑R.
    """
    graph, inputs = _start(ports, name)
    outputs = []
    for channels, phase, factor, taps in parts:
        x, taps = inputs[channels.name], taps if np.any(taps.imag) else taps.real
        x = x if phase is None else _phase(x, int(channels.rate * factor), phase)
        if (idle := int(np.argmax(taps.any(axis=1))) // factor) * factor > _MOST_ZEROS:
            x, taps = x >> Delay(idle), taps[idle * factor :]
        if factor > 1 and (polyphase or taps.size > _MOST_TAPS_DRAWN):
            x = x >> PolynomialMatrix(_components(taps, factor), name="R(z)")
            outputs.append((x >> Real() if real else x) >> CommutatorOut(factor))
            continue
        x = x >> Interpolator(factor) if factor > 1 else x
        x = x >> FIR(taps[:, 0]) if channels.width is None else x >> FIR(taps.T) >> LaneSum()
        outputs.append(x >> Real() if real else x)
    return _finish(graph, outputs[0] if len(outputs) == 1 else outputs >> Summer("+" * len(outputs)), wait)


def _components(taps: Array, factor: int) -> Array:
    """The type II polyphase matrix R(z) of filters that are the columns of `taps`."""
    padded = np.pad(taps, [(0, -len(taps) % factor), (0, 0)])
    return padded.reshape(-1, factor, taps.shape[1])[:, ::-1]


def iir_graph(analysis: Analysis, inverse: Recursion, wait: int, real: bool, name: str) -> Graph:
    """The frame recursion and a commutator, then `wait` more samples of delay."""
    graph, inputs = _start(analysis.channels, name)
    counts = {channels.name: analysis.per_frame(channels) for channels in analysis.channels}
    rows = [_phase(inputs[port], count, phase) for port, count in counts.items() for phase in range(count)]
    mixed = (rows[0] if len(rows) == 1 else rows >> Join(len(rows))) >> PolynomialMatrix(inverse.forward)
    mixed = mixed >> Real() if real else mixed
    back = graph.feedback()
    if inverse.observer is None:
        frame = mixed - (back >> Delay(1) >> PolynomialMatrix(inverse.past))
        back.close(frame)
    else:
        state = (mixed >> Matrix(inverse.observer[1])) + (back >> Delay(1) >> Matrix(inverse.observer[0]))
        back.close(state)
        frame = state[: analysis.phases]
    return _finish(graph, frame >> CommutatorOut(analysis.phases), wait)


def gives_back(real: bool) -> str:
    """The step that says which inputs a synthesis is for."""
    return f"it gives back {'real input only' if real else 'real or complex input'}"


def _start(ports: Sequence[Channels], name: str) -> tuple[Graph, dict[str, Signal]]:
    """The graph and its inputs, brought back from baseband if they were mixed down."""
    graph, inputs = Graph(name), {}
    for port, width, rate, turns in ports:
        inputs[port] = graph.input(port, width=width, rate=rate)
        if turns is not None and turns.any():
            inputs[port] = inputs[port] >> Mixer(-turns if width else -turns[0])
    return graph, inputs


def _phase(x: Signal, count: int, phase: int) -> Signal:
    x = x >> Delay(phase) if phase else x
    return x >> Decimator(count) if count > 1 else x


def _finish(graph: Graph, y: Signal, wait: int) -> Graph:
    graph.output("y", y >> Delay(wait) if wait else y)
    return graph
