"""From a diagram to C files: the stages of a stream, with the C back end in place of the native one."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import whole
from flow._backend.c import text
from flow._backend.c.clock import Clock
from flow._backend.c.delay import delay_of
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
from flow._backend.c.samples import Run, vectors_for
from flow._backend.c.self_test import self_test as test_program
from flow._backend.c.setters import tunable_equations
from flow._backend.c.source import source
from flow._check import checked
from flow._check.flatten import Flat
from flow._check.limits import lower_within_limits
from flow._errors import GraphError, warn
from flow._files import PathLike, replacing
from flow._ir.lowered import Lowered
from flow._ir.net import collector_paused
from flow._ir.queries import memory
from flow._passes.words.wording import warnings_for
from flow._wire.diagram import Diagram

_KINDS = {"float32": "float", "complex64": "float", "float64": "double", "complex128": "double"}
_KINDS |= {"int32": "int32_t", "int64": "int64_t"}
_SYSTEM_HEADERS = ("math", "stddef", "stdint", "stdio", "string")
_LONGEST_TILE = 1 << 20


def _path(given: PathLike) -> Path:
    path = Path(given)
    if path.suffix != ".c":
        raise ValueError(f"the name of the C file must end in .c, as in bank.c, not {str(given)!r}")
    if any(c in "\"'\\" or not c.isprintable() for c in path.stem) or "??" in path.stem:
        raise ValueError(f"{path.name!r} cannot be named in an #include; use letters, digits and underscores")
    if path.stem.lower() in _SYSTEM_HEADERS:
        raise ValueError(f"{path.stem}.h would hide the C library's own header; choose another name")
    return path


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
    return min(kinds, default="float"), [complex_inputs or "complex" in name for name in names]


def _memory(net: Lowered) -> int | None:
    spans = list(map(memory(net).get, net.outputs.values()))
    first = next(iter(net.inputs.values()))
    return None if None in spans else math.ceil(max(span or 0 for span in spans) * first.rate)


def export_c(
    diagram: Diagram,
    given: PathLike,
    dtype: DTypeLike | Sequence[DTypeLike],
    complex_inputs: bool,
    tunable: Sequence[str],
    self_test: Run | None,
    tile: int | None,
) -> tuple[Path, ...]:
    """Write the files that `Graph.export_c` describes: all of them, or none if the graph is refused."""
    path, (kind, paired) = _path(given), _types(diagram, dtype, complex_inputs)
    tile = None if tile is None else whole(tile, "tile", 1, _LONGEST_TILE)
    with collector_paused():
        texts, cautions = _texts(checked(diagram, paired), path.stem, kind, tunable, self_test, tile)
    paths = tuple(path.with_name(path.stem + ending) for ending in (".c", ".h", "_test.c")[: len(texts)])
    with contextlib.ExitStack() as stack:
        for name, contents in zip(paths, texts, strict=True):
            stack.enter_context(replacing(name)).write_bytes(contents.encode())
    for caution in cautions:
        warn(caution)
    return paths


def _texts(
    flat: Flat, stem: str, kind: str, tunable: Sequence[str], self_test: Run | None, tile: int | None
) -> tuple[list[str], list[str]]:
    """The source, the header and any self-test; and what to warn of."""
    tuned, settings = tunable_equations(flat, tunable)
    if tuned and kind not in text.REALS:
        raise GraphError(
            f"'{next(iter(tuned))}' cannot be tunable in integers, since the length of every word after it "
            "follows from its coefficients; feed them in as a quantized input and multiply by that",
            list(tuned),
        )
    drawn, net = lower_within_limits(flat)[0], lower_within_limits(flat, instead=tuned)[0]
    span, port_steps = _memory(net), {}
    if kind in text.REALS:
        lower_to_floating_point(net, np.float32 if kind == "float" else np.float64)
    else:
        port_steps = lower_to_integers(net, 8 * text.BYTES[kind])
    steps, longest = in_order(net)
    clock = Clock(base_rate(net), min(tile or default_tile(net, kind), longest or _LONGEST_TILE))
    module = Module(text.identifier(stem, "graph"), kind, clock, settings)
    interface = Interface(module, net, f"{stem}.h", kind, port_steps)
    code = source(module, steps, interface)
    if kind in text.REALS:
        cautions = warnings_for(net.present_findings())
        notes = [f"Caution: {text.plain(caution)}." for caution in cautions]
    else:
        cautions, notes = [], header_notes(net.findings)
    tests = [test_program(interface, *vectors_for(self_test, drawn, interface, span))] if self_test else []
    return [code, interface.header_text(Facts(*delay_of(drawn), span, notes)), *tests], cautions
