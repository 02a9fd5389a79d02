"""The life of PortAudio's streams: keep them alive while they run, notice a lost device, and close them.

PortAudio tells of a lost device in three ways. It ends the stream as if it were complete, as with ALSA.
It only marks the stream inactive, as with JACK. Or it says nothing, and the callbacks cease.
A stream of a JACK server that has gone must never be closed, since PortAudio then waits ten minutes
where no signal is heard, and fails an assertion. So a thread watches the streams and closes them,
and nobody waits long for that thread.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import numpy as np

from flow.live._devices import Device, library

_NAP = 0.02  # seconds between looks at the streams
_PATIENCE = 4.0  # seconds beyond its latency for which a device may be silent; Bluetooth is slow to wake
_GRACE = 1.0  # seconds to wait for what should take a period or two

# PortAudio holds only bare pointers to the callbacks, so this keeps them from the garbage collector.
_kept: list[Connection] = []


@dataclass
class _Link:
    """One of PortAudio's streams, and the signs of life that it has given."""

    devices: tuple[Device, ...]
    stream: Any = None
    calls: int = 0
    busy: bool = False  # a callback is running
    started: bool = False
    finished: bool = False

    @property
    def is_jack(self) -> bool:
        return self.devices[0].system.startswith("JACK")

    def lost(self, how: str) -> OSError:
        names = " or ".join(dict.fromkeys(f"'{device.name}'" for device in self.devices))
        cause = "it was unplugged, or its server has stopped"
        if self.is_jack:  # PortAudio connects to a server only when it is loaded
            cause = "its JACK server has stopped, so start that and then this program again"
        return OSError(f"the sound device {names} {how}; {cause}")


class _Host:
    """PortAudio as a whole. Its streams must be opened, started and closed one at a time."""

    def __init__(self, sounddevice: Any) -> None:
        self.sounddevice, self.lock = sounddevice, threading.Lock()
        self.jack: _Link | None = None  # the latest stream that was tried on a JACK server
        atexit.register(self._exit)  # handlers run last first, so this comes before sounddevice's

    def call(self, link: _Link, function: Callable[[], Any]) -> Any:
        """Open or start a stream, but do not wait for ever."""
        if not _wait_for(lambda: self.lock.acquire(blocking=False), _PATIENCE):
            raise link.lost("does not answer")
        result: Future[Any] = Future()

        def run() -> None:
            try:
                result.set_result(function())
            except Exception as error:
                result.set_exception(error)
            finally:
                self.lock.release()

        if link.is_jack:
            self.jack = link
            threading.Thread(target=run, daemon=True).start()
        else:  # some of Windows' hosts want the thread that loaded them
            run()
        if not _wait_for(result.done, _PATIENCE):
            raise link.lost("does not answer")
        return result.result()

    def _exit(self) -> None:
        connections = [connection for connection in _kept[:] if connection._host is self]
        for connection in connections:
            connection.over.set()
        for connection in connections:
            connection.close()
        if not all(connection._closed for connection in connections) or self._has_lost_jack():
            self.sounddevice._initialized = 0  # or it shuts PortAudio down, which would hang or abort
        for connection in connections:
            connection._report()

    def _has_lost_jack(self) -> bool:
        """Whether a server has gone since its last stream. Only opening another can tell."""
        if self.jack is None:
            return False
        device = self.jack.devices[-1]
        kind = self.sounddevice.OutputStream if device.outputs else self.sounddevice.InputStream
        try:
            self.call(self.jack, lambda: kind(device.fs, 0, device.number, 1).close())
        except Exception:  # some versions of Python also refuse to start a thread at exit
            return True
        return False


_host_of = functools.cache(_Host)


class Connection:
    """The streams of one session. `over` is set when they end, and `failure` says why if that is a fault."""

    def __init__(self) -> None:
        self.over = threading.Event()
        self.failure: BaseException | None = None
        self.glitches = 0
        self._host = _host_of(library())
        self._links: list[_Link] = []
        self._complete = False  # a callback has said that all is played
        self._closed = False
        self._stuck = False  # closing was given up
        self._leeway = 0.0  # seconds that the streams' buffers may add to any wait
        self._watcher: threading.Thread | None = None

    def open(
        self,
        kind: str,
        devices: tuple[Device, ...],
        channels: tuple[int, ...],
        fs: float,
        block: int,
        work: Callable[..., bool],
    ) -> float:
        """Open a stream of the class of sounddevice that `kind` names, and return its latency in seconds.

        `work` is given the blocks of each callback, and returns whether to go on.
        """
        link, sounddevice = _Link(devices), self._host.sounddevice

        def callback(*arguments: Any) -> None:
            *blocks, _count, _time, status = arguments
            link.calls, link.busy = link.calls + 1, True
            self.glitches += bool(status)
            try:
                if not self.over.is_set():
                    if work(*blocks):
                        return
                    self._complete = True
            except Exception as error:
                self.fail(error)
            finally:
                link.busy = False
            if self._complete and not self.over.is_set():
                raise sounddevice.CallbackStop
            if kind != "InputStream":
                blocks[-1][...] = 0
            raise sounddevice.CallbackAbort

        def finished() -> None:
            link.finished = True
            self._ended(link)

        numbers = tuple(device.number for device in devices)
        ends = (numbers, channels) if len(devices) > 1 else (numbers[0], channels[0])
        settings = fs, block, *ends, "float32", "low"
        link.stream = self._call(
            link, lambda: getattr(sounddevice, kind)(*settings, callback=callback, finished_callback=finished)
        )
        if not self._links:
            _kept.append(self)
        self._links.append(link)
        latency = max(0.0, float(np.sum(link.stream.latency)))
        self._leeway += 2 * (latency + block / fs)
        return latency

    def start(self, is_held: Callable[[], bool], *, endless: bool) -> None:
        """Start the streams. If they are `endless` and not held, a newer connection stops them."""
        for link in self._links:
            self._call(link, link.stream.start)
            link.started = True
        self._watcher = threading.Thread(target=self._watch, args=(is_held, endless), daemon=True)
        self._watcher.start()

    def fail(self, error: BaseException) -> None:
        """End with this error, unless the end has come already."""
        if not self.over.is_set():
            self.failure = error
            self.over.set()

    def close(self) -> None:
        """Stop the sound and close the streams, or give that up if the device does not answer."""
        self.over.set()
        if self._watcher is None:
            self._watcher = threading.Thread(target=self._release, daemon=True)
            self._watcher.start()
        patience = _GRACE if isinstance(self.failure, OSError) else _PATIENCE + self._leeway
        if not _wait_for(lambda: self._closed or self._stuck, patience):
            self._stuck = True
            self.failure = self.failure or self._links[0].lost("does not answer")
        self._forget()

    def _call(self, link: _Link, function: Callable[[], Any]) -> Any:
        try:
            return self._host.call(link, function)
        except self._host.sounddevice.PortAudioError as error:
            cure = "close other programs that use it, or try a larger block"
            if link.is_jack:
                cure = "if its JACK server has stopped, start that and then this program again"
            raise RuntimeError(f"the sound device would not start ({error.args[0]}); {cure}") from None

    def _ended(self, link: _Link) -> None:
        if self._complete:
            self.over.set()
        else:
            self.fail(link.lost("has gone"))

    def _watch(self, is_held: Callable[[], bool], endless: bool) -> None:
        def look() -> bool:
            if endless and not is_held() and self._is_superseded():
                self.over.set()
            return self.over.is_set()

        while not self.over.wait(_NAP):
            for link in self._links:
                self._expect_a_call(link, unless=look)
        try:
            if not is_held():
                self._report()
        finally:
            self._release()

    def _is_superseded(self) -> bool:
        connections = _kept[:]
        newer = connections[connections.index(self) + 1 :]
        return any(connection._watcher and not connection.over.is_set() for connection in newer)

    def _expect_a_call(self, link: _Link, unless: Callable[[], bool]) -> None:
        """Wait for the next callback of a stream, and end the connection if it will not come."""
        calls, patience = link.calls, _PATIENCE + self._leeway
        if not _wait_for(lambda: unless() or link.calls > calls or self._has_died(link), patience):
            self._stuck = link.is_jack
            self.fail(link.lost("does not answer"))
        elif self._has_died(link):
            self._ended(link)

    def _has_died(self, link: _Link) -> bool:
        try:
            return not link.stream.active
        except self._host.sounddevice.PortAudioError:
            return True

    def _release(self) -> None:
        for link in reversed(self._links):
            if link.is_jack and link.started and not self._may_close(link):
                self._stuck = True
                return
            with self._host.lock:
                link.stream.close()
        self._closed = True
        if not self.failure:  # which is told at exit, if nobody asks before
            self._forget()

    def _may_close(self, link: _Link) -> bool:
        """Give a JACK server time to show that it is there, by finishing the stream, or that it has gone."""
        if _wait_for(lambda: link.finished, _GRACE + self._leeway):
            return True
        return not self._stuck and not self._has_died(link)

    def _forget(self) -> None:
        if self._closed:
            with contextlib.suppress(ValueError):
                _kept.remove(self)

    def _report(self) -> None:
        """Warn of a failure that there is nobody to raise to."""
        failure, self.failure = self.failure, None
        if failure:
            warnings.warn(f"live sound ended early: {failure}", stacklevel=1)


def _wait_for(condition: Callable[[], bool], seconds: float) -> bool:
    """Whether the condition comes true in time.

    Naps are counted, not the clock, so that a process that was suspended does not blame the device.
    Nor is it to blame while a callback is held up, as by a retune that compiles.
    """
    while not condition():
        if seconds <= 0:
            return False
        time.sleep(_NAP)
        if not any(link.busy for connection in _kept[:] for link in connection._links):
            seconds -= _NAP
    return True
