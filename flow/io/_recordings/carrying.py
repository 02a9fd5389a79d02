"""What becomes of a recording's layout on its way through a graph."""

from __future__ import annotations

import math
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from flow._measure.frequency_shift import frequency_shifts
from flow._measure.latency import Timing
from flow._measure.probe import operations
from flow._run.chunks import sample_shape
from flow._run.stream import Stream
from flow.io._recordings import metadata
from flow.io._recordings.base import Layout


class Passage(NamedTuple):
    """How a lane gives out the input. `shift` is the frequency that comes out at 0, in cycles per sample."""

    delay: float  # in input samples
    shift: float | None


def output_layouts(
    stream: Stream, source: Layout, *, extra: int = 0, lanes: bool = False, delay: float | None = None
) -> list[Layout]:
    """The layout of each output of a stream, with the source's metadata carried over.

    SigMF's indices and times move to the new rate and by the graph's delay, and the center
    frequency follows mixers and channel filters. Both are measured.

    Parameters
    ----------
    stream : Stream
        It is left as it is.
    source : Layout
        What its first input is fed.
    extra : int
        The frames of silence that are fed after the source.
    lanes : bool
        Give a layout for each lane of each output, to write them to separate files.
    delay : number, optional
        The delay in frames of the source, in place of the measured one.
    """
    ports = stream.outputs
    tuned = source.frequency is not None or (lanes and any(port.dtype.kind == "c" for port in ports))
    timed = source.sigmf.keys() & {"captures", "annotations"}
    delays = _delays(stream) if timed and delay is None else [[delay or 0] * (p.width or 1) for p in ports]
    unknown: list[list[float | None]] = [[None] * (port.width or 1) for port in ports]
    shifts = frequency_shifts(stream) if tuned or timed else unknown
    layouts = []
    for port, late, moved in zip(ports, delays, shifts, strict=True):
        passages = list(map(Passage, late, moved))
        ratio = Fraction(port.rate) / stream.inputs[0].rate
        shape = sample_shape(port._replace(width=None) if lanes else port, stream.channels)
        scalar = stream.inputs[0].width is None and (lanes or port.width is None)
        same_channels = scalar and shape == source.shape and port.dtype.kind != "c"
        left_out = ("the speaker layout",) if source.speakers and not same_channels else ()
        plain = replace(
            source,
            shape=shape,
            complex=port.dtype.kind == "c",
            single=port.dtype.char in "fF",
            rate=source.rate and source.rate * ratio,
            frames=None if source.frames is None else math.ceil((source.frames + extra) * ratio),
            encoding=source.encoding if (source.encoding or "").isupper() else None,  # audio keeps its depth
            speakers=source.speakers if same_channels else (),
            extras=source.extras + left_out,
        )
        for passage in passages if lanes else [_together(passages)]:
            layouts.append(_moved(plain, source, ratio, passage, lanes))
    return layouts


def _delays(stream: Stream) -> list[list[float]]:
    """Return the latency of each lane of each output, or else the center of its response, or else 0."""
    timing, found = Timing(operations(stream)), []
    for port in stream.outputs:
        times = np.zeros(port.width or 1)
        if (latency := timing.latency_if_any(port.name)) is not None:
            times[:] = latency
        elif (spread := timing.spread(port.name)) is not None:
            times[:] = np.maximum(spread.lane_centers, 0)
        found.append((times * float(stream.inputs[0].rate)).tolist())
    return found


def _together(lanes: list[Passage]) -> Passage:
    """What can be said of lanes that share a file."""
    shifts = {lane.shift for lane in lanes}
    delays = sorted(lane.delay for lane in lanes)
    return Passage(delays[len(delays) // 2], shifts.pop() if len(shifts) == 1 else None)


def _moved(layout: Layout, source: Layout, ratio: Fraction, passage: Passage, band: bool) -> Layout:
    shift = None  # in hertz. A real signal made from a complex one has no center.
    if (
        passage.shift is not None
        and (layout.complex or not source.complex)
        and (source.rate or not passage.shift)
    ):
        shift = round(passage.shift * float(source.rate or 0), 4) + 0.0
    frequency = source.frequency
    retuned = any(metadata.FREQUENCY in capture for capture in source.sigmf.get("captures", []))
    if frequency is None and not retuned and layout.complex and (band or shift):
        frequency = 0.0  # SigMF's frequencies are then those of the source's own baseband
    return replace(
        layout,
        frequency=None if frequency is None or shift is None else frequency + shift,
        sigmf=metadata.retimed(source, ratio, Fraction(str(round(passage.delay, 6))), shift),
    )
