"""Lower a graph so that each number of a trainable block is traced back to its coefficients."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks import Block
from blocks.model import (
    Array,
    Carrier,
    Equation,
    Formula,
    Function,
    Interpolation,
    Linear,
    LinearMap,
    Op,
    Table,
    Tape,
    Traced,
    UntraceableError,
)
from flow._check.flatten import Flat
from flow._check.limits import lower_within_limits
from flow._errors import GraphError, blaming
from flow._ir.lowered import Lowered
from flow._ir.net import Node
from flow._passes.tunable.matrices import matrix_of
from flow._passes.tunable.trace import Trace, real_numbers, trace, traced_fields
from flow._wire.diagram import Diagram
from flow._wire.names import Address, BlockNames

_SMOOTH_FIELDS: dict[type[Op], set[str]] = {
    Formula: {"parameters"},
    Carrier: {"cycles", "phases"},
    Table: {"rows"},
    Interpolation: {"pieces"},
}
"""The numbers that have a gradient, of each operation but a sum or a matrix."""


class Trainable(NamedTuple):
    """Some coefficients, by name, which the blocks at several `addresses` may share."""

    name: str
    addresses: list[Address]
    values: dict[str, Array]


def refuse_functions(flat: Flat) -> None:
    """Raise GraphError if an output depends on a user's Python function."""
    for node in lower_within_limits(flat)[0].nodes:
        if isinstance(node.item, Function):
            raise GraphError(
                f"block '{node.name}' runs a Python function, which has no form in PyTorch; write it as a "
                "formula or with equations, or cut the graph there and put a module of your own between",
                [node.name],
            )


def trainable_blocks(flat: Flat, names: Sequence[str]) -> list[Trainable]:
    """Find the coefficients that the names stand for. Uses of one name share those that are equal."""
    known = BlockNames(flat.diagram) if names else None
    found: dict[object, Trainable] = {}
    for name in names:
        assert known is not None
        nodes = {address: flat.node_at[address] for address in known.blocks(name)}
        chosen = {address: _smooth_coefficients(node) for address, node in nodes.items()}
        if not any(chosen.values()):
            raise GraphError(
                f"'{name}' has no coefficients with a gradient, so it cannot be trainable", [name]
            )
        for address, values in chosen.items():
            numbers = tuple((key, array.shape, array.tobytes()) for key, array in values.items())
            if values:
                identity = _given_path(flat.diagram, address), numbers
                found.setdefault(identity, Trainable(nodes[address].name, [], values)).addresses.append(
                    address
                )
    return list(found.values())


def _given_path(diagram: Diagram, address: Address) -> tuple[str | int, ...]:
    """Return the names that the user gave on the way to a block, and the index of each part without one."""
    path, item = list[str | int](), diagram
    for index in address:
        part: Any = item.parts[index].item
        path.append(part.name or index)
        item = part
    return tuple(path)


def _smooth_coefficients(node: Node[Block]) -> dict[str, Array]:
    """Return the coefficients of a block, but for those such as a word length, which have no gradient."""
    values = {key: array for key, array in node.item.coefficients().items() if array.size}
    if not values:
        return {}
    with blaming(node.name):
        with contextlib.suppress(UntraceableError):
            if _is_smooth(trace(node.item, node.reads, values)):
                return values
        smooth, failure = {}, None
        for key, array in values.items():
            try:
                if _is_smooth(trace(node.item, node.reads, [key])):
                    smooth[key] = array
            except UntraceableError as error:
                failure = error
        # A block that declares its coefficients means all of them to be changed.
        if failure is not None and node.item.coefficient_axes:
            raise ValueError(
                f"it cannot be trainable, since its weights cannot be followed back to its coefficients: "
                f"{failure}. Work them out with NumPy's functions alone"
            )
    return smooth


def _is_smooth(found: Trace) -> bool:
    return all(
        field in _SMOOTH_FIELDS.get(type(op), ())
        for op, *_ in found.equations
        for field, _ in traced_fields(op)
    )


class Ledger:
    """The `tape` on which all trainable blocks are traced, and the first values of their coefficients."""

    def __init__(self, trainables: Sequence[Trainable]) -> None:
        self.tape = Tape()
        self._values = real_numbers(array for each in trainables for array in each.values.values())

    def initial(self, numbers: Any) -> Array:
        """Return the values that some real numbers, which may be traced, have before any training."""
        if not isinstance(numbers, Traced):
            return np.asarray(numbers)
        with np.errstate(all="ignore"):
            values: Array = self.tape.rule(numbers.slots.ravel()).evaluate(self._values)
        return values.reshape(numbers.shape)


def lower_traced(flat: Flat, trainables: Sequence[Trainable], tape: Tape) -> Lowered:
    """Lower a graph. Numbers that follow from the `trainables` are traced on `tape`."""
    instead = {}
    for number, trainable in enumerate(trainables):
        slots = [
            tape.coefficient(f"{number}: {key}", array.size * (1 + np.iscomplexobj(array)))
            for key, array in trainable.values.items()
        ]
        for node in map(flat.node_at.__getitem__, trainable.addresses):
            with blaming(node.name):
                found = trace(node.item, node.reads, trainable.values)
                instead[node.name] = _Replay(found, tape, np.concatenate(slots)).equations()
    return lower_within_limits(flat, instead=instead)[0]


class _Replay:
    """Repeats a block's own trace on the `tape` of the whole graph, where its coefficients have `slots`."""

    def __init__(self, found: Trace, tape: Tape, slots: Array) -> None:
        self._found, self._tape, self._slots = found, tape, slots

    def equations(self) -> list[Equation]:
        with self._found.tape:
            return [each._replace(op=self._operation(each)) for each in self._found.equations]

    def _operation(self, equation: Equation) -> Op:
        op: Any = equation.op
        if isinstance(op, LinearMap):
            terms = matrix_of(equation, self._found.shapes)
            weights = self._moved(terms.weight)
            return Linear(terms.weighted(weights))
        changes = {field: self._moved(getattr(op, field)) for field, _ in traced_fields(op)}
        changed: Op = dataclasses.replace(op, **changes)
        return changed

    def _moved(self, array: Any) -> Any:
        if isinstance(array, list | tuple):
            return [self._moved(item) for item in array]
        if not isinstance(array, Traced):
            return array
        rule, tape = self._found.rule([array]), self._tape
        row = np.concatenate([self._slots, tape.constant(rule.constants)])
        for function, arguments in rule.steps:
            row = np.concatenate([row, tape.apply(function, *(row[slots] for slots in arguments))])
        slots = (row[rule.results] * rule.signs).view(complex if array.dtype.kind == "c" else float)
        return Traced(tape, slots.reshape(array.shape))
