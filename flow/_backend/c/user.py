"""Calls of the functions that stand for `Custom` blocks, which the user supplies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from blocks.model import Array, Function, Shape
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, parts_of, title
from flow._backend.c.setters import given
from flow._backend.c.text import Lines, cast, counted
from flow._ir.fused import FunctionPart
from flow._ir.net import Node, Wire

_Ports = Mapping[int, Wire]
"""The wires at some of a block's inputs or outputs, by their numbers."""


def _numbers(values: Array) -> Array:
    """The values with each complex number as two real ones, along the last axis."""
    return np.ascontiguousarray(values).view(float)


class _Supplied:
    """The function for one block, and the state and the parameters that it is called with.

    `shapes` are those of the block's inputs, its outputs and its state.
    """

    def __init__(self, module: Module, node: Node[Any], op: Function, shapes: Sequence[Shape]) -> None:
        *ports, state = shapes
        self._module, self._op = module, op
        self._outputs, self._inputs = op.direct.shape
        self._lanes = 1 if op.frames else ports[-1].lanes  # that it is called for, one by one
        self._sizes = [shape.elements if op.frames else parts_of(shape) for shape in ports]
        self._returns_output = self._outputs == 1 and not op.frames and max(self._sizes) == 1
        self._initial = _numbers(op.initial.astype(complex if state.complex else float))
        self._state = self._held_state(node) if len(self._initial) else "NULL"
        self._parameters = self._held_parameters(node) if op.parameters.size else "NULL"
        self._name = module.unique(f"{module.prefix}_{{}}_step", title(node))
        is_complex = any(shape.complex for shape in shapes) or op.parameters.dtype.kind == "c"
        module.declarations += ["", *text.comment(self._about(node.name, is_complex)), self._prototype()]

    def _held_state(self, node: Node[Any]) -> str:
        module, shape = self._module, (self._lanes, len(self._initial))
        held = module.field(node, "memory", "double", shape, "its state, for each lane")
        if self._initial.any():
            table = module.table(node, "initial", self._initial, "double")
            module.resets += counted("k", self._lanes, [f"memcpy({held}[k], {table}, sizeof {table});"])
        return f"{held}[k]" if self._lanes > 1 else f"{held}[0]"

    def _held_parameters(self, node: Node[Any]) -> str:
        module, op = self._module, self._op
        rows = _numbers(op.parameters).reshape(1 if op.frames else len(np.atleast_2d(op.parameters)), -1)
        if op in module.settings:
            table = module.field(node, "params", "double", rows.shape, "its parameters")
            setting, width = module.settings[op], rows.shape[1]
            value = given(module, setting.setter.name, setting.slots, setting.signs)
            setting.add(counted("k", rows.size, [f"{table}[k / {width}][k % {width}] = {value};"]))
        else:
            table = module.table(node, "params", rows, "double")
        return f"{table}[k]" if self._lanes > 1 and len(rows) > 1 else f"{table}[0]"

    def _about(self, block: str, is_complex: bool) -> str:
        op, parameters = self._op, _numbers(self._op.parameters)
        about = (
            f"Supply this function, which is the block {text.quoted(block)}. It is called for each "
            f"{'frame' if op.frames else 'sample of each lane'}, with {len(self._initial)} numbers of state "
            f"and {parameters.size if op.frames else parameters.shape[-1]} of parameters."
        )
        if is_complex:
            about += " A complex number is a real part and then an imaginary part."
        if not op.direct.all():
            about += " In a loop it is also called early, on a copy of the state, with zero for a late input."
        return about

    def _prototype(self) -> str:
        if self._returns_output:
            result, ports = "double", [f"double x{k}" for k in range(self._inputs)]
        else:
            names = [f"const double x{k}" for k in range(self._inputs)]
            names += [f"double y{k}" for k in range(self._outputs)]
            result, ports = "void", [f"{name}[{size}]" for name, size in zip(names, self._sizes, strict=True)]
        return f"{result} {self._name}({', '.join([*ports, 'double *state', 'const double *params'])});"

    def kernel(self, rate: Fraction, inputs: _Ports, outputs: _Ports, keeps_state: bool = True) -> Kernel:
        """Call it with some of its inputs and zero for the rest, and store some of its outputs."""
        copied = 0 if keeps_state else len(self._initial)
        arrays = {} if self._returns_output else self._arrays()
        lines = self._module.temporaries("double", arrays | ({"copy": copied} if copied else {}))
        if copied:
            lines.append(f"memcpy(copy, {self._state}, {copied} * sizeof *copy);")
        call = self._by_value if self._returns_output else self._by_arrays
        lines += call(inputs, outputs, f"{'copy' if copied else self._state}, {self._parameters}")
        return Kernel("a function that you supply", rate, text.for_each("k", self._lanes, lines))

    def _arrays(self) -> dict[str, int]:
        """The name and the size of the array for each input and output."""
        names = [f"given{k}" for k in range(self._inputs)] + [f"result{k}" for k in range(self._outputs)]
        return dict(zip(names, self._sizes, strict=True))

    def _number(self, wire: Wire, size: int) -> str:
        """Number i of the `size` that one call takes from a wire, or gives it."""
        lane = 0 if self._op.frames else text.stepping(wire.shape.lanes, "k", size)
        return self._module.at(wire, lane, text.stepping(size, "i"))

    def _stored(self, wire: Wire, size: int, value: str) -> str:
        return f"{self._number(wire, size)} = {cast(value, 'double', self._module.kind(wire))};"

    def _by_value(self, inputs: _Ports, outputs: _Ports, last_arguments: str) -> Lines:
        values = [self._number(inputs[k], 1) if k in inputs else "0" for k in range(self._inputs)]
        call = f"{self._name}({', '.join(values)}, {last_arguments})"
        return [self._stored(outputs[0], 1, call) if outputs else f"{call};"]

    def _by_arrays(self, inputs: _Ports, outputs: _Ports, last_arguments: str) -> Lines:
        def element(array: str, size: int) -> str:
            return f"{array}[i]" if size > 1 else f"{array}[0]"

        names = self._arrays()
        filled = {f"given{k}" for k in inputs}
        lines = [
            f"memset({name}, 0, {n} * sizeof *{name});" for name, n in names.items() if name not in filled
        ]
        for k, x in inputs.items():
            size = self._sizes[k]
            lines += text.for_each("i", size, [f"{element(f'given{k}', size)} = {self._number(x, size)};"])
        lines.append(f"{self._name}({', '.join(names)}, {last_arguments});")
        for k, y in outputs.items():
            size = self._sizes[self._inputs + k]
            lines += text.for_each("i", size, [self._stored(y, size, element(f"result{k}", size))])
        return lines


def _supplied(module: Module, node: Node[Any], op: Function, shapes: Sequence[Shape]) -> _Supplied:
    """The parts of one block share its function."""
    if op not in module.shared:
        module.shared[op] = _Supplied(module, node, op, shapes)
    found: _Supplied = module.shared[op]
    return found


def function_kernel(module: Module, node: Node[Function]) -> Kernel:
    *outputs, state = node.outputs
    supplied = _supplied(module, node, node.item, node.reads + node.writes)
    return supplied.kernel(state.rate, dict(enumerate(node.inputs)), dict(enumerate(outputs)))


def part_kernel(module: Module, node: Node[FunctionPart]) -> Kernel:
    part, (y,) = node.item, node.outputs
    supplied = _supplied(module, node, part.function, [*part.reads, *part.writes])
    if part.output is None:  # it only updates the state
        return supplied.kernel(y.rate, dict(enumerate(node.inputs[: len(part.reads)])), {})
    direct = np.flatnonzero(part.function.direct[part.output]).tolist()
    inputs = dict(zip(direct, node.inputs, strict=False))
    return supplied.kernel(y.rate, inputs, {part.output: y}, keeps_state=False)
