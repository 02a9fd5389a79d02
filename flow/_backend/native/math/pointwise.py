"""The tile kernel of memoryless formulas and quantizers."""

from __future__ import annotations

import functools
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Formula
from flow._backend.native.emit import numbers
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, kind_of
from flow._backend.native.emit.numbers import Number, assemble, parts
from flow._backend.native.emit.step import Kernel, pack
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.emit.target import vector_lanes
from flow._backend.native.math.complex_functions import as_complex
from flow._backend.native.math.formulas import formula_of
from flow._backend.native.math.rounding import rounding_of
from flow._backend.native.runtime.jit import compile_text
from flow._backend.native.runtime.machine_code import MachineCode
from flow._integers import round_up
from flow._ir.fused import Pointwise, Quantize
from flow._ir.net import Node

_FIELDS = ("lanes", "row", "behind", "parameters")
_ROW = 512  # numbers, about, over which the cost of starting a row is spread

# Writing the IR takes longer than all the rest, so it is not done again while its code is loaded.
_loaded: weakref.WeakValueDictionary[object, MachineCode] = weakref.WeakValueDictionary()


class _Operand(NamedTuple):
    complex: bool
    shared: bool  # one value serves all lanes
    integer: bool = False


class _Call(NamedTuple):
    """A `function` of the values that it `reads` and of so many `parameters`."""

    function: Callable[..., Number]
    reads: tuple[int, ...]
    parameters: int
    complex: bool


def formula_kernel(node: Node[Formula], real: type) -> Kernel:
    return _kernel(node, formula_of(node.item), node.item.parameters, real)


def rounding_kernel(node: Node[Quantize]) -> Kernel:
    """The kernel of a quantizer that `acts_pointwise`."""
    return _kernel(node, *rounding_of(node.item), np.float64)


def stages_kernel(node: Node[Pointwise], real: type) -> Kernel:
    calls, parameters = [], list[Array]()
    for op, reads, is_complex in node.item.stages:
        function, own = rounding_of(op) if isinstance(op, Quantize) else (formula_of(op), op.parameters)
        calls.append(_Call(function, reads, len(own), is_complex))
        parameters += own
    return _kernel(node, _in_turn(tuple(calls), len(node.inputs)), parameters, np.float64)


@functools.lru_cache(4096)
def _in_turn(calls: tuple[_Call, ...], inputs: int) -> Callable[..., Number]:
    """Return the function of the inputs and then all the parameters that makes each call in turn."""

    def formula(*given: Number) -> Number:
        values, parameters = list(given[:inputs]), iter(given[inputs:])
        for call in calls:
            own = [next(parameters) for _ in range(call.parameters)]
            result = as_complex(call.function(*(values[k] for k in call.reads), *own))
            values.append(result if call.complex else result.real)
        return values[-1]

    return formula


def _kernel(
    node: Node[Any], formula: Callable[..., Number], parameters: Sequence[Array], real: type
) -> Kernel:
    (y,) = node.writes
    reads = tuple(
        _Operand(x.shape.complex, x.shape.lanes < y.lanes, x.number is np.int64) for x in node.inputs
    )
    given = tuple(_Operand(np.iscomplexobj(values), values.size == 1) for values in parameters)
    # A row is one sample if a scalar is spread over it. Otherwise it is many, and fills whole vectors.
    row, vector = y.lanes, vector_lanes(real)
    if row < _ROW and not any(x.shared for x in reads):
        row = round_up(_ROW, math.lcm(row, 2 * vector))
    # Two registers at a time give the CPU other work while it waits on a long chain of operations.
    if row >= 2 * vector:
        vector *= 2
    planes = [
        np.resize(part, 1 if kind.shared else row + vector)
        for values, kind in zip(parameters, given, strict=True)
        for part in ((values.real, values.imag) if kind.complex else (values,))
    ]
    with np.errstate(over="ignore"):
        table: Array = np.concatenate([*planes, []]).astype(real)
    behind = np.array([node.item.history(k) * x.elements for k, x in enumerate(node.reads)], np.int64)
    data = pack(_FIELDS, lanes=y.lanes, row=row, behind=behind, parameters=table)
    form = formula, reads, given, y.complex, real, vector
    compiled = _loaded[form] = _loaded.get(form) or compile_text(_emit(*form))
    return Kernel(compiled.address, data, about="pointwise", generated=(compiled,))


def _emit(
    formula: Callable[..., Number],
    reads: tuple[_Operand, ...],
    parameters: tuple[_Operand, ...],
    complex_write: bool,
    real: type,
    vector: int,
) -> str:
    code, kind = Code(), kind_of(real)
    with code.function("kernel", POINTER) as (address,):
        step, out = StepView(address, _FIELDS), len(reads)
        row, total, y = step["row"], step.count(out) * step["lanes"], step.samples(out, kind)
        wires = [
            step.samples(port, INT if x.integer else kind) + -step.array("behind")[port]
            for port, x in enumerate(reads)
        ]
        constants = _constants(step.array("parameters", kind), parameters, row + vector, vector)

        def piece(index: Value, lane: Value, count: Value | None) -> None:
            at, given = index * row + lane, []
            for wire, (is_complex, shared, _) in zip(wires, reads, strict=True):
                first = wire + (index if shared else at) * (1 + is_complex)
                x = numbers.load(first, is_complex, 0 if shared else vector, count)
                given.append(assemble([part.spread(vector) for part in parts(x)]))
            for planes in constants:
                given.append(
                    assemble([p if isinstance(p, Value) else (p + lane).load(vector) for p in planes])
                )
            result = as_complex(formula(*given))
            numbers.store(y + at * (1 + complex_write), result if complex_write else result.real, count)

        with code.loop(0, (total + row - 1) // row) as index:
            # A vector may run on into the next row, which overwrites it, but not past the last.
            left = total - index * row
            length = row.minimum(left)
            whole = (length + vector - 1).minimum(left) // vector * vector
            with code.loop(0, whole, vector) as lane:
                piece(index, lane, None)
            with code.when(whole < length):
                piece(index, whole, length - whole)
    return str(code)


def _constants(
    table: Pointer, parameters: tuple[_Operand, ...], length: Value, vector: int
) -> list[list[Value | Pointer]]:
    """The real and imaginary parts of each parameter: a register if it is shared, and else a row."""
    found: list[list[Value | Pointer]] = []
    for is_complex, shared, _ in parameters:
        found.append([])
        for _ in range(1 + is_complex):
            found[-1].append(table[0].spread(vector) if shared else table)
            table += 1 if shared else length
    return found
