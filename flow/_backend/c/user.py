"""Calls of the functions that stand for `Custom` blocks, which the user supplies."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocks.model import Array, Function, Shape
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, title
from flow._backend.c.setters import given
from flow._backend.c.text import Lines, affine, cast, counted
from flow._ir.fused import FunctionPart
from flow._ir.net import Node, Wire


def numbers(values: Array) -> Array:
    """With a complex number as two real ones, along the last axis."""
    return np.ascontiguousarray(values).view(float)


class _Declared:
    """One block's function, and the state and parameters that it is called with."""

    def __init__(
        self, module: Module, node: Node[Function | FunctionPart], op: Function, shapes: Sequence[Shape]
    ):
        inputs = op.direct.shape[1]
        *ports, state = shapes
        self.lanes = 1 if op.frames else ports[-1].lanes
        self.sizes = [shape.elements if op.frames else 1 + shape.complex for shape in ports]
        self.returns = len(op.direct) == 1 and not op.frames and max(self.sizes) == 1
        initial = numbers(op.initial.astype(complex if state.complex else float))
        self.state_size, self.state, self.params = len(initial), "NULL", "NULL"
        lane = "k" if self.lanes > 1 else "0"
        if len(initial):
            held = module.field(
                node, "memory", "double", (self.lanes, len(initial)), "its state, for each lane"
            )
            self.state = f"{held}[{lane}]"
            if initial.any():
                table = module.table(node, "initial", initial, "double")
                module.resets += counted("k", self.lanes, [f"memcpy({held}[k], {table}, sizeof {table});"])
        if op.parameters.size:
            rows = numbers(op.parameters).reshape(1 if op.frames else len(np.atleast_2d(op.parameters)), -1)
            if op in module.settings:
                table = module.field(node, "params", "double", rows.shape, "its parameters")
                setting, width = module.settings[op], rows.shape[1]
                value = given(module, setting.setter.name, setting.slots, setting.signs)
                setting.add(counted("k", rows.size, [f"{table}[k / {width}][k % {width}] = {value};"]))
            else:
                table = module.table(node, "params", rows, "double")
            self.params = f"{table}[{lane if len(rows) > 1 else 0}]"
        self.name = module.unique(f"{module.prefix}_{{}}_step", title(node))
        names = [f"x{k}" for k in range(inputs)] + [f"y{k}" for k in range(len(op.direct))]
        if self.returns:
            head, listed = "double", [f"double {name}" for name in names[:-1]]
        else:
            listed = [
                f"{'const ' * (n[0] == 'x')}double {n}[{size}]"
                for n, size in zip(names, self.sizes, strict=True)
            ]
            head = "void"
        about = (
            f"Supply this function, which is the block {text.quoted(node.name)}. It is called for each "
            f"{'frame' if op.frames else 'sample of each lane'}, with {len(initial)} numbers of state and "
            f"{numbers(op.parameters).size if op.frames else numbers(op.parameters).shape[-1]} of parameters."
        )
        if any(shape.complex for shape in shapes) or op.parameters.dtype.kind == "c":
            about += " A complex number is a real part and then an imaginary part."
        if not op.direct.all():
            about += " In a loop it is also called early, on a copy of the state, with zero for a late input."
        parameters = ", ".join([*listed, "double *state", "const double *params"])
        module.declarations += ["", *text.comment(about), f"{head} {self.name}({parameters});"]


def user_kernel(module: Module, node: Node[Function | FunctionPart]) -> Kernel:
    part = node.item
    op, shapes = (
        (part, node.reads + node.writes)
        if isinstance(part, Function)
        else (part.function, [*part.reads, *part.writes])
    )
    if op not in module.shared:
        module.shared[op] = _Declared(module, node, op, shapes)
    declared: _Declared = module.shared[op]
    outputs, count = op.direct.shape
    given, state, lines = dict(enumerate(node.inputs[:count])), declared.state, Lines()
    wanted = dict(enumerate(node.outputs[:-1]))
    if isinstance(part, FunctionPart) and part.output is not None:
        given = dict(zip(np.flatnonzero(op.direct[part.output]).tolist(), node.inputs, strict=False))
        wanted = {part.output: node.outputs[0]}
        if declared.state_size:
            lines += [f"double copy[{declared.state_size}];", f"memcpy(copy, {state}, sizeof copy);"]
            state = "copy"

    def number(wire: Wire, size: int) -> str:
        return module.at(wire, (size * (not op.frames and wire.shape.lanes > 1), "k"), (int(size > 1), "i"))

    def copying(size: int, statement: str) -> Lines:
        return (
            counted("i", size, [statement.replace("[?]", "[i]")])
            if size > 1
            else [statement.replace("[?]", "[0]")]
        )

    if declared.returns:
        values = [number(given[k], 1) if k in given else "0" for k in range(count)]
        call = f"{declared.name}({', '.join([*values, state, declared.params])})"
        stored = [f"{number(y, 1)} = {cast(call, 'double', module.kind(y))};" for y in wanted.values()]
        lines += stored or [f"{call};"]
    else:
        names = [f"given{k}" for k in range(count)] + [f"result{k}" for k in range(outputs)]
        arrays = (f"{name}[{affine(size)}] = {{0}}" for name, size in zip(names, declared.sizes, strict=True))
        lines.append(f"double {', '.join(arrays)};")
        for k, x in given.items():
            lines += copying(declared.sizes[k], f"given{k}[?] = {number(x, declared.sizes[k])};")
        lines.append(f"{declared.name}({', '.join([*names, state, declared.params])});")
        for k, y in wanted.items():
            size = declared.sizes[-1]
            lines += copying(size, f"{number(y, size)} = {cast(f'result{k}[?]', 'double', module.kind(y))};")
    body = counted("k", declared.lanes, lines) if declared.lanes > 1 else lines
    return Kernel("a function that you supply", node.outputs[0].rate, body)
