"""Samples for the self-test, and what the stream makes of them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Rounding
from flow._backend.c.interface import Interface, Port
from flow._backend.c.module import parts_of
from flow._backend.c.text import BYTES
from flow._ir.lowered import Lowered
from flow._ir.net import Wire
from flow._measure.side_streams import index_inputs

Run = Callable[..., Any]
"""Gives the output of the graph, or a tuple of them, for an array at each input."""

_FEWEST_SAMPLES = 400  # of the first input
_FEWEST_AT_ANY_PORT = 32
_MOST_NUMBERS = 1 << 17  # at all ports together
_LONGEST_WORD = 44  # bits; the stream takes its input as doubles, in any full scale
_QUIET = 1 / 16


class KnownSamples(NamedTuple):
    """The numbers at every port, as flat arrays, for so many `samples` of the first input."""

    samples: int
    inputs: list[Array]
    outputs: list[Array]


def known_samples(run: Run, drawn: Lowered, interface: Interface, memory: int | None) -> KnownSamples:
    """Make up inputs for the `drawn` net, whose `memory` is in input samples, and `run` it on them."""
    base, count, indices = interface.module.clock.base, _count(interface, memory), index_inputs(drawn)
    rng, real = np.random.default_rng(0), np.float32 if interface.kind == "float" else np.float64
    inputs, chunks = [], []
    for port in interface.inputs:
        wire = drawn.inputs[port.name]
        samples = math.ceil(count * wire.rate / base)
        if port.name in indices:
            numbers = _indices(rng, indices[port.name], samples, port)
        else:
            numbers = _noise(rng, wire, samples, in_steps=port.step is not None)
        inputs.append(numbers.astype(real).ravel())
        values = (numbers.astype(real) * _steps(port)).astype(real)
        if wire.shape.complex:
            values = values.view(np.result_type(real, np.complex64))
        chunks.append(values if wire.shape.width else values[:, 0])
    results = run(*chunks)
    outputs = []
    for port, y in zip(interface.outputs, results if isinstance(results, tuple) else [results], strict=True):
        numbers = np.ascontiguousarray(y).view(real).reshape(len(y), -1)
        if port.step is not None:
            limit = 2.0 ** (8 * BYTES[interface.kind] - 1)
            numbers = np.rint(numbers / _steps(port)).clip(-limit, np.floor(np.nextafter(limit, 0)))
        outputs.append(numbers.ravel())
    return KnownSamples(count, inputs, outputs)


def _count(interface: Interface, memory: int | None) -> int:
    """Enough samples to fill every delay and to reach every port, as far as there is room for them."""
    ports, base = (*interface.inputs, *interface.outputs), interface.module.clock.base
    slowest = min(port.wire.rate for port in ports) / base
    wanted = max(_FEWEST_SAMPLES, 2 * (memory or 0), math.ceil(_FEWEST_AT_ANY_PORT / slowest))
    numbers_per_sample = sum(port.wire.rate / base * port.wire.shape.elements for port in ports)
    return max(1, min(wanted, math.floor(_MOST_NUMBERS / numbers_per_sample)))


def _steps(port: Port) -> Array:
    """What 1 stands for in each number of a sample."""
    shape = port.wire.shape
    return np.repeat(np.broadcast_to(1.0 if port.step is None else port.step, shape.lanes), parts_of(shape))


def _indices(rng: np.random.Generator, follows: Array, samples: int, port: Port) -> Array:
    """Rows of real numbers that give a random sequence of indices, each of which may follow the last."""
    walk = [int(follows.any(axis=1).argmax())]
    while len(walk) < samples:
        allowed = np.flatnonzero(follows[walk[-1]])
        walk.append(rng.choice(allowed) if len(allowed) else walk[0])
    rows = np.zeros((samples, port.wire.shape.elements))
    rows[:, :: parts_of(port.wire.shape)] = np.array(walk)[:, None]
    return np.rint(rows / _steps(port))


def _noise(rng: np.random.Generator, wire: Wire, samples: int, in_steps: bool) -> Array:
    """Rows of real numbers. They are quiet at first, and then loud enough to make words overflow."""
    words = [node.item for node in wire.readers if isinstance(node.item, Rounding)]
    if in_steps:
        bits = min((word.bits.min() for word in words), default=1)
        level = 2.0 ** (min(bits, _LONGEST_WORD) - 1)
    else:
        level = min((float(word.full_scale.min()) for word in words), default=1.0)
    values = rng.uniform(-level, level, (samples, wire.shape.elements))
    values[: samples // 2] *= _QUIET
    return np.floor(values) if in_steps else values
