"""Start a graph at another time than zero, and find the state that constant inputs leave it in."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TypeVar

import numpy as np

from blocks import Block, Mixer, Oscillator
from blocks.model import Array, Carrier, Function, Linear, Op, Shape
from flow._check.limits import remembered
from flow._errors import GraphError
from flow._ir.lowered import Lowered
from flow._ir.net import Net
from flow._measure.probe import Runnable, fed, operations, period_of, steady, with_carriers
from flow._measure.warm_up import settling_time
from flow._wire.diagram import Diagram

Stream = TypeVar("Stream", bound=Runnable)

_COPIES_OF_STATE = 8  # that may be held at once, while it is read from one stream and written to another
_LONGEST_SHARED_PERIOD = 1 << 30  # samples


def initial_state(net: Net[Op], channels: int) -> dict[str, Array]:
    """Return the state that users' functions have at the start, where it is not zero."""
    state = {}
    for node in net.nodes:
        if isinstance(node.item, Function) and node.item.initial.any():
            wire = node.outputs[-1]
            dtype = complex if wire.shape.complex else float
            values = np.resize(node.item.initial, wire.shape.lanes).astype(dtype)
            state[wire.name] = np.tile(values.view(float), (channels, 1, 1))
    return state


def _own_carriers(stream: Runnable, net: Net[Op]) -> dict[str, int]:
    """Return the period, in samples of the first input, of each carrier that is inside a user's block."""
    carriers = {node: node.item for node in net.nodes if isinstance(node.item, Carrier)}
    mixers = {node.name for node in stream._checked().nodes if isinstance(node.item, Mixer | Oscillator)}
    periods: dict[str, int] = {}
    for node, op in carriers.items():
        if node.name not in mixers:
            period = (op.period * stream.inputs[0].rate / node.outputs[0].rate).numerator
            periods[node.name] = math.lcm(period, periods.get(node.name, 1))
    return periods


def whole_periods(stream: Runnable, net: Net[Op], samples: int) -> int:
    """Return a time of at least `samples` at which the rate changers stand as they do at time zero."""
    # A periodic matrix may take longer to repeat than the rates take to line up.
    times = {n.item.period / n.outputs[0].rate for n in net.nodes if isinstance(n.item, Linear)}
    period = math.lcm(period_of(stream), *((time * stream.inputs[0].rate).numerator for time in times))
    with_own = math.lcm(period, *_own_carriers(stream, net).values())
    period = with_own if with_own <= _LONGEST_SHARED_PERIOD else period
    return period * math.ceil(Fraction(samples, period))


def started_later(stream: Runnable, net: Net[Op], samples: int) -> Diagram:
    """Return the diagram whose carriers have their starting phase once the first input has had `samples`."""
    flat = stream._checked()
    for name, period in _own_carriers(stream, net).items():
        if samples % period:
            raise GraphError(
                f"'{name}' has a carrier of its own, which cannot be started early; wire a Mixer instead",
                [name],
            )

    def later(block: Mixer | Oscillator, rate: Fraction) -> Block:
        carrier = block.equations([Shape()])[0].op
        assert isinstance(carrier, Carrier)
        elapsed = samples * rate / stream.inputs[0].rate
        turns = np.array([float(cycles * elapsed % 1) for cycles in carrier.cycles])
        return block.replace(phase=block.phase - 2 * np.pi * (turns if block.coefficient_lanes else turns[0]))

    return with_carriers(flat, later) if samples else flat.diagram


def steady_state(
    stream: Stream, values: Sequence[Array], now: int, start: Callable[[Stream, int], None]
) -> dict[str, Array]:
    """Return the state that constant inputs would have left, once the first input has had `now` samples.

    `start(twin, samples)` makes a new stream stand at rest at that time.
    """
    net = operations(stream)
    _require_room(stream, net)
    length = settling_time(stream, values) + 1
    shift = whole_periods(stream, net, max(length - now, 0))
    twin = stream._twin(started_later(stream, net, shift))
    start(twin, now + shift - length)
    deque(fed(twin, now + shift - length, now + shift, steady(values)), maxlen=0)
    # A `Custom` block takes a state of plain zeros at time 0 for one that is yet to be set up.
    return {name: np.where(past == 0, -0.0, past) for name, past in twin._state().items()}


def _require_room(stream: Runnable, net: Lowered) -> None:
    """Refuse at once if there is not the memory to work out a state and hand it over."""
    numbers = sum(depth * wire.shape.elements for wire, depth in remembered(net).items())
    numbers *= stream.channels or 1
    try:
        np.empty(_COPIES_OF_STATE * numbers)  # it only reserves the addresses
    except MemoryError:
        raise GraphError(
            f"{stream._checked().diagram} remembers {numbers:,} numbers, and there is not the memory to "
            "settle so many; feed it the constant with process() instead"
        ) from None
