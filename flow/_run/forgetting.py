"""How much of the past a piece of a signal needs, to be run apart from the rest or to start settled."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from blocks import Block, Mixer
from blocks.model import Array
from flow._check import checked
from flow._check.lower import lower
from flow._check.rates import common_clock
from flow._ir.net import Net, is_loop

if TYPE_CHECKING:
    from flow._run.stream import Stream

MOST_OVERLAP = 4
"""In chunks. Beyond it, warming every chunk up costs more than running them in turn."""
_PIECE = 1 << 20
_MOST_PROBED = 1 << 26  # values, in and out


def counts(stream: Stream, samples: int | Fraction) -> tuple[list[int], list[int]]:
    """How many samples each input and each output has had, once the first input has had `samples`."""
    time = samples / Fraction(stream.inputs[0].rate)
    ins, outs = ([math.ceil(time * port.rate) for port in ports] for ports in (stream.inputs, stream.outputs))
    return ins, outs


def overlap(stream: Stream, longest: int, tol: float | None = None) -> int | None:
    """The samples of the first input that a piece must start early by, if at most `longest` will do.

    That is the memory of a finite graph, and the time that a linear recursive one takes to forget
    to within `tol`. None means that state has to be carried from piece to piece.
    """
    if tol is not None and not 0 <= tol < 1:
        raise ValueError(f"tol must be at least 0 and below 1, not {tol!r}")
    net = checked(stream._diagram, [port.dtype.kind == "c" for port in stream.inputs])
    net.prune()
    net.labels.clear()  # some may name wires that are gone
    if any(getattr(node.item, "follows", None) is not None for node in net.nodes):
        return None  # whether an index may come next depends on the one before, which a piece lacks
    if (finite := stream.memory) is not None:
        return math.ceil(finite) if finite <= longest else None
    looped = (node for group in net.components() if is_loop(group) for node in group)
    # An oscillator in a loop can make it forget quickly at one time and slowly at another.
    if tol == 0 or any(isinstance(node.item, Mixer) for node in looped):
        return None
    if not all(node.item.linear for node in net.nodes):
        return None
    return _settling(stream, net, longest, tol or float(np.finfo(stream.outputs[0].dtype).eps))


def _settling(stream: Stream, net: Net[Block], longest: int, tol: float) -> int | None:
    """Measure it: feed noise at every phase and lane, then zeros, and sum what is still to come out.

    Poles alone would not do, as repeated poles and long delays outlast what their radius suggests.
    """
    rate = stream.inputs[0].rate
    spacing, period = common_clock(wire.rate for wire in net.wires())
    burst = max(256, -(-period // spacing[rate]))
    # A response can be silent for no longer than all the delays together, and then come back.
    delays = (n.item.history(k) / wire.rate for n in lower(net).nodes for k, wire in enumerate(n.inputs))
    silence = burst + math.ceil(sum(delays) * rate)
    probe = stream._probe()
    effort = sum(port.rate / rate * (port.width or 1) for port in (*probe.inputs, *probe.outputs))
    most = min(2 * max(longest, silence), int(_MOST_PROBED / effort))
    if 2 * silence > most:
        return None
    noise = np.random.default_rng(0)
    peaks = _feed(probe, 0, burst, noise)
    blocks: list[list[Array]] = []  # per step and output, each lane's largest magnitude
    step = max(1, min(silence // 4, int(_PIECE / effort)))
    ends, time = [0], 0
    while time < most:
        # Steps grow with time, so the answer is at most a few percent too long.
        length = max(step, min(time // 16, int(_PIECE / effort)))
        blocks.append(_feed(probe, burst + time, burst + time + length, None))
        ends.append(time := time + length)
        peaks = [np.maximum(a, b) for a, b in zip(peaks, blocks[-1], strict=True)]
        if not all(np.isfinite(peak).all() for peak in peaks):
            return None
        if time >= 2 * silence and (found := _forgotten(blocks, ends, peaks, tol)) is not None:
            return found if found <= longest else None
    return None


def _feed(probe: Stream, start: int, stop: int, noise: np.random.Generator | None) -> list[Array]:
    """Feed noise or zeros between two times, and return the largest magnitude on each output lane."""
    chunks = []
    for port, low, high in zip(probe.inputs, counts(probe, start)[0], counts(probe, stop)[0], strict=True):
        chunks.append(np.zeros((high - low, port.width) if port.width else high - low, port.dtype))
        if noise is not None:
            noise.standard_normal(out=chunks[-1].view(float))
    outputs = probe.process(*chunks)
    return [
        np.abs(y).max(axis=0, initial=0).reshape(-1)
        for y in (outputs if isinstance(outputs, tuple) else [outputs])
    ]


def _forgotten(blocks: list[list[Array]], ends: Sequence[int], peaks: list[Array], tol: float) -> int | None:
    """When the rest of the response sums to `tol` of its peak, if that is in the first half seen."""
    scales = np.maximum(np.concatenate(peaks), np.finfo(float).tiny)
    levels = np.array([(np.concatenate(block) / scales).max() for block in blocks])
    to_come = np.cumsum((levels * np.diff(ends))[::-1])[::-1]
    half, late = np.searchsorted(ends, [ends[-1] // 2, ends[-1] * 3 // 4], "right") - 1
    # A faint response that is not falling would add up over a long signal.
    if to_come[half] > tol or levels[late:].max() > max(levels[half:].max() / 2, 1e-280):
        return None
    return ends[int(np.argmax(to_come <= tol))]
