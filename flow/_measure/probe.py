"""What a measurement is given to run, and how it keeps the inputs and outputs of that in step."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import Any, Protocol, Self

import numpy as np

from blocks import Block, Mixer, Oscillator
from blocks.model import Array
from flow._check.flatten import Flat
from flow._check.lower import lower
from flow._ir.lowered import Lowered
from flow._wire.diagram import Diagram
from flow._wire.edit import replaced_at

_NUMBERS_AT_ONCE = 1 << 19  # over all inputs and outputs


class PortLike(Protocol):
    @property
    def rate(self) -> Fraction: ...
    @property
    def width(self) -> int | None: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...


class Runnable(Protocol):
    """The part of a `Stream` that measurements use. They run new ones, and leave the given one as it is."""

    @property
    def inputs(self) -> Sequence[PortLike]: ...
    @property
    def outputs(self) -> Sequence[PortLike]: ...
    @property
    def channels(self) -> int | None: ...
    @property
    def memory(self) -> Fraction | None: ...
    def process(self, *chunks: Any) -> Any: ...
    def reset(self) -> None: ...
    def _checked(self) -> Flat: ...
    def _state(self) -> dict[str, Array]: ...
    def _twin(self, diagram: Diagram | None = None) -> Self: ...
    def _probe(self, diagram: Diagram | None = None) -> Self: ...


def operations(stream: Runnable) -> Lowered:
    """Return the operations that a stream's outputs need, as they were drawn."""
    net = lower(stream._checked())
    net.prune()
    return net


def period_of(stream: Runnable) -> int:
    """Return the number of samples of the first input after which all rates line up again."""
    rates = {wire.rate for wire in stream._checked().wires()}
    return math.lcm(*((rate / stream.inputs[0].rate).denominator for rate in rates))


def counts(stream: Runnable, samples: int | Fraction) -> tuple[list[int], list[int]]:
    """Return how many samples each input and each output has had, once the first input has had `samples`."""
    time = samples / Fraction(stream.inputs[0].rate)
    ins, outs = ([math.ceil(time * port.rate) for port in ports] for ports in (stream.inputs, stream.outputs))
    return ins, outs


def effort(stream: Runnable) -> float:
    """Return how many numbers go in and out of one channel for each sample of the first input."""
    ports = (*stream.inputs, *stream.outputs)
    return float(sum(port.rate * (port.width or 1) for port in ports) / stream.inputs[0].rate)


def pieces(stream: Runnable, start: int, stop: int) -> Iterator[list[range]]:
    """Cut the time between two samples of the first input into pieces that are small enough to hold.

    Yield the indices of each input's samples in each piece.
    """
    step = max(int(_NUMBERS_AT_ONCE / effort(stream) / (stream.channels or 1)), 1)
    for low in range(start, stop, step):
        ends = zip(counts(stream, low)[0], counts(stream, min(low + step, stop))[0], strict=True)
        yield [range(first, last) for first, last in ends]


def fed(stream: Runnable, start: int, stop: int, make: Callable[[int, int], Array]) -> Iterator[list[Array]]:
    """Feed `make(input, count)` between two times, and yield the outputs as (samples, numbers) in pieces."""
    for piece in pieces(stream, start, stop):
        result = stream.process(*(make(k, len(indices)) for k, indices in enumerate(piece)))
        outputs = result if isinstance(result, tuple) else (result,)
        yield [y.reshape(len(y), math.prod(y.shape[1:])) for y in outputs]


def steady(values: Sequence[Array]) -> Callable[[int, int], Array]:
    """Return the `make` for `fed` that holds each input at one sample."""
    return lambda k, count: np.broadcast_to(values[k], (count, *values[k].shape))


def silence(stream: Runnable) -> list[Array]:
    """Return one sample of zeros for each input."""
    sizes = [[size for size in (port.width, stream.channels) if size] for port in stream.inputs]
    return [np.zeros(size, port.dtype) for size, port in zip(sizes, stream.inputs, strict=True)]


def with_carriers(flat: Flat, change: Callable[[Mixer | Oscillator, Fraction], Block]) -> Diagram:
    """Return the diagram with each mixer and oscillator changed, given its rate. With none it is the same."""
    changes = {
        address: change(node.item, node.outputs[0].rate)
        for address, node in flat.node_at.items()
        if isinstance(node.item, Mixer | Oscillator)
    }
    return replaced_at(flat.diagram, changes) if changes else flat.diagram


def carriers_stopped(stream: Runnable) -> Diagram:
    """Return the diagram in which every mixer and oscillator stays at its starting phase."""
    return with_carriers(stream._checked(), lambda block, _: block.replace(frequency=0 * block.frequency))
