"""Samples for the self-test, and what the stream makes of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from blocks.model import Array, Rounding
from flow._backend.c.integers import indexed
from flow._backend.c.interface import Interface
from flow._ir.lowered import Lowered
from flow._ir.net import Wire

Run = Callable[..., Any]
"""Gives the output of the graph, or a tuple of them, for an array at each input."""

_FEWEST, _MOST_NUMBERS = 400, 1 << 17
_LONGEST_WORD = 44  # bits; the stream takes its input as doubles, in any full scale


def _noise(rng: np.random.Generator, wire: Wire, samples: int, step: Array | None) -> Array:
    """Rows of real numbers. They are quiet at first, and then loud enough to make words overflow."""
    if tables := indexed(wire):
        rows = min(len(table.rows) for table in tables)
        allowed, walk = np.all([table.follows[:rows, :rows] for table in tables], axis=0), [0]
        while len(walk) < samples:
            walk.append(rng.choice(np.flatnonzero(allowed[walk[-1]])) if allowed[walk[-1]].any() else 0)
        return np.outer(walk, np.eye(1, wire.shape.elements))
    words = [node.item for node in wire.readers if isinstance(node.item, Rounding)]
    level = min((float(word.full_scale.min()) for word in words), default=1.0)
    if step is not None:
        level = 2.0 ** (min(min((word.bits.min() for word in words), default=1), _LONGEST_WORD) - 1)
    loudness = np.where(np.arange(samples) < samples // 2, 1 / 16, 1)[:, None]
    values = rng.uniform(-level, level, (samples, wire.shape.elements)) * loudness
    return values if step is None else np.floor(values)


def _per_number(step: Array | None, wire: Wire) -> Array:
    return np.repeat(np.broadcast_to(1.0 if step is None else step, wire.shape.lanes), 1 + wire.shape.complex)


def vectors_for(
    run: Run, net: Lowered, interface: Interface, memory: int | None
) -> tuple[int, list[Array], list[Array]]:
    """How many samples the first input has, and the numbers at every input and output."""
    base, ports = interface.module.clock.base, (*interface.inputs, *interface.outputs)
    slowest = min(port.wire.rate for port in ports) / base
    flow = sum(port.wire.rate / base * port.wire.shape.elements for port in ports)
    samples = max(
        1, min(max(_FEWEST, 2 * (memory or 0), math.ceil(32 / slowest)), _MOST_NUMBERS // Fraction(flow))
    )
    rng, real = np.random.default_rng(0), np.float32 if interface.kind == "float" else np.float64
    inputs, chunks = [], []
    for port, wire in zip(interface.inputs, net.inputs.values(), strict=True):
        numbers = _noise(rng, wire, math.ceil(samples * wire.rate / base), port.step).astype(real)
        inputs.append(numbers.ravel())
        values = (numbers * _per_number(port.step, wire)).astype(real)
        values = values.view(np.result_type(real, np.complex64)) if wire.shape.complex else values
        chunks.append(values if wire.shape.width else values[:, 0])
    results = run(*chunks)
    outputs = []
    for port, y in zip(interface.outputs, results if isinstance(results, tuple) else [results], strict=True):
        numbers = np.ascontiguousarray(y).view(real).reshape(len(y), -1)
        if port.step is not None:
            top = 2.0 ** (63 if interface.kind == "int64_t" else 31)
            numbers = np.rint(numbers / _per_number(port.step, port.wire)).clip(
                -top, np.floor(np.nextafter(top, 0))
            )
        outputs.append(numbers.ravel())
    return samples, inputs, outputs
