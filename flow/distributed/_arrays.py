"""From a graph and Dask arrays to the tasks that make its outputs."""

from __future__ import annotations

import bisect
import functools
import itertools
import math
import operator
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import whole
from flow._errors import warn
from flow._graph import Graph
from flow._measure.probe import counts
from flow._measure.warm_up import MOST_OVERLAP, overlap
from flow._run.chunks import Port, mask_warning, sample_shape
from flow._run.once import stream_for
from flow._run.stream import Stream
from flow.distributed import _tasks
from flow.distributed._shipping import frozen

_LONGEST_PERIOD = 1 << 20  # samples by which a task may outgrow a chunk, for the sake of even outputs


def run(
    graph: Graph | Block,
    *inputs: Any,
    axis: int = 0,
    channels: int | None = None,
    tol: float | None = None,
    optimize: bool = True,
) -> Any:
    """`graph.run(*inputs)` as lazy Dask arrays, equal to one pass for any chunking.

    The chunks of a finite graph run in parallel, each starting early by the graph's memory. So do
    those of a stable linear recursive graph, by as long as it takes to forget. Any other graph
    hands its state from chunk to chunk, and only blocks of channels run in parallel.

    Parameters
    ----------
    graph : Graph or Block
    inputs : Dask arrays
        One per input. The first one's longest chunk in time sets the size of the tasks.
    axis : int
        The axis of time, in inputs and outputs. The next holds lanes, if there are any, and all
        further ones hold channels.
    channels : int, optional
        How many channels there are, which settles whether an axis holds lanes. By default it is inferred.
    tol : float, optional
        How much of a recursive graph's past may be left out, relative to the output's level for
        white input. The default is rounding level; 0 always carries the state.
    optimize : bool
        False runs every block as drawn.

    Returns
    -------
    Dask array, or a tuple of them for several outputs
    """
    try:
        import dask.array as da
    except ImportError:
        raise ImportError("flow.distributed needs Dask; pip install 'bandflow[dask]'") from None

    arrays = [da.asanyarray(x) for x in inputs]
    for x in arrays:
        if not x.ndim or any(map(math.isnan, x.shape)):
            raise ValueError(
                f"an input needs a time axis and known sizes, not shape {x.shape}; see compute_chunk_sizes"
            )
    arrays = [_moved(x, whole(axis, "axis", -x.ndim, x.ndim - 1), 0) for x in arrays]
    stand_ins = [np.broadcast_to(np.zeros((), x.dtype), x.shape) for x in arrays]  # they take no memory
    # Many channels suggest an array that lies the wrong way round only if they outnumber the samples.
    sure_of_time = axis != 0 or all(x.shape[0] >= x.shape[-1] for x in arrays)
    stream = stream_for(Graph.of(graph)._diagram, stand_ins, optimize, 1, channels, sure_of_time)._cautioned()
    further = _channel_axes(stream, arrays)
    for x, port in zip(arrays, stream.inputs, strict=True):
        if np.ma.isMaskedArray(x._meta):
            warn(mask_warning(port.name).replace("x.filled(", "da.ma.filled(x, "))
    early = overlap(stream, MOST_OVERLAP * max(arrays[0].chunks[0]), tol)
    if not further or len(arrays[0].chunks[-1]) == 1:
        outputs = _outputs(stream, arrays, early, further)
    else:
        edges = sorted({0, *itertools.accumulate(arrays[0].chunks[-1])})
        streams: dict[int, Stream] = {}
        groups = []
        for low, high in itertools.pairwise(edges):
            some = (*further[:-1], high - low)
            if (count := math.prod(some)) not in streams:
                streams[count] = Stream(stream._diagram, [p.dtype for p in stream.inputs], count, optimize, 1)
            groups.append(_outputs(streams[count], [x[..., low:high] for x in arrays], early, some))
        outputs = [da.concatenate(parts, axis=parts[0].ndim - 1) for parts in zip(*groups, strict=True)]
    outputs = [_moved(y, 0, min(max(axis, -y.ndim), y.ndim - 1)) for y in outputs]
    return outputs[0] if len(outputs) == 1 else tuple(outputs)


def _moved(x: Any, source: int, destination: int) -> Any:
    """`moveaxis`, which Dask lacks under `array.query-planning`."""
    order = [k for k in range(x.ndim) if k != source % x.ndim]
    order.insert(destination % x.ndim, source % x.ndim)
    return x if order == sorted(order) else x.transpose(order)


def _channel_axes(stream: Stream, arrays: Sequence[Any]) -> tuple[int, ...]:
    """The sizes of the axes that hold channels. A wrong shape is refused now, and not on a worker."""
    shapes = [x.shape[1 + (port.width is not None) :] for x, port in zip(arrays, stream.inputs, strict=True)]
    if len(set(shapes)) > 1:
        shown = ", ".join(f"'{port.name}' {shape}" for port, shape in zip(stream.inputs, shapes, strict=True))
        raise ValueError(f"the inputs must have the same channels, but those axes have the shapes {shown}")
    further: tuple[int, ...] = shapes[0]
    last = [math.prod(further)] if further else []
    stream.process(*(np.zeros((0, *x.shape[1 : x.ndim - len(further)], *last), x.dtype) for x in arrays))
    return further


def _outputs(stream: Stream, arrays: Sequence[Any], early: int | None, further: tuple[int, ...]) -> list[Any]:
    """One task per stretch of the first input: `early` samples early, or else each after the last."""
    arrays = [x.rechunk(dict.fromkeys(range(1, x.ndim), -1)) if x.ndim > 1 else x for x in arrays]
    inputs = [_Input(x, port, stream.channels) for x, port in zip(arrays, stream.inputs, strict=True)]
    first = stream.inputs[0].rate
    end = min(len(x) * first / port.rate for x, port in zip(arrays, stream.inputs, strict=True))
    cuts = [*range(0, max(1, math.ceil(end)), _even_step(stream, max(arrays[0].chunks[0]))), end]
    name = f"bandflow-{uuid.uuid4().hex}"
    before: Any = f"graph-{name}"
    tasks: dict[Any, Any] = {before: frozen(stream)}
    for k, (start, stop) in enumerate(itertools.pairwise(cuts)):
        begin = max(0, start - (early or 0))
        spans = zip(inputs, counts(stream, begin)[0], counts(stream, stop)[0], strict=True)
        pieces = [each.pieces(low, high) for each, low, high in spans]
        if early is not None:
            tasks[name, k] = _tasks.apart, before, begin, start, pieces
        else:
            tasks[name, k] = _tasks.onwards, before, pieces
            before = f"state-{name}", k
            tasks[before] = operator.getitem, (name, k), -1
    collect = _Collector(name, tasks, arrays)
    sizes = np.diff([counts(stream, cut)[1] for cut in cuts], axis=0)
    outputs = []
    for j, port in enumerate(stream.outputs):
        frame = (*sample_shape(port, None), *further)
        kept = np.flatnonzero(sizes[:, j]).tolist() or [0]
        take = functools.partial(_tasks.output, place=j, frame=frame)
        chunks = (tuple(sizes[kept, j].tolist()), *((size,) for size in frame))
        outputs.append(
            collect.array(f"output{j}-{name}", [(take, (name, k)) for k in kept], chunks, port.dtype)
        )
    return outputs


def _even_step(stream: Stream, chunk: int) -> int:
    """About `chunk` samples of the first input, in whole periods so that each output gets even chunks."""
    period = math.lcm(*((port.rate / stream.inputs[0].rate).denominator for port in stream.outputs))
    return max(1, round(chunk / period)) * period if period <= max(chunk, _LONGEST_PERIOD) else max(1, chunk)


class _Input:
    """A Dask array that is in blocks only along time, as the input `port` of a stream."""

    def __init__(self, x: Any, port: Port, channels: int | None) -> None:
        from dask.core import flatten

        self._keys, self._edges = [*flatten(x.__dask_keys__())], [0, *itertools.accumulate(x.chunks[0])]
        name = None if np.ma.isMaskedArray(x._meta) else port.name  # `run` has warned of what it could see
        self._cut = functools.partial(_tasks.piece, frame=sample_shape(port, channels), name=name)

    def pieces(self, low: int, high: int) -> list[Any]:
        """Tasks for samples `low` to `high`, one per block that holds some; an empty one if none does."""
        edges = self._edges
        first = min(bisect.bisect_right(edges, low), len(edges) - 1) - 1
        blocks = range(first, max(bisect.bisect_left(edges, high), first + 1))
        return [(self._cut, self._keys[k], max(low - edges[k], 0), high - edges[k]) for k in blocks]


class _Collector:
    """Makes Dask arrays of the results of `tasks`, which read the `inputs`, in either of Dask's designs."""

    def __init__(self, name: str, tasks: dict[Any, Any], inputs: Sequence[Any]) -> None:
        from dask.highlevelgraph import HighLevelGraph

        self._name, self._planned = name, hasattr(inputs[0], "expr")
        self._graph: Any = dict(tasks)
        if self._planned:
            for x in inputs:
                self._graph.update(x.__dask_graph__())
        else:
            self._graph = HighLevelGraph.from_collections(name, tasks, dependencies=inputs)

    def array(self, name: str, blocks: list[Any], chunks: tuple[Any, ...], dtype: np.dtype[Any]) -> Any:
        """The array whose blocks along time these tasks give."""
        import dask.array as da
        from dask.highlevelgraph import HighLevelGraph

        shared, meta = self._graph, np.empty((0,) * len(chunks), dtype)
        layer = {(name, k, *[0] * (len(chunks) - 1)): task for k, task in enumerate(blocks)}
        if self._planned:
            # Such an array has no public constructor from tasks. This is the one that `persist` uses.
            from_graph, _ = da.zeros(1).__dask_postpersist__()
            return from_graph(shared | layer, meta, chunks, list(layer), name)
        graph = HighLevelGraph({**shared.layers, name: layer}, {**shared.dependencies, name: {self._name}})
        return da.Array(graph, name, chunks, meta=meta)
