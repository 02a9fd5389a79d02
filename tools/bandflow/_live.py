"""`bandflow live`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from bandflow._console import Result
from bandflow._expressions import part, subject_for
from bandflow._options import Reading
from bandflow._recordings import open_source
from flow import Graph, live


class Devices(NamedTuple):
    input: str | None
    output: str | None
    block: int


def listing() -> Result:
    found = live.devices()
    lines = [*map(str, found)] or ["There is no sound device. Plug one in, or start PipeWire or JACK."]
    return Result({"devices": [device._asdict() for device in found]}, lines)


def play(
    text: str,
    parameters: Sequence[str],
    which: str | None,
    recording: str | None,
    reading: Reading,
    devices: Devices,
    seconds: float | None,
) -> Result:
    """Run a graph until the recording ends, the time is up, or Ctrl-C."""
    with contextlib.ExitStack() as stack:
        source = None if recording is None else open_source(recording, stack, reading)
        rate = source.layout.rate if source else reading.rate or Fraction(live.device(devices.input).fs)
        found, notes = subject_for(rate, text, parameters)
        graph: Graph = part(found, which, "round-trip")
        channels = None if source or reading.channels == 1 else reading.channels
        ready = graph.compile("float32", channels=channels) if channels else graph
        session = stack.enter_context(
            live.Session(ready, source, fs=(rate and float(rate)) or None, **devices._asdict())
        )
        with contextlib.suppress(KeyboardInterrupt):
            origin = session.input.name if session.input else recording
            if session.resampled:
                notes = [*notes, f"resampling to {session.resampled:g} Hz for '{session.output.name}'"]
            for line in (*notes, f"{origin} -> {session.output.name}; Ctrl-C stops it"):
                print(line, file=sys.stderr, flush=True)
            session.wait(seconds)
    data = {
        "frames": session.frames,
        "rate": session.fs,
        "latency": session.latency,
        "dropouts": session.dropouts,
        "clipped": session.clipped,
        "not_finite": session.not_finite,
    }
    latency = f"{1000 * session.latency:.1f} ms of latency"
    lines = [f"played {session.frames:,} frames with {latency} and {session.dropouts} dropout(s)"]
    if session.dropouts:
        lines.append("a larger --block would give fewer")
    return Result(data, lines)
