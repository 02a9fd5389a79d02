"""A stream between sound devices, or from a recording to a device."""

from __future__ import annotations

import contextlib
import math
import os
import threading
import time
import weakref
from typing import Self

import numpy as np

from blocks import Block
from blocks.model import Array, sample_rate, whole
from flow._errors import warn
from flow._graph import Graph
from flow._measure.probe import operations
from flow._measure.warm_up import longest_silence, overlap
from flow._run.stream import Stream
from flow.io import Reader, open_recording
from flow.live._adapter import Adapter
from flow.live._connection import Connection
from flow.live._devices import Device, device, rates, require_channels
from flow.live._playback import Playback
from flow.live._sources import Source, source_of

_READ_AHEAD = 0.5  # seconds of a recording
_READS = 8  # that it takes to fill the cushion
_NAP = 0.02  # seconds that a recording's reader sleeps while the queue is full
_LONGEST_CUSHION = 0.5  # seconds, between two devices
_LONGEST_TAIL = 10  # seconds for which a recursive graph may ring on
_INAUDIBLE = 2.0**-16  # of its peak, where that ringing is cut off
_HIDDEN_LATENCY = 0.05  # seconds that a sound server may hold beyond what PortAudio reports


class Session:
    """A graph that runs on live sound from when it is made until `stop`, or the end of a `with` statement.

    The device is given nothing outside ±1, and no NaN. A single channel is played on two speakers.

    Parameters
    ----------
    graph : Stream, Graph or Block
        Compile it yourself to choose `tunable` blocks or `channels`. Otherwise it is compiled in single
        precision, for the channels of the `source` or for one.
    source : path, Reader or array, optional
        A recording to play through the graph, in place of an input device. The range of an integer
        type counts as ±1.
    input, output : int or str, optional
        A device's number in `devices`, or part of its name. By default, the system's choice.
    fs : float, optional
        The sample rate of the input. By default it is the recording's, or else it follows from a device's.
    block : int
        The frames in each block of output. Fewer give less latency, and more risk of dropouts.

    Attributes
    ----------
    stream : Stream
        Retune it while it plays.
    input, output : Device
        `input` is None for a recording.
    fs : float
    resampled : float or None
        The output device's rate, if it lacks the graph's and the sound is converted for it.
    """

    def __init__(
        self,
        graph: Stream | Graph | Block,
        source: str | os.PathLike[str] | Reader | Array | None = None,
        *,
        input: int | str | None = None,
        output: int | str | None = None,
        fs: float | None = None,
        block: int = 256,
    ) -> None:
        if source is not None and input is not None:
            raise ValueError("give a source or an input device, not both")
        self._block = whole(block, "block", high=1 << 16)
        self.output: Device = device(output, "output")
        self.input: Device | None = device(input, "input") if source is None else None
        # Callbacks and threads refer to these two and never to the session, so it is known if that is held.
        self._connection = Connection()
        self._player = _Player(self._connection)
        self._stopped = False
        with contextlib.ExitStack() as on_failure:
            files = on_failure.enter_context(contextlib.ExitStack())
            if isinstance(source, str | os.PathLike):
                source = files.enter_context(open_recording(source))
            recording = None if source is None else source_of(source)
            self.stream = graph if isinstance(graph, Stream) else _compiled(Graph.of(graph), recording)
            on_failure.callback(self._connection.close)
            self._open(recording, fs)
            if recording:
                self._player.start_reading(recording, _tail(self.stream, self.fs), files.pop_all())
            held = weakref.ref(self)
            self._connection.start(lambda: held() is not None, endless=recording is None)
            on_failure.pop_all()

    def _open(self, recording: Source | None, fs: float | None) -> None:
        """Choose the rates and channels, open the devices, and give the player buffers to suit them."""
        ports, player, block = Adapter(self.stream, 1), self._player, self._block
        if recording and recording.channels != ports.input_channels:
            raise ValueError(
                f"the recording has {recording.channels} channels, but the stream takes "
                f"{ports.input_channels}; compile it with the right channels="
            )
        usual = self.input.fs if self.input else (recording and recording.fs) or self.output.fs / ports.ratio
        self.fs = sample_rate(usual if fs is None else fs, "the input's")
        graph_fs = self.fs * float(ports.ratio)
        speakers = _speakers(self.output, ports.output_channels)
        device_fs = _output_rate(self.output, speakers, graph_fs)
        self.resampled = None if device_fs == graph_fs else device_fs
        if self.input:
            _require_input(self.input, ports.input_channels, self.fs)

        taken = max(round(block * self.fs / device_fs), 1)  # the input frames for a block of output
        opened, cushion, max_cushion = self._connection.open, 0, 0
        if self.input and self.input.system == self.output.system and device_fs == graph_fs == self.fs:
            devices, channels = (self.input, self.output), (ports.input_channels, speakers)
            self._latency = opened("Stream", devices, channels, self.fs, block, player.both)
        else:
            self._latency = opened("OutputStream", (self.output,), (speakers,), device_fs, block, player.play)
            if self.input:
                latency = opened(
                    "InputStream", (self.input,), (ports.input_channels,), self.fs, taken, player.hear
                )
                # A host whose period is longer than a block makes its calls in bursts, and the output's
                # may all come just before the input's. The longer latency stands for either period.
                cushion = 2 * max(math.ceil(max(latency, self._latency) * self.fs), taken) + taken
                max_cushion = math.ceil(_LONGEST_CUSHION * self.fs)
                self._latency += latency
            else:
                cushion = math.ceil((_READ_AHEAD + self._latency) * self.fs) + taken
        player.playback = Playback(self.stream, block, device_fs / graph_fs, cushion, max_cushion)
        # Some hosts drop what they hold when a stream stops, so silence must push the end out first.
        player.silence = player.playback.tail + math.ceil((self._latency + _HIDDEN_LATENCY) * device_fs)
        self._latency += player.playback.tail / 2 / device_fs

    @property
    def latency(self) -> float:
        """The seconds that the devices and buffers add to the graph's own delay."""
        return self._latency + (self._player.playback.adapter.cushion / self.fs if self.input else 0)

    @property
    def frames(self) -> int:
        """The output frames played so far."""
        return self._player.frames

    @property
    def dropouts(self) -> int:
        """How many blocks came late or were lost."""
        return self._connection.glitches + self._player.playback.adapter.dropouts

    @property
    def clipped(self) -> int:
        """How many samples lay outside ±1, and were limited to it."""
        return self._player.playback.last.clipped

    @property
    def not_finite(self) -> int:
        """How many samples were NaN or infinite, and were played as silence."""
        return self._player.playback.last.not_finite

    def wait(self, seconds: float | None = None) -> bool:
        """Let it play. Returns whether it is still playing; a recording stops when its tail is out.

        If a device goes or its server stops, this raises `OSError`.

        Parameters
        ----------
        seconds : float, optional
            By default, until it stops.
        """
        over = self._connection.over
        until = math.inf if seconds is None else time.monotonic() + seconds
        # Short waits, so that Ctrl-C is noticed on every system.
        while (left := until - time.monotonic()) > 0 and not over.wait(min(left, 0.1)):
            pass
        if not over.is_set():
            return True
        self.stop()
        return False

    def stop(self) -> None:
        """Close the devices, warn of any clipping, and raise any error that ended the sound."""
        self._connection.close()
        self._player.stop_reading()
        first, self._stopped = not self._stopped, True
        failure, self._connection.failure = self._connection.failure, None
        if first and self.clipped:
            warn(f"{self.clipped:,} samples were clipped to ±1 for '{self.output.name}'; lower the gain")
        if first and self.not_finite:
            warn(
                f"{self.not_finite:,} samples were NaN or infinite, and were played as silence; "
                "the graph may be unstable"
            )
        if failure:
            raise failure

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self.stop()


class _Player:
    """What the devices' callbacks and a recording's thread do. Each callback returns whether to go on."""

    playback: Playback
    silence: int  # the frames still to be played once the recording and its tail are through

    def __init__(self, connection: Connection) -> None:
        self.frames = 0
        self._connection = connection
        self._end: float = math.inf  # the input frames after which a recording and its tail are through
        self._reader: threading.Thread | None = None

    def hear(self, frames: Array) -> bool:
        self.playback.adapter.write(frames)
        return True

    def play(self, out: Array) -> bool:
        if self.playback.adapter._taken > self._end:
            self.silence -= len(out)
        self.playback.fill(out)
        self.frames += len(out)
        return self.silence > 0

    def both(self, frames: Array, out: Array) -> bool:
        return self.hear(frames) and self.play(out)

    def start_reading(self, recording: Source, tail: int, files: contextlib.ExitStack) -> None:
        self._reader = threading.Thread(target=self._read, args=(recording, tail, files), daemon=True)
        self._reader.start()

    def stop_reading(self) -> None:
        """Let the thread close its files. One that waits on a pipe is left to it."""
        if self._reader:
            self._reader.join(1)
            self._reader = None

    def _read(self, recording: Source, tail: int, files: contextlib.ExitStack) -> None:
        """Keep the queue full from a recording, and with silence after its end."""
        adapter, over = self.playback.adapter, self._connection.over
        size, written = math.ceil(adapter.cushion / _READS), 0
        zeros = np.zeros((size, recording.channels))
        try:
            with files:
                while not over.is_set():
                    if adapter.room < size:
                        over.wait(_NAP)
                        continue
                    frames = recording.read(size) if self._end == math.inf else zeros
                    with np.errstate(over="ignore"):
                        adapter.write(frames.reshape(len(frames), recording.channels))
                    written += len(frames)
                    if len(frames) < size:
                        self._end = written + tail + math.ceil(1 / adapter.ratio)
        except Exception as error:
            self._connection.fail(error)


def _compiled(graph: Graph, recording: Source | None) -> Stream:
    lanes = sum(port.width or 1 for port in graph._diagram.inputs.values())
    copies = recording.channels // max(lanes, 1) if recording else 1
    return graph.compile(np.float32, channels=copies if copies > 1 else None)


def _tail(stream: Stream, fs: float) -> int:
    """For how many frames of input the graph goes on sounding after the last."""
    if stream.memory is not None:
        return math.ceil(stream.memory)
    longest = math.ceil(_LONGEST_TAIL * fs)
    if (ringing := overlap(stream, longest, _INAUDIBLE)) is not None:
        return ringing
    # It is not known to fall silent, but the last sample must still get through its delays.
    return min(math.ceil(longest_silence(operations(stream)) * stream.inputs[0].rate), longest)


def _speakers(output: Device, channels: int) -> int:
    """How many channels to open. JACK and ASIO would play one on the left only; ALSA spreads it itself."""
    return 2 if channels == 1 and output.outputs > 1 and output.system != "ALSA" else channels


def _output_rate(output: Device, channels: int, fs: float) -> float:
    """The rate at which to run the device: `fs` if it has that, or else its own usual one."""
    require_channels(output, "output", channels)
    found = rates(output, "output", channels, fs)
    return output.fs if output.fs in found else found[-1]


def _require_input(input: Device, channels: int, fs: float) -> None:
    require_channels(input, "input", channels)
    if (found := rates(input, "input", channels, fs)) != [fs]:
        raise ValueError(
            f"the graph's input runs at {fs:.10g} Hz, but '{input.name}' takes "
            f"{', '.join(f'{rate:g}' for rate in found)} Hz; choose another rate, or begin the graph "
            "with graphs.resampler"
        )
