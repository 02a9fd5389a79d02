"""The state that a graph has after a long time on constant inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np

from blocks import Block, Mixer, Oscillator
from blocks.model import Array, Carrier, Function, Shape
from flow._check.flatten import flatten
from flow._errors import GraphError
from flow._run.chunks import sample_shape, several
from flow._run.forgetting import counts, overlap
from flow._run.state import State
from flow._wire.diagram import Diagram
from flow._wire.edit import replaced_at

if TYPE_CHECKING:
    from flow._run.stream import Stream

_LONGEST = 1 << 24  # samples
_PIECE = 1 << 16


def period_of(stream: Stream) -> int:
    """The samples of the first input after which all rates line up again."""
    return stream._engine.program.period // stream._engine.spacings[0]


def keeps_state(stream: Stream) -> bool:
    """Whether a block has a state of its own, which is set up at time 0."""
    nodes = stream._tuning.flat.nodes
    return any(
        isinstance(e.op, Function) for n in nodes if not n.item.linear for e in n.item.equations(n.reads)
    )


def with_carriers(stream: Stream, change: Callable[[Mixer | Oscillator, Fraction], Block]) -> Diagram:
    """The diagram with each mixer and oscillator changed, given its rate over that of the first input."""
    diagram = stream._diagram
    for address, node in flatten(diagram).node_at.items():
        if isinstance(node.item, Mixer | Oscillator):
            rate = stream._tuning.flat.node_at[address].outputs[0].rate / stream.inputs[0].rate
            diagram = replaced_at(diagram, {address: change(node.item, rate)})
    return diagram


def started_later(stream: Stream, samples: int) -> Stream:
    """A new stream whose carriers have their starting phase once the first input has had `samples`."""

    def later(block: Mixer | Oscillator, rate: Fraction) -> Block:
        ((op, *_),) = block.equations([Shape()])
        assert isinstance(op, Carrier)
        turns = np.array([float(cycles * samples * rate % 1) for cycles in op.cycles])
        return block.replace(phase=block.phase - 2 * np.pi * (turns if block.coefficient_lanes else turns[0]))

    return stream._twin(with_carriers(stream, later))


def _feed(stream: Stream, values: Sequence[Array], start: int, stop: int) -> bool:
    """Feed constants between two times, and say whether every output stood still."""
    first, still = dict[int, Array](), True
    for low in range(start, stop, _PIECE):
        ends = zip(values, counts(stream, low)[0], counts(stream, min(low + _PIECE, stop))[0], strict=True)
        result = stream.process(*(np.broadcast_to(value, (b - a, *value.shape)) for value, a, b in ends))
        for k, y in enumerate(several(result)):
            still = still and (not len(y) or bool((y == first.setdefault(k, y[0])).all()))
    return still


def settling_time(stream: Stream, values: Sequence[Array]) -> int:
    """The samples of the first input after which its start no longer matters, with inputs near `values`."""
    if stream.memory is not None:
        return math.ceil(stream.memory)
    if all(node.item.linear for node in stream._tuning.flat.nodes):
        found = overlap(stream, _LONGEST)
    else:
        found = _until_still(stream, values)
    if found is None:
        raise GraphError(
            f"{stream._diagram} does not settle on a constant input within {_LONGEST:,} samples: it is "
            "unstable, oscillates, or has a pole on or very near the unit circle; start it from zero state"
        )
    return found


def _until_still(stream: Stream, values: Sequence[Array]) -> int | None:
    """Run for twice as long, until that leaves the same state.

    Failing that, it will do if the outputs stand still from early on, as a wrapping CIC's do.
    """
    twin, program, period = stream._twin(), stream._engine.program, period_of(stream)
    delays = sum(depth * program.spacing[wire.rate] for wire, depth in program.state.values())
    time, before, moved = 0, State(), 0
    stop, eps = (
        period * -(-max(delays // stream._engine.spacings[0], 256) // period),
        np.finfo(program.real).eps,
    )
    while stop <= _LONGEST:
        moved = moved if _feed(twin, values, time, stop) else stop
        state = twin._engine.state()
        sizes = {name: np.abs(past).max() for name, past in state.items()}
        floor = 64 * eps * max(sizes.values(), default=0)
        if before and all(
            np.abs(state[k] - before[k]).max() <= eps**0.6 * sizes[k] + floor for k in program.state
        ):
            return stop
        time, stop, before = stop, 2 * stop, state
    return moved if 64 * moved <= time else None


def settled(stream: Stream, values: Sequence[Array]) -> State:
    """The state that constant inputs would have left, at the time where the stream stands."""
    values = [
        np.broadcast_to(v, sample_shape(p, stream.channels))
        for v, p in zip(values, stream.inputs, strict=True)
    ]
    now, period = -(-stream._ticks // stream._engine.spacings[0]), period_of(stream)
    length = settling_time(stream, values) + 1
    stop = now % period + period * -(-length // period)
    twin, start = started_later(stream, stop - now), 0 if keeps_state(stream) else stop - length
    twin._seek(start)
    _feed(twin, values, start, stop)
    # A `Custom` block takes a state of plain zeros at time 0 for one that is yet to be set up.
    return {name: np.where(past == 0, -0.0, past) for name, past in twin._engine.state().items()}
