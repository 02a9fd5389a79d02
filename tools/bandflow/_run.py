"""`bandflow run` and `bandflow resample`."""

from __future__ import annotations

import contextlib
import functools
import itertools
import re
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bandflow import _cluster, _pump
from bandflow._console import Result
from bandflow._expressions import part, subject_for
from bandflow._options import Reading, Writing
from bandflow._recordings import check_iq, describe, open_source
from flow import Graph, Stream, process_whole
from flow.distributed import process
from flow.io import Layout, Outputs, Reader, Writer, output_layouts
from graphs import resampler


class Running(NamedTuple):
    """How far to run, and where."""

    flush: bool = False
    tail: int = 0
    workers: int | None = None
    scheduler: str | None = None
    align: bool = False
    edges: str = "zero"
    delay: float | None = None


Choice = Callable[[Fraction | None], tuple[Graph, list[str]]]
"""From the first recording's sample rate to the graph to run, and any warnings about it."""


def named(text: str, parameters: Sequence[str], which: str | None) -> Choice:
    """The choice that GRAPH, --param and --part make."""

    def choose(rate: Fraction | None) -> tuple[Graph, list[str]]:
        # A synthesis is fed bands, whose rate is not the one that the bank is designed for.
        found, notes = subject_for(None if which == "synthesis" else rate, text, parameters)
        return part(found, which, "analysis"), notes

    return choose


def resampling(to: Fraction | None, passband: float, attenuation: float) -> Choice:
    """The cheapest resampler from a recording's rate."""

    def choose(rate: Fraction | None) -> tuple[Graph, list[str]]:
        if rate is None or to is None:
            raise ValueError("the input does not say what its sample rate is; give it with --rate")
        return resampler(up=to, down=rate, passband=passband, attenuation=attenuation, stages="cheapest"), []

    return choose


def run(
    choose: Choice,
    inputs: Sequence[str],
    outputs: Sequence[str],
    reading: Reading,
    writing: Writing,
    running: Running,
) -> Result:
    """Stream one recording per input through the graph, into one file per output."""
    if inputs.count("-") > 1 or outputs.count("-") > 1:
        raise ValueError("only one input and one output can be a pipe")
    if running.align and (running.flush or running.tail):
        raise ValueError("--align brings the tail in already, as --delay does; leave out --flush and --tail")
    with contextlib.ExitStack() as stack:
        sources = [open_source(name, stack, reading) for name in inputs]
        graph, notes = choose(sources[0].layout.rate)
        names = _output_names(graph, outputs)
        stream = _pump.compile_for(graph, sources, reading.precision)
        tail = running.tail or (_tail(stream) if running.flush else 0)
        files = stack.enter_context(Outputs(sources, force=writing.force, strict=writing.strict))
        for note in (*notes, *_rate_notes(stream, sources)):
            files.warn(note)
        layouts = output_layouts(stream, sources[0].layout, extra=tail, delay=0 if running.align else None)
        writers = [_open(files, *pair, writing) for pair in zip(names, layouts, strict=True)]
        check_iq(reading, sources[0], writers, files.warn)
        started = time.perf_counter()
        again = all(name != "-" and Path(name).is_file() for name in inputs)
        ending = functools.partial(_ending, stream, inputs, reading) if again else None
        for result in _results(stream, sources, running._replace(tail=tail), files, stack, ending):
            for writer, samples in zip(writers, result, strict=True):
                writer.write(samples)
    read, written = [*map(describe, sources)], [*map(describe, writers)]
    data = {"inputs": [data for data, _ in read], "outputs": [data for data, _ in written]}
    lines = [f"read  {line}" for _, line in read] + [f"wrote {line}" for _, line in written]
    lines += [f"replaced the earlier {name}" for name in files.replaced]
    return Result(data | {"replaced": files.replaced, "seconds": time.perf_counter() - started}, lines)


def _open(files: Outputs, name: str, layout: Layout, writing: Writing) -> Writer:
    writer = files.open(name, layout, format=writing.format, encoding=writing.encoding)
    if writer.layout.rate != layout.rate:
        files.warn(
            f"{writer.name} runs at {float(layout.rate or 0):.10g} Hz, but its header can only say "
            f"{writer.layout.rate} Hz; SigMF keeps the exact rate"
        )
    return writer


def _results(
    stream: Stream,
    sources: Sequence[Reader],
    running: Running,
    files: Outputs,
    stack: contextlib.ExitStack,
    ending: Callable[[int], _pump.Chunks] | None,
) -> Iterator[_pump.Chunks]:
    """The outputs, chunk by chunk, computed here or on Dask workers."""
    shared, first = running.workers or running.scheduler, sources[0].layout
    frames = _pump.chunk_frames(stream, 2 if shared else 1)
    if first.frames is None and not shared:  # a pipe may be live, so wait about a tenth of a second at most
        frames = min(frames, max(4096, int((first.rate or 320_000) / 10)))
    chunks = _pump.read_chunks(stream, sources, frames, "Running", running.tail, files.warn)
    stack.enter_context(contextlib.closing(chunks))
    elsewhere = None
    if shared:
        client = stack.enter_context(_cluster.client(running.workers, running.scheduler))
        elsewhere = functools.partial(process, client=client)
    with warnings.catch_warnings(record=True) as caught:  # so that --strict sees them
        if running.align or running.edges != "zero":
            results = process_whole(
                stream,
                chunks,
                align=running.align,
                delay=running.delay,
                edges=running.edges,
                ending=ending,
                process=elsewhere,
            )
        else:
            results = elsewhere(stream, chunks) if elsewhere else (stream.process(*chunk) for chunk in chunks)
    for warning in caught:
        files.warn(str(warning.message))
    return map(_pump.several, results)


def _ending(stream: Stream, inputs: Sequence[str], reading: Reading, frames: int) -> _pump.Chunks:
    """The last frames of the recordings, from a pass of their own."""
    with contextlib.ExitStack() as stack, warnings.catch_warnings(action="ignore"):
        sources, size = [open_source(name, stack, reading) for name in inputs], _pump.chunk_frames(stream)
        chunks = _pump.read_chunks(stream, sources, size, "Reading the end", 0, lambda _: None)
        last = deque((tuple(map(np.array, chunk)) for chunk in chunks), frames // size + 2)
    return tuple(map(np.concatenate, zip(*last, strict=True)))


def _tail(stream: Stream) -> int:
    """As many frames of silence as `Stream.flush` would feed."""
    if stream.memory is None:
        raise ValueError(
            "the graph is recursive, so its response never ends; give --tail FRAMES in place of --flush"
        )
    return int(stream.memory)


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


def _rate_notes(stream: Stream, sources: Sequence[Reader]) -> Iterator[str]:
    for (a, p), (b, q) in itertools.pairwise(zip(sources, stream.inputs, strict=True)):
        if (
            a.layout.rate
            and b.layout.rate
            and abs(b.layout.rate - a.layout.rate * q.rate / p.rate) > 1 + q.rate / p.rate
        ):
            yield f"the graph takes {b.name} at {q.rate / p.rate} times the rate of {a.name}, which it is not"
