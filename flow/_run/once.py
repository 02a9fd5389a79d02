"""Run whole arrays through a stream that suits them: one that is kept from before, or else a new one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block, Delay, Gain, Quantizer
from blocks.model import Array, whole
from flow._check import checked
from flow._check.flatten import Flat
from flow._check.tapping import tapped
from flow._errors import GraphError, warn, within_memory
from flow._limits import MAX_CHANNELS, MAX_INFERRED_CHANNELS
from flow._run.alignment import Delays
from flow._run.chunks import as_array, check_count, several
from flow._run.kept import Compiled, Shelf
from flow._run.records import RecordPlan
from flow._run.stream import Stream
from flow._wire.diagram import Diagram, Part


class RunOptions(NamedTuple):
    """The keywords of `Graph.run`."""

    axis: int | None
    channels: int | None
    align: bool
    delay: Delays | None
    edges: str
    output: str | Sequence[str] | None
    optimize: bool
    workers: int


@within_memory("for the whole signal at once", "feed it to a stream in pieces")
def run_once(diagram: Diagram, shelf: Shelf, inputs: Sequence[ArrayLike], options: RunOptions) -> Any:
    """Do what `Graph.run` does. The `shelf` has the graph's kept streams."""
    axis, ports = options.axis, diagram.inputs.values()
    if len(inputs) != len(ports):
        _compiled(diagram, inputs, options)  # which says what is wrong
    arrays = [_time_first(x, port.name, axis) for x, port in zip(inputs, ports, strict=True)]
    with shelf.lend(diagram, _key(arrays, options), lambda: _compiled(diagram, arrays, options)) as loan:
        stream, plan = loan.stream, loan.plan
        further = () if stream.channels is None else _merge_channels(arrays, stream)
        if plan is None:
            stream.reset()
            outputs: Sequence[Array] = several(stream.process(*arrays))
        else:
            outputs = plan.whole(arrays)
        if len(arrays) > 1:  # the surplus of the longer inputs must not stay in a kept stream
            stream.reset()
            if plan is not None:
                plan.forget()
    if further:
        outputs = [y.reshape(*y.shape[:-1], *further) for y in outputs]
    if axis:
        outputs = [_moved(y, 0, min(max(axis, -y.ndim), y.ndim - 1)) for y in outputs]
    return outputs[0] if len(outputs) == 1 else tuple(outputs)


def _compiled(diagram: Diagram, inputs: Sequence[ArrayLike], options: RunOptions) -> Compiled:
    """Compile a stream for arrays like these, and measure whatever the options need."""
    align, delay, edges = options.align, options.delay, options.edges
    if options.output is not None:
        diagram = tapped(diagram, options.output)
    stream = stream_for(
        diagram, inputs, options.optimize, options.workers, options.channels, options.axis is not None
    )._cautioned()
    if align or delay is not None or not (isinstance(edges, str) and edges == "zero"):
        return stream, RecordPlan(stream, align, delay, edges, reuse=True)
    return stream, None


def _key(arrays: Sequence[Array], options: RunOptions) -> Hashable:
    """Return all that `_compiled` depends on besides the graph, which is not the lengths of the arrays.

    The options' types are part of it, since 1 equals True and 1.0, but may be taken differently.
    """
    values: tuple[Any, ...] = options
    if options.delay is not None or options.output is not None:
        values = tuple(map(_hashable, options))
    key = values, tuple(map(type, options)), *[(x.dtype, x.ndim, x.shape[1:]) for x in arrays]
    try:
        hash(key)
    except TypeError:  # no option should be like that, and the compile will say so
        return object()
    return key


def _hashable(option: Any) -> Any:
    """Return an option, with any sequence turned into a tuple of its items and their types."""
    items = option.tolist() if isinstance(option, np.ndarray) else option
    return tuple((item, type(item)) for item in items) if isinstance(items, list | tuple) else items


def _merge_channels(arrays: list[Array], stream: Stream) -> tuple[int, ...]:
    """Give each array one axis of channels in place of several, and return the sizes that those had."""
    further: tuple[int, ...] = ()
    for k, (x, port) in enumerate(zip(arrays, stream.inputs, strict=True)):
        own = _own_axes(port.width)
        if x.ndim > own:
            further = x.shape[own:]
            arrays[k] = x.reshape(*x.shape[:own], math.prod(further))
    return further


def stream_for(
    diagram: Diagram,
    inputs: Sequence[ArrayLike],
    optimize: bool,
    workers: int,
    stated: int | None = None,
    sure_of_time: bool = False,
) -> Stream:
    """A stream with the types, widths and channels of these arrays; `stated` is the user's `channels`."""
    names = [port.name for port in diagram.inputs.values()]
    if not names or not diagram.outputs:
        checked(diagram)  # which says what is missing
    check_count(inputs, names)
    arrays = [as_array(x, name) for x, name in zip(inputs, names, strict=True)]
    stated = None if stated is None else whole(stated, "channels", high=MAX_CHANNELS)
    diagram, channels = _adapted(diagram, arrays, stated), None
    for x, port in zip(arrays, diagram.inputs.values(), strict=True):
        if further := x.shape[_own_axes(port.width) :]:
            channels = math.prod(further)
            if further[-1] > MAX_INFERRED_CHANNELS and stated is None and not sure_of_time:
                raise ValueError(
                    f"input '{port.name}' has shape {x.shape}, which would be {channels} channels. Time is "
                    f"axis 0: transpose it or pass axis=-1, or if that is meant, pass channels={channels}"
                )
    if stated not in (None, channels or 1):
        shapes = ", ".join(str(x.shape) for x in arrays)
        raise ValueError(
            f"channels={stated}, but samples of shape {shapes} have {channels or 1} for this graph"
        )
    # Whole numbers, such as a side stream of block types, follow the precision of the signals.
    signal = next((x.real.dtype for x in arrays if x.dtype.kind in "fc"), float)
    dtypes = [x.dtype if x.dtype.kind in "fc" else signal for x in arrays]
    return Stream(diagram, dtypes, channels, optimize, workers)


def _own_axes(width: int | None) -> int:
    """Return how many axes of an input's array hold time and lanes. Any further ones hold channels."""
    return 1 if width is None else 2


def _time_first(given: ArrayLike, name: str, axis: int | None) -> Array:
    x = as_array(given, name)
    if x is not given and isinstance(given, np.ndarray) and np.ma.isMaskedArray(given):
        x = given  # the stream warns of its mask
    return _moved(x, whole(axis, f"axis, for input '{name}',", -x.ndim, x.ndim - 1), 0) if axis else x


def _moved(x: Array, source: int, destination: int) -> Array:
    """Do what `np.moveaxis` does, which takes as long as a short signal."""
    order = list(range(x.ndim))
    order.insert(destination % x.ndim, order.pop(source))
    return x.transpose(order)


def _adapted(diagram: Diagram, arrays: Sequence[Array], channels: int | None) -> Diagram:
    """Let the inputs of a bare block take axis 1 as lanes, where that is plainly what is meant."""
    widened = _widened(diagram, arrays, channels)
    if widened is diagram:
        return diagram
    first_blocks = [part.item for part in diagram.parts[: len(arrays) + 1] if isinstance(part.item, Block)]
    if channels is not None or any(block.wants_lanes for block in first_blocks):
        return widened
    lanes = {part.item.coefficient_lanes for part in diagram.parts if isinstance(part.item, Block)}
    columns = next((x.shape[1] for x in arrays if x.ndim == 2 and x.shape[1] in lanes), None)
    as_scalar = _accepted(diagram)
    plainly_channels = as_scalar and columns is None and all(x.ndim < 3 for x in arrays)
    if plainly_channels or not _accepted(widened):
        return diagram
    if as_scalar and columns is not None and _splits(as_scalar, columns):
        warn(
            f"the {columns} columns of the input are taken as lanes, one for each of the filters in "
            f"{diagram}; pass channels={columns} to give all of the filters to each column, "
            "as for stereo, or channels=1 to keep this reading"
        )
    return widened


def _widened(diagram: Diagram, arrays: Sequence[Array], channels: int | None) -> Diagram:
    """Return the diagram in which each input that may take its width from the data has that of axis 1."""
    parts, changed = list(diagram.parts), False
    for (index, port), x in zip(diagram.inputs.items(), arrays, strict=True):
        if port.adaptive and port.width is None and x.ndim > 1 and x.shape[1]:
            only_channels = math.prod(x.shape[1:]) == channels and (x.ndim == 2 or x.shape[1] > 1)
            if not only_channels:
                parts[index], changed = Part(port._replace(width=x.shape[1])), True
    return dataclasses.replace(diagram, parts=tuple(parts)) if changed else diagram


def _splits(flat: Flat, lanes: int) -> bool:
    """Whether a graph looks made to split one signal into this many, so that columns may be channels."""
    start = min(wire.rate for wire in flat.inputs.values())
    rates = [wire.rate for wire in flat.wires()]
    filters = any(
        node.item.coefficient_lanes == lanes and not isinstance(node.item, Gain | Delay | Quantizer)
        for node in flat.nodes
    )
    return filters and (min(rates) < start or (lanes == 2 and max(rates) == start))


def _accepted(diagram: Diagram) -> Flat | None:
    try:
        return checked(diagram)
    except GraphError:
        return None
