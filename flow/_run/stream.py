"""`Stream`: a compiled graph and its state."""

from __future__ import annotations

import math
import os
import threading
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from blocks.model import Array, printable, whole
from flow._backend.native.runtime.entry import QuickEntry
from flow._check import checked
from flow._check.flatten import Flat
from flow._errors import GraphError, quoted, warn, within_memory
from flow._forks import compiling
from flow._ir.findings import Finding
from flow._ir.net import collector_paused
from flow._limits import MAX_CHANNELS
from flow._measure.probe import operations
from flow._measure.steady_state import initial_state, steady_state
from flow._measure.warm_up import recursive_blocks
from flow._passes.optimize import Options
from flow._passes.words.wording import warnings_for
from flow._run import chunks as given
from flow._run import feeding
from flow._run.checkpoint import Snapshot, read_checkpoint, write_checkpoint
from flow._run.outputs import new_output
from flow._run.screens import Screens
from flow._run.tuning import Tuning
from flow._schedule.schedule import Schedule, describe
from flow._wire.diagram import Diagram

_MOST_CAUTIONS = 5
_SHORT_CHUNK = 1 << 14  # numbers; up to this, a chunk is converted at once and offered to the quick entry
_MOST_SAMPLES = 1 << 40  # of a ramp or a flush
_MOST_WORKERS = 1024


class Stream:
    """A running graph, made by `Graph.compile`. It starts from zero state.

    After n input samples, an output at r times the input's rate has delivered ⌈n·r⌉ samples,
    however the input was cut into chunks. Calls from several threads take turns.

    Attributes
    ----------
    inputs, outputs : tuple
        For each port its `name`, `rate`, `width` and `dtype`.
    channels : int or None
    """

    def __init__(
        self,
        diagram: Diagram,
        dtype: DTypeLike | Sequence[DTypeLike],
        channels: int | None,
        optimize: bool,
        workers: int,
        exact_chunking: bool = True,
        tunable: Sequence[str] = (),
        lock: threading.Lock | None = None,
    ) -> None:
        self._dtypes = given.sample_types(dtype, len(diagram.inputs))
        self.channels = None if channels is None else whole(channels, "channels", high=MAX_CHANNELS)
        self._optimize, self._workers = bool(optimize), whole(workers, "workers", high=_MOST_WORKERS)
        self._exact_chunking = bool(exact_chunking)
        self._tunable = (tunable,) if isinstance(tunable, str) else tuple(tunable)
        if not all(isinstance(name, str) for name in self._tunable):
            raise TypeError(f"tunable must list the names of blocks, not {tunable!r:.60}")
        self._lock = lock or threading.Lock()
        self._build(diagram)
        self._ready()

    @within_memory("to compile the graph")
    @compiling()
    @collector_paused()
    def _build(self, diagram: Diagram) -> None:
        flat = checked(diagram, [kind.kind == "c" for kind in self._dtypes])
        real = np.result_type(*(np.finfo(kind).dtype for kind in self._dtypes)).type
        options = Options(real, self._optimize, self._exact_chunking, self._workers)
        self._tuning = Tuning(flat, self._tunable, self.channels or 1, options)
        self._engine = self._tuning.engine
        self.inputs, self.outputs = given.ports_of(flat.inputs, real), given.ports_of(flat.outputs, real)
        self._shapes = [given.sample_shape(port, self.channels) for port in self.outputs]
        self._screens = Screens(flat.inputs)
        self._empty = [np.zeros((0, *given.sample_shape(p, self.channels)), p.dtype) for p in self.inputs]
        ports = self.inputs + self.outputs
        shapes = [given.sample_shape(port, self.channels) for port in ports]
        machine, dtypes = self._engine.machines[0], [port.dtype for port in ports]
        self._entry = QuickEntry(
            machine.driver, machine.table, machine.ports, len(self.inputs), self._lock, dtypes, shapes
        )
        self._quick = self._entry.run

    @property
    def _diagram(self) -> Diagram:
        return self._tuning.diagram

    @property
    def _ticks(self) -> int:
        return self._engine.ticks

    def _spoil(self) -> None:
        """Refuse further use until `_ready`, in case what follows is cut short."""
        self._entry.open(False)
        self._spoiled = True

    def _ready(self, waiting: Sequence[Array] = (), latest: Sequence[Array] = ()) -> None:
        """Be ready for a chunk. `latest` has the last sample accepted on each screened input."""
        self._waiting, self._latest = list(waiting or self._empty), list(latest or self._empty)
        self._spoiled = False
        plain = self._workers == 1 and not self._engine.stand_in
        self._entry.open(plain and not any(map(len, waiting)), screened=bool(self._screens))

    def _cautioned(self, known: Sequence[Finding] = ()) -> Stream:
        """Warn of what the compiler could not make exact, unless that is `known` already."""
        new = [finding for finding in self._engine.findings() if finding not in known]
        for caution in warnings_for(new)[:_MOST_CAUTIONS]:
            warn(caution)
        return self

    @cached_property
    def schedule(self) -> Schedule:
        """The steps that run for each tile, and the blocks fused into each."""
        return describe(self._engine.program, self._engine.layout.tile)

    @property
    def memory(self) -> Fraction | None:
        """For how many samples of the first input one of them goes on mattering; None if for ever."""
        ticks = self._engine.program.memory
        return None if ticks is None else Fraction(ticks, self._engine.spacings[0])

    def process(self, *chunks: ArrayLike, out: Any = None) -> Any:
        """Feed a chunk to each input and return what is due at each output.

        Time advances as far as the least advanced input; the surplus of the others waits. A chunk
        that is refused leaves the stream as it was.

        Parameters
        ----------
        *chunks : array_like
            One for each input, with time on axis 0.
        out : array, or one per output
            Contiguous arrays of the outputs' types, long enough to take the result. The parts that
            were filled are returned.
        """
        result = self._quick(chunks, out)
        if result is not None and result is not False:
            return result
        with self._lock:
            if result is False:
                raise self._engine.machines[0].fault()
            return self._process(chunks, out)

    @within_memory("for so long a chunk", "feed it in shorter pieces")
    def _process(self, chunks: Sequence[ArrayLike], out: Any = None) -> Any:
        self._require_usable()
        given.check_count(chunks, [port.name for port in self.inputs])
        arrays = [given.accept(x, p, self.channels) for x, p in zip(chunks, self.inputs, strict=True)]
        latest = self._screens.latest(arrays, self._latest)
        if max(x.size for x in arrays) <= _SHORT_CHUNK:
            ready = [np.ascontiguousarray(x, p.dtype) for x, p in zip(arrays, self.inputs, strict=True)]
            if (result := self._entry.run(tuple(ready), out, True)) is False:
                raise self._engine.machines[0].fault()
            if result is not None:
                self._latest = latest
                return result
        arrays = [
            np.concatenate([old, x]) if len(old) else x for old, x in zip(self._waiting, arrays, strict=True)
        ]
        stop = min(feeding.ends(self._engine, arrays))
        counts = self._engine.counts(self._ticks, stop)
        sizes = [(n, *shape) for n, shape in zip(counts[len(arrays) :], self._shapes, strict=True)]
        if out is None:
            results = list(map(new_output, self.outputs, sizes))
        else:
            results = given.accept_out(out, self.outputs, sizes, arrays)
        waiting = [np.array(x[n:], p.dtype) for x, n, p in zip(arrays, counts, self.inputs, strict=False)]
        self._spoil()
        feeding.advance(self._engine, self.inputs, arrays, results, stop, divisible=not self._screens)
        self._ready(waiting, latest)
        return results[0] if len(results) == 1 else tuple(results)

    def flush(self, samples: int | None = None) -> Any:
        """Feed zeros until a finite response has all come out, and return that tail.

        A recursive graph needs `samples`, counted at the first input. Inputs that are behind the
        others are first padded to catch up. The stream can carry on afterwards.
        """
        with self._lock:
            if samples is not None:
                samples = whole(samples, "flush samples", 0, _MOST_SAMPLES)
            elif self._engine.program.memory is None:
                blocks = recursive_blocks(operations(self))
                raise GraphError(
                    f"{self._diagram} is recursive, through {quoted(blocks)}, so its response never ends; "
                    "call flush(samples)",
                    blocks,
                )
            zeros = feeding.flushing_zeros(self._engine, self._waiting, samples)
            try:
                return self._process(zeros)
            except ValueError as error:
                raise ValueError(f"flush feeds zeros, and {error}") from None

    def reset(self) -> None:
        """Go back to zero state at time zero. This also recovers from a NaN or an interruption."""
        self._seek(0)

    @within_memory("to settle the stream")
    def settle(self, *values: ArrayLike) -> None:
        """Take the state that these constant inputs would have left, so that a signal starts without ringing.

        This is what `scipy.signal.sosfilt_zi` gives, for any graph. Time does not advance.

        Parameters
        ----------
        *values : number, or one sample
            For each input, such as the first sample that it will get.
        """
        given.check_count(values, [port.name for port in self.inputs])
        samples = [given.constant(x, p, self.channels) for x, p in zip(values, self.inputs, strict=True)]
        with self._lock:
            self._require_usable()
            now = math.ceil(Fraction(self._ticks, self._engine.spacings[0]))
            state = steady_state(self, samples, now, self._start_twin)
            self._spoil()
            self._engine.stand(self._ticks, state)
            self._ready(self._waiting, self._latest)

    def _start_twin(self, twin: Stream, samples: int) -> None:
        """Make a twin stand at rest at this time, with the angles that retuning has added to carriers."""
        twin._seek(samples)
        twin._tuning.take_angles(self._tuning)

    def _checked(self) -> Flat:
        """The checked graph, with the coefficients that it has now."""
        diagram, flat = self._diagram, self._tuning.flat
        return flat if diagram is flat.diagram else checked(diagram, [d.kind == "c" for d in self._dtypes])

    def _state(self) -> dict[str, Array]:
        return self._engine.state()

    @cached_property
    def _initial_state(self) -> dict[str, Array]:
        if not self._engine.program.net.states:  # only users' functions have one
            return {}
        return initial_state(operations(self), self.channels or 1)

    def _twin(self, diagram: Diagram | None = None) -> Stream:
        """A new stream with the same settings."""
        settings = self.channels, self._optimize, self._workers, self._exact_chunking, self._tunable
        return Stream(diagram or self._diagram, self._dtypes, *settings)

    def _probe(self, diagram: Diagram | None = None) -> Stream:
        """A new stream of one channel in double precision, to measure the graph with."""
        doubles = [np.result_type(kind, float) for kind in self._dtypes]
        return Stream(diagram or self._diagram, doubles, channels=None, optimize=True, workers=1)

    def _seek(self, samples: int) -> None:
        """Reset, and stand with the state of the start where the first input has had so many samples."""
        with self._lock:
            self._spoil()
            self._tuning.stand(samples * self._engine.spacings[0], self._initial_state if samples else {})
            self._ready()

    def retune(self, name: str, *, ramp: int | None = None, **coefficients: ArrayLike) -> None:
        """Change coefficients of a block from now on. Every delay keeps its contents.

        That takes microseconds if the block was compiled as `tunable`. Otherwise the steps that do
        its work are made again. It may be called from another thread.

        Parameters
        ----------
        name : str
            The block's name, or its path "outer/inner" through nested graphs.
        ramp : int, optional
            Move there in a straight line over so many of the block's output samples, of which the
            last has the new value. This makes the block tunable if it was not.
        **coefficients
            New values, such as `gain=` or `taps=`. One that is called `ramp` is set by `ramp_=`, or
            by `ramp=` if nothing else is given.
        """
        with self._lock:
            self._require_usable()
            if ramp is not None or "ramp_" in coefficients:
                ramp, coefficients = self._tuning.told_apart(name, ramp, coefficients)
            samples = 1 if ramp is None else max(whole(ramp, "ramp", 0, _MOST_SAMPLES), 1)
            net = self._engine.program.net
            if self._tuning.move(name, coefficients, samples):
                if net.rechecks:
                    self._cautioned(net.findings)
                return
            self.__dict__.pop("schedule", None)
            if ramp is not None or not self._tuning.patch(name, coefficients):
                new = self._retuned(name, coefficients, None if ramp is None else samples)
                self._spoil()
                self.__dict__.pop("_initial_state", None)
                self.__dict__.update(new.__dict__)
                self._cautioned(net.findings)

    def _retuned(self, name: str, changes: dict[str, ArrayLike], ramp: int | None) -> Stream:
        """Compile a stream to take this one's place, with the changes made or else ramping to them."""
        diagram, snapshot = self._tuning.diagram_after(name, changes), self._snapshot()
        if ramp is None:
            return self._rebuilt(snapshot._replace(diagram=diagram), self._tuning.paths(name, changes))
        new = self._rebuilt(snapshot._replace(tunable=(*self._tunable, name)))
        if not new._tuning.move(name, changes, ramp):
            raise new._tuning.no_ramp(name, changes)
        return new

    def _rebuilt(self, snapshot: Snapshot, changed: Sequence[str] = ()) -> Stream:
        """Compile a stream to take this one's place, in which the blocks at some paths have `changed`."""
        new = _compiled(snapshot, self._lock)
        self._tuning.check_replaceable(new._tuning, changed)
        new._resume(snapshot, changed)
        return new

    def copy(self) -> Stream:
        """An independent stream that continues exactly as this one would."""
        with self._lock:
            return _restored(self._snapshot())

    __copy__ = copy

    def __deepcopy__(self, memo: object) -> Stream:
        return self.copy()

    def checkpoint(self, path: str | os.PathLike[str]) -> None:
        """Write the graph and its state to a versioned file at `path`, for `Stream.restore`."""
        with self._lock:
            write_checkpoint(self._snapshot(), path)

    @staticmethod
    def restore(path: str | os.PathLike[str]) -> Stream:
        """A stream that continues from the checkpoint at `path`. No code in the file is run."""
        try:
            return _restored(read_checkpoint(path))
        except ValueError as error:
            reason = str(error).removeprefix(f"cannot read {path}: ")
            raise GraphError(f"cannot restore {path}: {reason}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        with self._lock:
            return _restored, (self._snapshot().for_pickling(),)

    def _require_usable(self) -> None:
        if self._spoiled or self._entry.failed:
            raise RuntimeError("the stream was stopped partway through a chunk; call reset() to use it again")

    @within_memory("for a copy of the stream's state")
    def _snapshot(self) -> Snapshot:
        self._require_usable()
        time = self._ticks * self._engine.program.tick
        state = self._tuning.state()
        settings = self._dtypes, self.channels, self._optimize, self._workers
        return Snapshot(
            self._diagram,
            *settings,
            time,
            state,
            tuple(self._waiting),
            tuple(self._latest),
            exact_chunking=self._exact_chunking,
            tunable=self._tunable,
        ).without_leading_zeros()

    @within_memory("for a copy of the stream's state")
    def _resume(self, snapshot: Snapshot, changed: Sequence[str] = ()) -> None:
        self._tuning.stand(snapshot.ticks(self._engine.program.tick), snapshot.state, changed)

        def accepted(arrays: Sequence[Array]) -> list[Array]:
            pairs = zip(arrays, self.inputs, strict=True)
            return [np.array(given.accept(x, port, self.channels), port.dtype) for x, port in pairs]

        self._ready(accepted(snapshot.waiting), accepted(snapshot.latest))

    @printable
    def __repr__(self) -> str:
        return f"<Stream of {self._diagram}, {self.inputs[0].dtype}, {len(self.schedule)} steps>"


def _compiled(snapshot: Snapshot, lock: threading.Lock | None = None) -> Stream:
    settings = snapshot.dtypes, snapshot.channels, snapshot.optimize, snapshot.workers
    return Stream(snapshot.diagram, *settings, snapshot.exact_chunking, snapshot.tunable, lock)


def _restored(snapshot: Snapshot) -> Stream:
    stream = _compiled(snapshot)
    snapshot.check_fits(stream._engine.program)
    stream._resume(snapshot)
    return stream
