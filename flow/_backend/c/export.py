"""From a diagram to C files: the stages of a stream, with the C back end in place of the native one."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import Carrier, whole
from flow._backend.c import text
from flow._backend.c.clock import Clock
from flow._backend.c.delay import delay_of
from flow._backend.c.files import hiding_warnings, source_path, write_all
from flow._backend.c.integers import header_notes
from flow._backend.c.interface import Facts, Interface
from flow._backend.c.module import Module
from flow._backend.c.pipeline import (
    base_rate,
    default_tile,
    in_order,
    lower_to_floating_point,
    lower_to_integers,
)
from flow._backend.c.roughened import Accuracy, accuracy, roughened
from flow._backend.c.self_test import Compile, self_test
from flow._backend.c.setters import tunable_equations
from flow._backend.c.single import narrowed, refuse_long_wrapping
from flow._backend.c.source import source
from flow._check import checked
from flow._check.flatten import Flat
from flow._check.limits import lower_within_limits
from flow._errors import GraphError, warn, within_memory
from flow._files import PathLike
from flow._ir.lowered import Lowered
from flow._ir.net import collector_paused, is_loop
from flow._ir.queries import memory
from flow._passes.words.wording import warnings_for
from flow._wire.diagram import Diagram

_KINDS = {
    "float32": "float",
    "complex64": "float",
    "float64": "double",
    "complex128": "double",
    "int16": "int16_t",
    "int32": "int32_t",
    "int64": "int64_t",
}
_PRECISIONS = ("mixed", "single")
_LONGEST_TILE = 1 << 20
_WORTH_A_WARNING = 80  # dB; an error that lies less far below the signal


class Options(NamedTuple):
    """The arguments of `Graph.export_c` that have these names."""

    tunable: Sequence[str]
    self_test: bool
    tile: int | None
    precision: str
    overwrite: bool


class _Export(NamedTuple):
    """The text of each file by the ending of its name, and what to warn of."""

    files: dict[str, str]
    warnings: list[str]


def _types(diagram: Diagram, dtype: Any, complex_inputs: bool) -> tuple[str, list[bool]]:
    """The C type of the samples, and which inputs are complex."""
    given = dtype if isinstance(dtype, list | tuple) else [dtype] * len(diagram.inputs)
    if len(given) != len(diagram.inputs):
        raise ValueError(f"give one dtype, or one for each of the {len(diagram.inputs)} inputs")
    try:
        names = [np.dtype(kind).name for kind in given]
    except TypeError:
        names = [repr(dtype)]
    if unknown := [name for name in names if name not in _KINDS]:
        raise ValueError(f"C samples cannot be {unknown[0]}; the dtype must be one of {', '.join(_KINDS)}")
    kinds = {_KINDS[name] for name in names}
    if len(kinds) > 1 and kinds != {"float", "double"}:
        raise ValueError("the inputs must be all floating point, or all of one integer type")
    kind = "double" if "double" in kinds else next(iter(kinds), "float")
    return kind, [complex_inputs or "complex" in name for name in names]


def _memory(net: Lowered) -> int | None:
    """For how many samples of the first input one of them goes on mattering; None is for ever."""
    spans = list(map(memory(net).get, net.outputs.values()))
    return None if None in spans else math.ceil(max(span or 0 for span in spans) * base_rate(net))


@within_memory("to write the graph as C")
def export_c(
    diagram: Diagram,
    given: PathLike,
    dtype: DTypeLike | Sequence[DTypeLike],
    complex_inputs: bool,
    compile_: Compile,
    options: Options,
) -> tuple[Path, ...]:
    """Write the files that `Graph.export_c` describes: all of them, or none if anything is refused.

    `compile_` gives the streams that a self-test is checked against, and that measure single precision.
    """
    path = source_path(given)
    kind, is_complex = _types(diagram, dtype, complex_inputs)
    if options.tile is not None:
        options = options._replace(tile=whole(options.tile, "tile", 1, _LONGEST_TILE))
    if options.precision not in _PRECISIONS:
        raise ValueError(f"precision must be one of {list(_PRECISIONS)}, not {options.precision!r}")
    if options.precision == "single" and kind == "double":
        raise ValueError("precision='single' needs samples of np.float32 or np.complex64")
    with collector_paused():
        export = _written(checked(diagram, is_complex), path.stem, kind, compile_, options)
    files = {path.with_name(path.stem + ending): contents for ending, contents in export.files.items()}
    write_all(files, options.overwrite)
    for warning in (*hiding_warnings(path), *export.warnings):
        warn(warning)
    return tuple(files)


def _written(flat: Flat, stem: str, kind: str, compile_: Compile, options: Options) -> _Export:
    tuned, settings = tunable_equations(flat, options.tunable)
    single = options.precision == "single" and kind == "float"
    if tuned and kind not in text.REALS:
        raise GraphError(
            f"'{next(iter(tuned))}' cannot be tunable in integers, since the length of every word after it "
            "follows from its coefficients; feed them in as a quantized input and multiply by that",
            list(tuned),
        )
    net, _ = lower_within_limits(flat, instead=tuned)
    span = _memory(net)
    if kind in text.REALS:
        lower_to_floating_point(net, np.float32 if kind == "float" else np.float64)
        port_steps, warnings = {}, warnings_for(net.present_findings())
        notes = [f"Caution: {text.plain(warning)}." for warning in warnings]
    else:
        port_steps, warnings = lower_to_integers(net, 8 * text.BYTES[kind]), []
        notes = header_notes(net.findings)
    steps, longest_tile = in_order(net)
    clock = Clock(
        base_rate(net), min(options.tile or default_tile(net, kind, single), longest_tile or _LONGEST_TILE)
    )
    module = Module(text.identifier(stem, "graph"), kind, clock, settings, single)
    interface = Interface(module, net, f"{stem}.h", kind, port_steps)
    code, stack = source(module, steps, interface)
    files = {".c": code}

    drawn, _ = lower_within_limits(flat)
    if single:
        refuse_long_wrapping(drawn)
        cost = accuracy(compile_, flat, drawn, tuned)
        notes.append(f"Accuracy: {_in_words(cost)}.")
        if cost and cost.decibels < _WORTH_A_WARNING:
            warnings.append(f"{_in_words(cost)}. {_usual_causes(drawn, tuned)}")
    header = interface.header_text(Facts(*delay_of(drawn), span, stack, notes))
    files[".h"] = narrowed(header) if single else header
    if options.self_test:
        rough = [roughened(flat, tuned, seed) for seed in (None, 0, 1)] if single else []
        files["_test.c"], weaknesses = self_test(compile_, flat, drawn, interface, rough)
        warnings += weaknesses
    return _Export(files, warnings)


def _usual_causes(drawn: Lowered, tuned: Collection[str]) -> str:
    """Name those causes of a great loss that this graph may have, each with its cure."""
    causes = []
    if any(map(is_loop, drawn.components())):
        causes.append(
            "Poles close to the unit circle do that: use short sections with the gain spread among them, "
            "StateVariable, or a lower rate."
        )
    if any(isinstance(node.item, Carrier) and node.name in tuned for node in drawn.nodes):
        causes.append("The phase of a tunable mixer drifts, since its frequency is a float.")
    if causes:
        return " ".join([*causes, "precision='mixed' keeps that in doubles"])
    return "Large numbers that cancel do that, and so do thresholds and short words; np.float64 loses less"


def _in_words(cost: Accuracy | None) -> str:
    if cost is None:
        return (
            "the cost of single precision is not known, since the graph refuses noise within +-1, or gives "
            "only zeros or nothing finite for it"
        )
    if cost.decibels == math.inf:
        return f"an estimate found no error from single precision, on {cost.samples:,} samples of noise"
    if not cost.decibels:
        return (
            f"single precision ruins {text.quoted(cost.output)}: the error is as large as the signal, or more"
        )
    return (
        f"in single precision, the error at {text.quoted(cost.output)} is about {cost.decibels:.0f} dB below "
        f"the signal, on {cost.samples:,} samples of noise"
    )
