"""`bandflow run`."""

from __future__ import annotations

import contextlib
import itertools
import re
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bandflow import _pump
from bandflow._cluster import on_cluster
from bandflow._console import Result
from bandflow._options import Reading, Writing
from bandflow._recordings import Outputs, Source, open_source
from blocks import Mixer, Oscillator
from flow import Graph, Stream
from flow._check.flatten import flatten
from flow.distributed._plan import memory, overlap


def run(
    graph: Graph,
    inputs: Sequence[str],
    outputs: Sequence[str],
    reading: Reading,
    writing: Writing,
    *,
    flush: bool = False,
    tail: int = 0,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Stream one recording per input through the graph, into one file per output."""
    if inputs.count("-") > 1 or outputs.count("-") > 1:
        raise ValueError("only one input and one output can be a pipe")
    names = _output_names(graph, outputs)
    with contextlib.ExitStack() as stack:
        sources = [
            open_source(name, stack, reading.format, reading.rate, reading.channels) for name in inputs
        ]
        stream = _pump.compile_for(graph, sources, reading.precision)
        if flush and not tail:
            tail = _tail(stream)
        first = sources[0].layout
        files = stack.enter_context(Outputs(sources, force=writing.force, strict=writing.strict))
        files.notes += _rate_notes(stream, sources)
        # Only a plain complex signal that nothing has mixed is still tuned where the input was.
        mixed = any(isinstance(node.item, Mixer | Oscillator) for node in flatten(graph._diagram).nodes)
        for name, port, layout in zip(
            names, stream.outputs, _pump.output_layouts(stream, first, tail), strict=True
        ):
            tuned = layout.complex and port.width is None and len(names) == 1 and not mixed
            inherited = first.encoding if (first.encoding or "").isupper() else None  # audio keeps its depth
            layout = replace(layout, encoding=inherited, frequency=first.frequency if tuned else None)
            sink = files.open(name, layout, writing.format, writing.encoding)
            if sink.layout.rate != layout.rate:
                files.notes.append(
                    f"{sink.name} runs at {float(layout.rate or 0):.10g} Hz, but its header can only say "
                    f"{sink.layout.rate} Hz; SigMF keeps the exact rate"
                )
        started = time.perf_counter()
        results = _results(stream, sources, tail, workers, scheduler, files.notes)
        for result in stack.enter_context(contextlib.closing(results)):
            for sink, samples in zip(files.sinks, result, strict=True):
                sink.write(samples)
    read, written = [*map(_pump.describe, sources)], [*map(_pump.describe, files.sinks)]
    data = {"inputs": [data for data, _ in read], "outputs": [data for data, _ in written]}
    lines = [f"read  {line}" for _, line in read] + [f"wrote {line}" for _, line in written]
    lines += [f"replaced the earlier {name}" for name in files.replaced]
    return Result(
        data | {"replaced": files.replaced, "seconds": time.perf_counter() - started}, lines, files.warnings
    )


def _results(
    stream: Stream,
    sources: Sequence[Source],
    tail: int,
    workers: int | None,
    scheduler: str | None,
    notes: list[str],
) -> Generator[_pump.Chunks, None, None]:
    """The outputs, chunk by chunk, computed here or on Dask workers."""
    if workers or scheduler:
        frames = _pump.chunk_frames(stream, 2)
        if (early := overlap(stream, 2 * frames)) is not None:
            chunks = _pump.read_chunks(stream, sources, max(frames, 2 * early), "Running", tail)
            yield from on_cluster(stream, chunks, early, workers, scheduler)
            return
        notes.append("each chunk of this graph needs the state from the last, so it ran here and not on Dask")
    frames, first = _pump.chunk_frames(stream), sources[0].layout
    if first.frames is None:  # a pipe may be live, so wait for no more than about a tenth of a second
        frames = min(frames, max(4096, int((first.rate or 320_000) / 10)))
    for chunk in _pump.read_chunks(stream, sources, frames, "Running", tail):
        yield _pump.several(stream.process(*chunk))


def _tail(stream: Stream) -> int:
    """As many frames of silence as `Stream.flush` would feed."""
    if (frames := memory(stream)) is None:
        raise ValueError(
            "the graph is recursive, so its response never ends; give --tail FRAMES in place of --flush"
        )
    return int(frames)


def _output_names(graph: Graph, outputs: Sequence[str]) -> list[str]:
    """One file per output. From one name, "out.npy" gives "out.low.npy", "out.high.npy", ..."""
    if len(outputs) == len(graph.outputs):
        return list(outputs)
    if len(outputs) > 1 or outputs[0] == "-":
        raise ValueError(
            f"{graph!r} has {len(graph.outputs)} output(s); give -o for each, or one file name for all"
        )
    path = Path(outputs[0])
    return [str(path.with_stem(path.stem + "." + re.sub(r"[^\w.-]", "_", name))) for name in graph.outputs]


def _rate_notes(stream: Stream, sources: Sequence[Source]) -> Iterator[str]:
    for (a, p), (b, q) in itertools.pairwise(zip(sources, stream.inputs, strict=True)):
        if (
            a.layout.rate
            and b.layout.rate
            and abs(b.layout.rate - a.layout.rate * q.rate / p.rate) > 1 + q.rate / p.rate
        ):
            yield f"the graph takes {b.name} at {q.rate / p.rate} times the rate of {a.name}, which it is not"
