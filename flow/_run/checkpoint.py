"""A stream's graph and state, and the file that holds them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, WeightedSum
from flow._check import checked
from flow._check.lower import lower
from flow._errors import GraphError, within_memory
from flow._files import PathLike
from flow._ir.net import histories
from flow._run.state import LOW_BITS, State
from flow._schedule.program import Program
from flow._storage import (
    check_version,
    decode,
    decode_array,
    encode,
    encode_array,
    field,
    read_json,
    write_json,
)
from flow._wire.diagram import Diagram

_FORMAT, _VERSION = "bandflow checkpoint", 3
_VERSION_WITHOUT_OMISSIONS = 2  # written whenever it will do, so that older releases can read the file
_MOST_BYTES = 1 << 30
_FEWEST_OMITTED = 1 << 16  # numbers; a shorter run of zeros is not worth leaving out


class Snapshot(NamedTuple):
    """Everything that a stream is, in terms of the graph as drawn."""

    diagram: Diagram
    dtypes: tuple[np.dtype[Any], ...]
    channels: int | None
    optimize: bool
    workers: int
    time: Fraction  # a wire at rate r has had ⌈time·r⌉ samples
    state: State
    waiting: tuple[Array, ...]  # for each input, the samples that are ahead of the other inputs
    latest: tuple[Array, ...]  # for each input that is screened, its last sample
    version: int = 1  # of the file it came from; a pickle may be as old as the first
    exact_chunking: bool = True
    tunable: tuple[str, ...] = ()
    omitted: Mapping[str, int] = {}  # for some entries of `state`, how many samples of zeros come before it

    def without_leading_zeros(self) -> Snapshot:
        """The same, in less memory if a long delay has yet to fill."""
        state, omitted = dict(self.state), {}
        for name, past in self.state.items():
            if past.size < _FEWEST_OMITTED or name.endswith(LOW_BITS):
                continue
            together = [key for key in (name, name + LOW_BITS) if key in state]
            zeros = min(_leading_zeros(state[key]) for key in together)
            if zeros * past[:, 0].size >= _FEWEST_OMITTED:
                omitted[name] = zeros
                state |= {key: state[key][:, zeros:].copy() for key in together}
        return self._replace(state=state, omitted=omitted)

    @within_memory("to pickle the stream's state")
    def for_pickling(self) -> Snapshot:
        """Itself, if there is room for the two copies of the state that `pickle.dumps` makes."""
        np.empty(2 * sum(past.nbytes for past in self.state.values()), np.uint8)
        return self

    def ticks(self, tick: Fraction) -> int:
        """Its time, on a clock with this tick."""
        ticks = self.time / tick
        if ticks.denominator != 1 or ticks < 0:
            raise ValueError(f"the checkpoint's time, {self.time}, is not one at which its graph can stand")
        return int(ticks)

    def check_fits(self, program: Program) -> None:
        """Raise ValueError unless it has the past of every wire that this program remembers."""
        if self.time * max(program.spacing) >= 1 << 62:
            raise ValueError(f"the checkpoint's time, {self.time}, is later than a stream can count")
        for name in self.omitted:
            if self.state[name].ndim != 3 or not self.state[name].size:
                raise ValueError(f"the checkpoint lacks the newest sample of wire '{name}'")
        for name, past in self.state.items():
            if name not in program.state and (past.ndim != 3 or past.dtype != float):
                raise ValueError(f"the checkpoint's entry '{name}' must be a float64 array with three axes")
        read: dict[str, int] | None = None
        for name, (wire, depth) in program.state.items():
            shape = program.past_shape(wire, self.channels or 1, depth - self.omitted.get(name, 0))
            past = self.state.get(name, np.zeros((shape[0], 0, shape[2])))
            if past.shape != shape and self.version == 1 and name not in self.omitted:
                read = read or self._depths_read()
                shape = (shape[0], read.get(wire.name, depth), shape[2])
            if past.shape != shape or past.dtype != float:
                raise ValueError(f"the checkpoint lacks the past of wire '{name}', of shape {shape}")
            rest = self.state.get(name + LOW_BITS, past)
            if rest.shape != shape or rest.dtype != float:
                raise ValueError(f"the low bits of wire '{name}' in the checkpoint must have shape {shape}")

    def _depths_read(self) -> dict[str, int]:
        """How much of the past output version 1 holds of each recursive section whose feedback is zero.

        That is only what later blocks read of it.
        """
        net = lower(checked(self.diagram, [kind.kind == "c" for kind in self.dtypes]))
        net.prune()
        read = histories(net.nodes)
        flat = [
            node.outputs[0] for node in net.nodes if isinstance(node.item, WeightedSum) and node.item.kept
        ]
        return {wire.name: read.get(wire, 0) for wire in flat}


def _leading_zeros(past: Array) -> int:
    """How many of a wire's oldest samples are zero in every bit. The newest is never counted."""
    step = max(_FEWEST_OMITTED // past[:, 0].size, 1)
    for start in range(0, past.shape[1], step):
        bits = past[:, start : start + step].view(np.int64)
        if bits.any():
            return start + int(bits.any(axis=(0, 2)).argmax())
    return int(past.shape[1] - 1)


@within_memory("to write the checkpoint")
def write_checkpoint(snapshot: Snapshot, path: PathLike) -> None:
    size = sum(array.nbytes for array in (*snapshot.state.values(), *snapshot.waiting)) * 4 // 3  # in base64
    if size > _MOST_BYTES:
        raise GraphError(
            f"cannot write {path}: the state would take {size / 2**30:.1f} GiB, above the limit of "
            f"{_MOST_BYTES >> 30} GiB; pickle the stream, or use shorter delays or fewer channels"
        )

    def entry(name: str, past: Array) -> dict[str, Any]:
        omitted = {"zeros_before": snapshot.omitted[name]} if name in snapshot.omitted else {}
        return {"wire": name} | omitted | encode_array(past)

    def listed(arrays: Iterable[Array]) -> list[dict[str, Any]]:
        return [encode_array(array) for array in arrays]

    document = {
        "format": _FORMAT,
        "version": _VERSION if snapshot.omitted else _VERSION_WITHOUT_OMISSIONS,
        "dtypes": [dtype.name for dtype in snapshot.dtypes],
        "channels": snapshot.channels,
        "optimize": snapshot.optimize,
        "workers": snapshot.workers,
        "exact_chunking": snapshot.exact_chunking,
        "tunable": list(snapshot.tunable),
        "time": list(snapshot.time.as_integer_ratio()),
        "state": [entry(name, past) for name, past in snapshot.state.items()],
        "waiting": listed(snapshot.waiting),
        "latest": listed(snapshot.latest),
        "graph": encode(snapshot.diagram),
    }
    write_json(document, path, _MOST_BYTES)


@within_memory("to read the checkpoint", "restore it where there is more")
def read_checkpoint(path: PathLike) -> Snapshot:
    """The snapshot in a file. Whether it fits its own graph is only seen once that is compiled."""
    document = read_json(path, _MOST_BYTES)
    version = check_version(document, _FORMAT, _VERSION)
    dtypes, time = field(document, "dtypes", list), field(document, "time", list)
    if not all(name in ("float32", "float64", "complex64", "complex128") for name in dtypes):
        raise GraphError(f"'dtypes' must name float or complex types, not {dtypes!r:.60}")
    if [type(n) for n in time] != [int, int] or time[1] < 1:
        raise GraphError(f"'time' must be a numerator and a denominator, not {time!r:.60}")
    waiting, latest = (tuple(map(decode_array, field(document, key, list))) for key in ("waiting", "latest"))
    if not len(waiting) == len(latest) == len(dtypes):
        raise GraphError("'dtypes', 'waiting' and 'latest' must each have one entry per input")
    tunable = field(document, "tunable", list, [])
    if not all(isinstance(name, str) for name in tunable):
        raise GraphError(f"'tunable' must list names of blocks, not {tunable!r:.60}")
    entries = {field(record, "wire", str): record for record in field(document, "state", list)}
    omitted = {name: field(record, "zeros_before", int, 0) for name, record in entries.items()}
    if any(count < 0 for count in omitted.values()):
        raise GraphError("'zeros_before' cannot be negative")
    return Snapshot(
        decode(field(document, "graph", dict)),
        tuple(map(np.dtype, dtypes)),
        field(document, "channels", int, None),
        field(document, "optimize", bool),
        field(document, "workers", int),
        Fraction(*time),
        {name: decode_array(record) for name, record in entries.items()},
        waiting,
        latest,
        version,
        field(document, "exact_chunking", bool, True),
        tuple(tunable),
        {name: count for name, count in omitted.items() if count},
    )
