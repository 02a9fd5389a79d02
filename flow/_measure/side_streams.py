"""Which wires carry signals, and which only steer them: indices for a table, or the length of a delay."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable, Iterator
from fractions import Fraction

import numpy as np

from blocks import Block
from blocks.model import Array, LinearMap, Op, Role, Rounding, Table, any_order, is_any_order
from flow._check.lower import lower
from flow._ir.interpreter import interpret_wires
from flow._ir.net import Net, Node, Wire
from flow._ir.queries import reachable, upstream

_TRIAL_SAMPLES = 64  # of each table, when it is tried whether an input gives it legal indices
_MOST_TRIED_INDICES = 32


def part_making(net: Net[Op], wires: Iterable[Wire]) -> Net[Op]:
    """Return the part of a net that makes the `wires`. It shares its nodes, so it must not be edited."""
    needed, part = upstream(wires), Net[Op](net.name)
    part.inputs = net.inputs
    part.nodes = {node: None for node in net.nodes if not needed.isdisjoint(node.outputs)}
    return part


def side_streams(net: Net[Op]) -> dict[Wire, Role]:
    """Return the wires that hold indices or controls, and so are not samples of a signal.

    A wire that is copied into a table holds indices, whatever else reads it. Any other is a side stream
    only if no output is made of it. A detector that decides on indices from a signal works on signals.
    """
    reads = [
        (wire, role)
        for node in net.nodes
        for read, wire in enumerate(node.inputs)
        if (role := node.item.role(read)) in (Role.INDEX, Role.CONTROL)
    ]
    if not reads:
        return {}
    signals = upstream(net.outputs.values(), [Role.SIGNAL])
    found: dict[Wire, Role] = {
        x: role for wire, role in reads if role is Role.INDEX for x in _originals(wire)
    }
    signal_inputs = [wire for wire in net.inputs.values() if wire in signals and wire not in found]
    detected = _downstream(signal_inputs or net.inputs.values())
    seen: set[Wire] = set()
    while reads:
        wire, role = reads.pop()
        if wire in seen or (wire in signals and wire not in found):
            continue
        seen.add(wire)
        found.setdefault(wire, role)
        if (node := wire.source) is not None:
            decides = (
                role is Role.INDEX and wire in detected and not node.item.linear and not only_moves(node)
            )
            if not decides:
                reads += [(x, role) for k, x in enumerate(node.inputs) if node.item.role(k) is Role.SIGNAL]
    return found


def side_streams_of_blocks(blocks: Net[Block]) -> dict[Wire, Role]:
    """Return `side_streams` for the wires between blocks."""
    labeled = copy.copy(blocks)  # lowering keeps the labels, which pair its wires with these
    labeled.labels = {str(k): wire for k, wire in enumerate(blocks.wires())}
    net = lower(labeled)
    sides = side_streams(net)
    return {labeled.labels[label]: sides[wire] for label, wire in net.labels.items() if wire in sides}


def index_inputs(net: Net[Op]) -> dict[str, Array]:
    """Return the inputs that take only whole numbers, because tables are read with them.

    Each comes with a matrix that says whether index b may come straight after index a.
    """
    sides = side_streams(net)
    rules = {}
    for name, wire in net.inputs.items():
        if sides.get(wire) is Role.INDEX and (rule := _rule(net, wire)) is not None:
            rules[name] = rule
    return rules


def first_signal(net: Net[Op]) -> Wire:
    """Return the input in whose samples a delay is counted: the first that does not take indices."""
    indices = index_inputs(net) if len(net.inputs) > 1 else {}
    return next((x for name, x in net.inputs.items() if name not in indices), next(iter(net.inputs.values())))


def only_moves(node: Node[Op]) -> bool:
    """Whether an operation passes whole numbers on as they are."""
    op = node.item
    return isinstance(op, Rounding) or (isinstance(op, LinearMap) and op.routes)


def _originals(wire: Wire) -> set[Wire]:
    """Return a wire and all those that it is a copy of, perhaps delayed or at another rate."""
    return reachable([wire], lambda y: y.source.inputs if y.source and only_moves(y.source) else [])


def _downstream(wires: Iterable[Wire]) -> set[Wire]:
    """Return the `wires` and all that are made of them, short of the tables that they index."""

    def made_of(wire: Wire) -> Iterator[Wire]:
        for node in wire.readers:
            if any(x is wire and node.item.role(k) is Role.SIGNAL for k, x in enumerate(node.inputs)):
                yield from node.outputs

    return reachable(wires, made_of)


def _rule(net: Net[Op], source: Wire) -> Array | None:
    """Return which index may follow which on an input, or None if any signal gives legal indices."""
    reached = _downstream([source])
    tables = {n: n.item for n in net.nodes if isinstance(n.item, Table) and n.inputs[0] in reached}
    rows = min(len(table.rows) for table in tables.values())
    between = reached & upstream([node.inputs[0] for node in tables], [Role.SIGNAL])
    makers = [wire.source for wire in between if wire.source is not None]
    if not all(only_moves(node) and node.item.linear for node in makers):
        return _rule_by_trial(part_making(net, [node.outputs[0] for node in tables]), source, rows)
    orders = [table.follows[:rows, :rows] for table in tables.values()]
    if all(map(is_any_order, orders)):
        return any_order(rows)
    rule = np.all(orders, axis=0)
    if all(wire.rate == source.rate for wire in between):
        return np.asarray(rule)
    return np.diag(rule.diagonal())  # a change of rate keeps the order only of an index that stays


def _rule_by_trial(part: Net[Op], source: Wire, rows: int) -> Array | None:
    """Return the rule for an input from which the indices are worked out, by trying what the tables take."""
    duration = _TRIAL_SAMPLES / min(wire.rate for wire in part.wires())
    size = _size(source, duration)
    random = np.random.default_rng(0)

    def accepted(values: Array) -> bool:
        inputs = [values if x is source else np.zeros(_size(x, duration)) for x in part.inputs.values()]
        try:
            interpret_wires(part, inputs)
        except ValueError:
            return False
        return True

    if accepted(rows * random.standard_normal(size)):
        return None
    legal = np.array([accepted(np.full(size, k)) for k in range(_MOST_TRIED_INDICES)])
    in_any_order = legal.any() and accepted(random.choice(np.flatnonzero(legal), size))
    return np.outer(legal, legal) if in_any_order else np.diag(legal)


def _size(wire: Wire, duration: Fraction) -> tuple[int, int]:
    return math.ceil(duration * wire.rate), wire.shape.lanes
