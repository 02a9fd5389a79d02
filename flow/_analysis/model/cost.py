"""The arithmetic and storage of a graph as drawn."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import (
    Array,
    Carrier,
    Expression,
    Formula,
    MovingTap,
    Op,
    Shape,
    Terms,
    Transform,
    printable,
)
from flow._analysis.model.view import Subject, quoted
from flow._check import checked
from flow._check.lower import lower
from flow._graph import Graph
from flow._ir.net import Node

_FREE = ("negative", "real", "imag", "conj", "where")


@dataclass(frozen=True, repr=False)
class Cost:
    """What `cost` counted, in real numbers and real operations.

    Attributes
    ----------
    multiplies, additions : float
        Per sample of the first input.
    delays : int
        Values stored.
    blocks : mapping
        The `Cost` of each block, by name.
    uncounted : tuple of str
        `Custom` blocks, whose arithmetic is unknown.
    functions : mapping
        How often formulas use each other function, such as "log10" or "divide", per input sample.
    """

    multiplies: float = 0.0
    additions: float = 0.0
    delays: int = 0
    blocks: Mapping[str, Cost] = field(default_factory=dict, compare=False)
    uncounted: tuple[str, ...] = ()
    functions: Mapping[str, float] = field(default_factory=dict, hash=False)

    @printable
    def __repr__(self) -> str:
        text = f"{self.multiplies:.6g} multiplies and {self.additions:.6g} additions per input sample"
        calls = ", ".join(f"{count:.6g} {name}" for name, count in self.functions.items())
        text += f" (and {calls})" * bool(calls) + f", {self.delays} delays"
        return text + f", not counting {quoted(self.uncounted)}" * bool(self.uncounted)


def cost(graph: Subject, *, dtype: DTypeLike = np.float64) -> Cost:
    """Real multiplications and additions per input sample, and delays, of a graph as drawn.

    Coefficients of 0 and ±1 cost no multiplication. A complex product is 4 multiplications and 2
    additions. An FFT of size N is 2N·log₂N and 3N·log₂N, a real one half that, and a DCT-IV
    N(log₂N/2 + 1) and 1.5N·log₂N; their scaling is free. Nothing is saved on a filter's symmetry,
    on zeros that an interpolator inserts, or on samples that a decimator drops. In a formula, a
    part that appears twice is counted once, and dividing by a constant is a multiplication.

    Parameters
    ----------
    graph : Graph or Block
    dtype : dtype
        The type of the input. Complex samples cost more than real ones.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> cost(Decimator(2) >> FIR([2, 3, 4, 5]))
    2 multiplies and 1.5 additions per input sample, 3 delays
    """
    graph = Graph.of(graph)
    net = lower(checked(graph._diagram, [np.dtype(dtype).kind == "c"] * len(graph.inputs), loops=False))
    unit, parts = next(iter(net.inputs.values())).rate, dict[str, list[Cost]]()
    for node in net.nodes:
        rate = float(node.outputs[0].rate / unit)
        if node.outputs[-1] in net.registers:
            own = Cost(uncounted=(node.name,))
        elif isinstance(node.item, Formula):
            counts = {name: count * rate for name, count in _in_formula(node.item, node.reads).items()}
            own = Cost(counts.pop("multiply", 0.0), counts.pop("add", 0.0), functions=counts)
        else:
            multiplies, additions, delays = _per_output(node)
            own = Cost(multiplies * rate, additions * rate, delays)
        parts.setdefault(node.name, []).append(own)
    blocks = {name: _total(costs, {}) for name, costs in parts.items()}
    return _total(list(blocks.values()), blocks)


def _total(costs: list[Cost], blocks: Mapping[str, Cost]) -> Cost:
    multiplies, additions = math.fsum(c.multiplies for c in costs), math.fsum(c.additions for c in costs)
    uncounted = tuple(name for c in costs for name in c.uncounted)
    functions: dict[str, float] = {}
    for name, count in (item for c in costs for item in c.functions.items()):
        functions[name] = functions.get(name, 0.0) + count
    return Cost(multiplies, additions, sum(c.delays for c in costs), blocks, uncounted, functions)


def _in_formula(op: Formula, reads: Sequence[Shape]) -> Counter[str]:
    """Real multiplications ("multiply"), additions ("add") and other functions per sample."""
    counts: Counter[str] = Counter()

    def value(tree: Expression) -> Array:
        """A constant as it is. A signal stands as 2, or 2 + 2j, in each lane, which nothing makes free."""
        read = [reads[part.position].lanes for part in tree.walk() if part.function == "input"]
        if not read:
            return tree.evaluate([], op.parameters)
        sizes = [op.parameters[part.position].size for part in tree.walk() if part.function == "parameter"]
        is_complex = tree.is_complex([x.complex for x in reads], op.parameters)
        return np.full(max(read + sizes), 2 + 2j if is_complex else 2)

    def varies(tree: Expression) -> bool:
        return any(part.function == "input" for part in tree.walk())

    for tree in dict.fromkeys(op.expression.walk()):
        function, arguments, _ = tree
        if not arguments or function in _FREE or not varies(tree):
            continue
        a, b, *_ = np.broadcast_arrays(*map(value, arguments * 2))
        exponent = arguments[-1].position if function == "power" and arguments[1].function == "integer" else 0
        if function in ("add", "subtract"):
            counts["add"] += int(np.all([[a.real, a.imag], [b.real, b.imag]], axis=0).sum())
        elif function in ("multiply", "gain") or (function == "divide" and not varies(arguments[1])):
            counts += _in_product(a, b)
        elif exponent > 0:  # by repeated squaring
            for _ in range(exponent.bit_length() + exponent.bit_count() - 2):
                counts += _in_product(a, a)
        elif function == "abs":  # its square root is not counted
            counts += Counter(multiply=2 * a.size, add=a.size) if np.iscomplexobj(a) else Counter()
        else:
            counts[function] += a.size
    return counts


def _in_product(a: Array, b: Array) -> Counter[str]:
    pairs = [(np.abs(x), np.abs(y)) for x in (a.real, a.imag) for y in (b.real, b.imag)]
    multiplies = sum(np.count_nonzero(~np.isin(x, (0, 1)) & ~np.isin(y, (0, 1))) for x, y in pairs)
    return Counter(multiply=int(multiplies), add=2 * int(np.all([a.real, a.imag, b.real, b.imag], 0).sum()))


def _per_output(node: Node[Op]) -> tuple[float, float, int]:
    """Multiplications and additions per output sample, and delays."""
    op, x, lanes = node.item, node.reads[0], node.writes[0].lanes
    if isinstance(op, Transform):
        work = op.size * math.log2(op.size)
        if op.kind == "dct4":
            return (work / 2 + op.size) * (1 + x.complex), 1.5 * work * (1 + x.complex), 0
        return (work, 1.5 * work, 0) if "r" in op.kind else (2 * work, 3 * work, 0)
    if isinstance(op, Carrier):  # the carrier itself comes from a table
        return op.mixes * lanes * (2 + 2 * x.complex), op.mixes * lanes * 2 * x.complex, 0
    if isinstance(op, MovingTap):  # so do the weights of the interpolation
        numbers = node.writes[0].elements
        return numbers * (op.order + bool(op.order)), numbers * op.order, op.history(0) * x.elements
    terms = op.terms(node.reads, node.writes)
    if terms is None:
        return 0, 0, 0
    terms = terms.select(np.abs(terms.weight) > 0)
    additions = len(terms.row) - len(np.unique(terms.row))
    return np.count_nonzero(np.abs(terms.weight) != 1) / terms.up, additions / terms.up, _delays(terms)


def _delays(terms: Terms) -> int:
    """The fewer of the past inputs and the partial sums of future outputs that it needs."""
    phase, element = np.divmod(terms.row, terms.out_elements[0])
    index, lane = np.divmod(terms.column, np.array(terms.in_elements)[terms.read])
    down = np.array(terms.down)[terms.read]
    age = phase * down - index * terms.up
    counts = []
    for key, samples in (
        (lane * len(terms.down) + terms.read, -(-age // terms.up)),
        (element, -(-age // down)),
    ):
        deepest = np.zeros(key.max(initial=0) + 1, np.int64)
        np.maximum.at(deepest, key, samples)
        counts.append(int(deepest.sum()))
    return min(counts)
