"""Make a matrix of every operation that is best run as one, and multiply neighbors where that saves time.

The weights of a matrix may be traced. Their products then go on the same tape, so a fused map still follows
from the coefficients by one rule.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.model import Array, Interpolation, Linear, LinearMap, Op, Terms, Traced, Transform
from flow._backend.torch.coefficients import Ledger
from flow._backend.torch.linear import cost, is_ones
from flow._errors import blaming
from flow._ir.net import Net, Node, Wire, components, is_loop, matrix
from flow._passes.optimize.product import planned
from flow._passes.tunable.trace import traced_fields

_SMALL_TRANSFORM = 1 << 13  # real weights, up to which a matrix is faster than the FFT
_SMALL_PERIOD = 1 << 16  # products in one period of a resampler
_GROWTH = 64  # how much larger than its factors a product may be, since dense maps are cheap here
_MOST_TERMS = 1 << 19  # of the maps that are taken in at once, which bounds the memory for their product
_MOST_TRIED_SINGLY = 8  # inputs that are tried one by one when they cannot all be fused together


def is_map(node: Node[Op] | None) -> bool:
    return node is not None and isinstance(node.item, Linear)


def set_map(net: Net[Op], node: Node[Op], terms: Terms, inputs: Sequence[Wire]) -> None:
    """Make a node this map, without its fixed zeros and without the inputs that only those read."""
    weight: Any = terms.weight
    terms = terms.select((weight.slots if isinstance(weight, Traced) else weight) != 0)
    node.item = Linear(_tidy(terms))
    net.rewire(node, [inputs[k] for k in np.unique(terms.read)])


def model_of(node: Node[Op]) -> Terms | None:
    """Return the matrix of an operation, or None if it is not linear or does not repeat soon enough."""
    if is_map(node):
        return matrix(node)
    if list(traced_fields(node.item)):
        return None
    with blaming(node.name):
        return node.item.terms(node.reads, node.writes)


def make_maps(net: Net[Op]) -> None:
    """Turn sums, small transforms and resamplers of a short period into matrices of one output each."""
    for node in list(net.nodes):
        if not _is_best_as_map(node) or (terms := model_of(node)) is None:
            continue
        # Like terms are added, and so are those on two reads of one wire.
        inputs, first = node.inputs, 0
        first_read = {wire: read for read, wire in reversed(list(enumerate(inputs)))}
        terms = dataclasses.replace(terms, read=np.array([first_read[x] for x in inputs])[terms.read])
        order, starts = terms.like_terms()
        terms = terms.select(order[starts]).weighted(_sums(terms.weight[order], starts))
        for y in node.outputs:
            own = terms.select((terms.row >= first) & (terms.row < first + terms.up * y.shape.elements))
            own = dataclasses.replace(own, row=own.row - first, out_elements=(y.shape.elements,))
            set_map(net, net.add(node.name, node.item, [], [y]), own, inputs)
            first += own.rows
        net.remove(node)
    net.prune()


def _is_best_as_map(node: Node[Op]) -> bool:
    op = node.item
    if isinstance(op, Transform):
        return node.reads[0].elements * node.writes[0].elements <= _SMALL_TRANSFORM
    if isinstance(op, Interpolation):
        return op.period * op.history(0) * node.writes[0].elements <= _SMALL_PERIOD
    return isinstance(op, LinearMap)


def keep_delays(net: Net[Op], ledger: Ledger) -> None:
    """Hold at zero the trainable weights whose being zero is all the delay that a loop has."""

    def needed_at_once(node: Node[Op]) -> list[Wire]:
        return [wire for read, wire in enumerate(node.inputs) if node.item.instant(read)]

    for group in components(list(net.nodes), needed_at_once):
        if len(group) == 1 and set(needed_at_once(group[0])).isdisjoint(group[0].outputs):
            continue
        inside = {wire for node in group for wire in node.outputs}
        for node in filter(is_map, group):
            terms = matrix(node)
            at_once = terms.places().age == 0
            is_late = np.array([wire in inside for wire in node.inputs])
            is_late[terms.read[at_once & (ledger.initial(terms.weight) != 0)]] = False
            set_map(net, node, terms.select(~(at_once & is_late[terms.read])), node.inputs)


def fuse_maps(net: Net[Op], apart: Sequence[Node[Op]] = ()) -> None:
    """Let each map take in the maps before it, wherever one step is faster than two.

    Maps are not fused across the border of a loop, and those that are to stay `apart` not at all.
    """
    groups = net.components()
    loop_of = {node: k for k, group in enumerate(groups) if is_loop(group) for node in group}
    fixed, costs = set(apart), dict[Op, float]()

    def time_of(node: Node[Op]) -> float:
        if node.item not in costs:
            costs[node.item] = cost(matrix(node)) * float(node.outputs[0].rate)
        return costs[node.item]

    def can_join(source: Node[Op] | None, node: Node[Op]) -> bool:
        if source is None or not is_map(source) or source in fixed or source.outputs[0] in source.inputs:
            return False
        return loop_of.get(source) == loop_of.get(node)

    def take_in(node: Node[Op], wires: Sequence[Wire]) -> bool:
        sources = {wire: wire.source for wire in wires if wire.source and wire in node.inputs}
        inner = {wire: (matrix(source), source.inputs) for wire, source in sources.items()}
        if not 0 < sum(len(terms.row) for terms, _ in inner.values()) <= _MOST_TERMS:
            return False
        recipe, known = planned(matrix(node), node.inputs, inner, _GROWTH)
        if recipe is None:
            return False
        # Each reader of a wire saves its share of the step that writes it.
        saved = sum(time_of(sources[x]) / len(x.readers) for x in sources if not x.exported)
        if cost(_tidy(recipe.terms)) * float(node.outputs[0].rate) > time_of(node) + saved:
            return False
        weights = np.concatenate([np.ones(1), *(inner[x][0].weight for x in node.inputs if x in inner)])
        products = _product(matrix(node).weight[recipe.outer], weights[recipe.inner])
        set_map(
            net, node, recipe.terms.weighted(_sums(products, recipe.starts)), [known[k] for k in recipe.wires]
        )
        for wire, source in sources.items():
            if not wire.readers and not wire.exported:
                net.remove(source)
        return True

    for node in (node for group in groups for node in group):
        if node in net.nodes and is_map(node) and node not in fixed:
            _drop_silent_inputs(net, node)
            wires = [wire for wire in dict.fromkeys(node.inputs) if can_join(wire.source, node)]
            if not take_in(node, wires) and 1 < len(wires) <= _MOST_TRIED_SINGLY:
                for wire in wires:
                    take_in(node, [wire])
    net.prune()


def _drop_silent_inputs(net: Net[Op], node: Node[Op]) -> None:
    """Take from a map its terms on the wires of maps that have none."""
    is_silent = np.array(
        [x.source is not None and is_map(x.source) and not x.source.inputs for x in node.inputs]
    )
    if is_silent.any():
        set_map(net, node, matrix(node).select(~is_silent[matrix(node).read]), node.inputs)


def _tidy(terms: Terms) -> Terms:
    """Return the same map without the inputs that no term reads."""
    used, read = np.unique(terms.read, return_inverse=True)
    down, elements = (tuple(values[k] for k in used) for values in (terms.down, terms.in_elements))
    return dataclasses.replace(terms, read=read, down=down, in_elements=elements)


def _product(a: Any, b: Any) -> Any:
    return b if is_ones(a) else a if is_ones(b) else a * b


def _sums(values: Any, starts: Array) -> Any:
    """Add up each run of values, as `np.add.reduceat` does. Traced ones are added in pairs."""
    if len(starts) == len(values):
        return values
    if not isinstance(values, Traced):
        return np.add.reduceat(values, starts)
    lengths = np.diff(starts, append=len(values))
    rank = np.arange(len(values)) - np.repeat(starts, lengths)
    is_first = rank % 2 == 0
    has_partner = np.flatnonzero(is_first & (rank + 1 < np.repeat(lengths, lengths)))
    values = values.copy()
    values[has_partner] = values[has_partner] + values[has_partner + 1]
    return _sums(values[is_first], np.flatnonzero(rank[is_first] == 0))
