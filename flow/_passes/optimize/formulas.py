"""Fuse formulas with each other, and with the gains, sums and delays beside them, into one step."""

from __future__ import annotations

import functools
from collections import Counter

import numpy as np

from blocks.model import Array, Expression, Formula, Op, Terms, WeightedSum
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule
from flow._ir.sums import as_sum, fusable_matrix, is_delay, taps
from flow._passes.pipeline import Settings

_MOST_PARTS = 8  # of a sum; a longer one has a kernel that does it better
_MOST_SIZE = 160  # of a fused tree, which bounds the time to compile it

CONJUGATE = Formula(Expression("conj", (Expression("input"),)))


def fuse_formulas(net: Lowered, settings: Settings) -> None:
    """Make one formula of each such group. No wire whose past is needed goes, so no state is lost."""
    formulas = {node for node in net.nodes if isinstance(node.item, Formula)}
    if not formulas:
        return

    def fuse(node: Node[Op]) -> None:
        if _as_formula(node) is None:
            return
        inner = _gather(node)
        if formulas.isdisjoint([node, *inner.values()]):
            return
        builder = _Builder(net, node, inner)
        expression = builder.expression(node)
        if not builder.reads:  # a constant, which needs its wire for the rate alone
            return
        wires, lags = zip(*builder.reads, strict=True)
        node.item = Formula(expression, builder.parameters, lags)
        formulas.add(node)
        net.rewire(node, wires)
        for source in inner.values():
            node.absorb(source)
            net.remove(source)

    net.sort()
    apply_rule(net, fuse, backwards=True)
    net.prune()


def _as_formula(node: Node[Op]) -> tuple[Formula, list[Wire]] | None:
    """What a node does as a formula of some wires, if it can be written as one."""
    wires = *node.inputs, *node.outputs
    if isinstance(node.item, Formula) and all(wire.number is not np.int64 for wire in wires):
        return node.item, node.inputs
    if not all(wire.format.plain for wire in wires):
        return None
    if (terms := fusable_matrix(node)) and conjugates(terms, node):
        return CONJUGATE, node.inputs
    if (total := as_sum(node)) and is_short(total, node):
        return sum_as_formula(total, node), [node.inputs[part.read] for part in total.parts]
    return None


def conjugates(terms: Terms, node: Node[Op]) -> bool:
    """Whether the matrix of a node only takes the complex conjugate."""
    y = node.writes[0]
    if not (y.complex and node.reads == node.writes and terms.down == (terms.up,) == (1,)):
        return False
    diagonal = np.array_equal(terms.row, np.arange(y.elements)) and np.array_equal(terms.row, terms.column)
    return diagonal and np.array_equal(terms.weight, [1, -1] * y.lanes)


def is_short(op: WeightedSum, node: Node[Op]) -> bool:
    """Whether a sum is better done as part of a formula."""
    # A filter keeps its own kernel, so that retuning it to another length compiles nothing.
    is_filter = op.tunable and len({part.read for part in op.parts}) < len(op.parts)
    adds_lanes = any(x.lanes > node.writes[0].lanes for x in node.reads)
    return 0 < len(op.parts) <= _MOST_PARTS and not (op.copies or is_filter or adds_lanes)


def sum_as_formula(op: WeightedSum, node: Node[Op]) -> Formula:
    """A sum as a formula that has an input for each of its parts."""
    terms = [
        Expression("gain", (Expression("parameter", position=k), Expression("input", position=k)))
        for k in range(len(op.parts))
    ]
    total = functools.reduce(lambda a, b: Expression("add", (a, b)), terms)
    weights = [np.asarray(part.weight) for part in op.parts]
    is_complex = any(x.complex for x in node.reads) or any(part.complex for part in op.parts)
    if node.writes[0].complex and not is_complex:
        weights[0] = weights[0].astype(complex)  # what follows must see a complex number
    total = total if node.writes[0].complex else Expression("real", (total,))
    return Formula(total, weights, [part.lag for part in op.parts])


def _gather(last: Node[Op]) -> dict[Wire, Node[Op]]:
    """The wires whose present samples go nowhere but into `last`, and the nodes that make them."""
    members, size = {last}, 0
    inner: dict[Wire, Node[Op]] = {}
    uses: Counter[Wire] = Counter()
    remembered: set[Wire] = set()
    todo: list[Wire] = []

    def admit(node: Node[Op], times: int) -> bool:
        """Count in a node whose tree will appear so many `times`, if there is room. Say whether there was."""
        nonlocal size
        if (described := _as_formula(node)) is None:
            return False
        formula, wires = described
        parts = list(formula.expression.walk())
        if size + times * len(parts) > _MOST_SIZE:
            return False
        size += times * len(parts)
        uses.update([wires[part.position] for part in parts if part.function == "input"] * times)
        remembered.update(wire for k, wire in enumerate(wires) if formula.history(k))
        todo.extend(wires)
        return True

    admit(last, 1)
    while todo:
        wire = todo.pop()
        source = wire.source
        if source is None or source in members or wire.exported or wire in remembered:
            continue
        # A scalar that is spread over lanes would be worked out again for each of them.
        private = members.issuperset(wire.readers) and wire.shape.lanes == last.writes[0].lanes
        if private and admit(source, uses[wire]):
            members.add(source)
            inner[wire] = source
    return inner


class _Builder:
    """Writes a node as one tree over the wires that are not `inner`, which it reads through delays."""

    def __init__(self, net: Lowered, node: Node[Op], inner: dict[Wire, Node[Op]]) -> None:
        self.net, self.node, self.inner = net, node, inner
        self.reads: dict[tuple[Wire, int], int] = {}
        self.parameters: list[Array] = []
        self.expression = functools.cache(self._expression)

    def _expression(self, node: Node[Op]) -> Expression:
        described = _as_formula(node)
        assert described is not None
        (formula, wires), offset = described, len(self.parameters)
        self.parameters += formula.parameters

        def leaf(old: Expression) -> Expression:
            if old.function == "input":
                return self._read(wires[old.position], formula.history(old.position))
            return old._replace(position=old.position + offset) if old.function == "parameter" else old

        return formula.expression.substituted(leaf)

    def _read(self, wire: Wire, lag: int) -> Expression:
        if wire in self.inner:
            return self.expression(self.inner[wire])
        delay = wire.source
        if delay and is_delay(delay) and delay.inputs[0].format.plain:
            self.net.note_delay(delay)
            self.node.absorb(delay)
            wire, more_lag, _ = taps(delay)[0]
            lag += more_lag
        return Expression("input", position=self.reads.setdefault((wire, lag), len(self.reads)))
