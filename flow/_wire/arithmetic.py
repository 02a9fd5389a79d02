"""Arithmetic on signals: the block that each operation adds, and joining those into whole formulas."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks import Block, Conjugate, Formula, Gain, Imaginary, Magnitude, Multiplier, Real, Summer
from blocks.model import Array, coefficients, is_expression
from flow._wire.diagram import Part, Port

_MOST_INPUTS, _MOST_OPERATIONS = 4, 16  # in one box; a larger formula would be too wide to read
_SPELLINGS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "remainder": "{} % {}",
    "power": "{} ** {}",
    "negative": "-{}",
    "less": "{} < {}",
    "less_equal": "{} <= {}",
    "greater": "{} > {}",
    "greater_equal": "{} >= {}",
    "equal": "{} == {}",
    "not_equal": "{} != {}",
    "logical_and": "{} & {}",
    "logical_or": "{} | {}",
    "logical_not": "~{}",
}
_OF_SIGNALS: dict[str, Block] = {
    "add": Summer("++"),
    "subtract": Summer("+-"),
    "multiply": Multiplier(),
    "negative": Gain(-1),
    "abs": Magnitude(),
    "real": Real(),
    "imag": Imaginary(),
    "conj": Conjugate(),
}


class Operation(NamedTuple):
    """A function as it was written. An operand is a port (a tuple) or a constant (an array)."""

    function: str
    operands: tuple[Port | Array, ...]

    @property
    def ports(self) -> list[Port]:
        return [operand for operand in self.operands if isinstance(operand, tuple)]


def constant(value: Any) -> Array:
    """A private copy of a number, or of one for each lane."""
    if any(map(is_expression, np.asarray(value, object).flat)):
        return np.array(value, object)  # the block that gets it checks it
    coefficients(value, "a constant in arithmetic on signals", (0, 1), finite=False)
    return np.array(value)


def part_of(operation: Operation) -> Part:
    """The block for one operation: a gain, a summer or the like if it can be, and else a formula."""
    (function, operands), ports = operation, tuple(operation.ports)
    if len(ports) == len(operands) and function in _OF_SIGNALS:
        return Part(_OF_SIGNALS[function], ports)
    factor = next((operand for operand in operands if not isinstance(operand, tuple)), None)
    if factor is not None and function == "multiply":
        return Part(Gain(factor), ports)
    if factor is not None and function == "divide" and factor is operands[1]:
        if not factor.all():
            raise ZeroDivisionError("a signal cannot be divided by zero")
        return Part(Gain(1 / factor), ports)
    return _formula(operation, {})


def spelled(function: str, operands: Sequence[str]) -> str:
    """A function of some operands as a `Formula` reads it: with its operator, or else as a call."""
    if function in _SPELLINGS:
        return _SPELLINGS[function].format(*operands)
    return f"{function}({', '.join(operands)})"


def _formula(last: Operation, earlier: Mapping[int, Operation]) -> Part:
    """One block for `last` and the `earlier` operations that feed it, which are given by part index."""
    inputs: dict[Port, str] = {}
    constants: dict[int, tuple[str, Array]] = {}

    def text(operand: Port | Array) -> str:
        if not isinstance(operand, tuple):
            return constants.setdefault(id(operand), (f"c{len(constants)}", operand))[0]
        if operand[0] in earlier:
            return f"({written(earlier[operand[0]])})"
        return inputs.setdefault(operand, f"x{len(inputs)}")

    def written(operation: Operation) -> str:
        function, operands = operation
        if function == "power" and _is_plain_exponent(operands[1]):
            return f"{text(operands[0])} ** {float(np.real(operands[1])):g}"
        return spelled(function, [text(operand) for operand in operands])

    formula = written(last)
    formula = re.sub(r"\bx0\b", "x", formula) if len(inputs) == 1 else formula
    return Part(Formula(formula, name=None, **dict(constants.values())), tuple(inputs))


def _is_plain_exponent(operand: Port | Array) -> bool:
    """Whether an exponent is written into the formula, which can then multiply it out."""
    if isinstance(operand, tuple) or operand.ndim or operand.dtype.kind == "c":
        return False
    if is_expression(operand.item()) and not operand.item().is_Rational:
        return False
    return bool(operand == 0.5 or (abs(operand) < 100 and operand % 1 == 0))


def join_formulas(
    parts: Sequence[Part], operations: Mapping[int, Operation], pinned: Collection[Port]
) -> tuple[list[Part], set[int]]:
    """The parts with each formula in one block, and the indices of those that went into another.

    Only the `operations` are joined, and never across a `pinned` wire or one that is read elsewhere.
    Without a `Formula` among them, gains, summers and multipliers stay as they are.
    """
    joined, gone = list(parts), set[int]()
    if not any(isinstance(parts[k].item, Formula) for k in operations):
        return joined, gone
    readers: dict[int, set[int]] = {k: set() for k in operations}
    for k, part in enumerate(parts):
        for source, _ in part.sources:
            if source in readers:
                readers[source].add(k)
    free = {k: users for k, users in readers.items() if (k, 0) not in pinned}
    no_sums = {k: users for k, users in free.items() if not isinstance(parts[k].item, Summer)}
    for last in sorted(operations, reverse=True):
        if last in gone:
            continue
        members, inputs = _gather(last, operations, free)
        if len(inputs) > _MOST_INPUTS:
            members, inputs = _gather(last, operations, no_sums)
        formulas = [k for k in members if isinstance(parts[k].item, Formula)]
        # A summer or a multiplier at which another signal joins a formula's result is drawn as itself.
        if len(members) > 1 and any(inputs <= _sources(k, members, operations) for k in formulas):
            joined[last] = _formula(operations[last], {k: operations[k] for k in members})
            gone |= members - {last}
    return joined, gone


def _gather(
    last: int, operations: Mapping[int, Operation], readers: Mapping[int, set[int]]
) -> tuple[set[int], set[Port]]:
    """Return the operations that can join `last` in one box, and the ports that feed them from outside.

    An operation can join if it is a key of `readers`, all that read it have joined, and the box has room.
    """
    members, uses, size = {last}, Counter(operations[last].ports), 1
    waiting = set(uses)
    while waiting:
        port = max(waiting)  # the latest first, so that its readers have been seen
        waiting.remove(port)
        k, _ = port
        if k not in readers or not readers[k] <= members:
            continue
        feeding = operations[k].ports
        if size + uses[port] <= _MOST_OPERATIONS:
            members.add(k)
            times = uses.pop(port)  # its text is written out once for each use
            size += times
            uses.update(feeding * times)
            waiting.update(feeding)
    return members, set(uses)


def _sources(member: int, members: set[int], operations: Mapping[int, Operation]) -> set[Port]:
    """The ports that one of the `members` depends on."""
    found, todo = set[Port](), [member]
    while todo:
        ports = operations[todo.pop()].ports
        found.update(ports)
        todo += [k for k, _ in ports if k in members]
    return found
