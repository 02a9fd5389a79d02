"""Work out only the samples that are read, around operations that cannot be multiplied with a decimator.

`fuse_linear` does this for fixed maps. Here a decimator passes back through tunable maps, sums of rounded
products and the fixed maps among them, until it meets a filter, which it leaves in polyphase form.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from blocks.model import Array, Linear, Op, Terms
from flow._ir.fused import RoundedProducts, TunedLinear
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, matrix
from flow._ir.queries import in_loops, reachable, remembers
from flow._ir.sums import fusable_matrix
from flow._passes.optimize.compose import drop_identity, is_fusable
from flow._passes.optimize.product import pairs
from flow._passes.pipeline import Settings


def skip_unread_samples(net: Lowered, settings: Settings) -> None:
    """Lower the rate of each wire near such an operation, if only every so many of its samples are read."""
    obstacles = [node for node in net.nodes if isinstance(node.item, TunedLinear | RoundedProducts)]
    if not obstacles:
        return
    near = reachable((node.outputs[0] for node in obstacles), _neighbors)
    looping, rates = in_loops(net), {wire.rate for wire in net.wires()}
    net.sort()
    for node in reversed(list(net.nodes)):
        y = node.outputs[0]
        if y in near and node not in looping and len(node.outputs) == 1:
            factor = _spacing_read(y)
            if factor > 1 and y.rate / factor in rates:  # the stream has no clock for any other rate
                _skip(net, node, factor)


def _neighbors(wire: Wire) -> list[Wire]:
    """Return the wires one operation before and after this one, where no past is needed on the way."""
    after = [y for node in wire.readers if not remembers(node, wire) for y in node.outputs]
    source = wire.source
    return after + ([x for x in source.inputs if not remembers(source, x)] if source else [])


def _pattern(node: Node[Op]) -> Terms | None:
    return node.item.matrix if isinstance(node.item, TunedLinear) else fusable_matrix(node)


def _terms_on(node: Node[Op], terms: Terms, wire: Wire) -> Array:
    """Say which terms of a node's matrix read this wire."""
    return np.asarray(np.array([x is wire for x in node.inputs])[terms.read])


def _spacing_read(wire: Wire) -> int:
    """Return the largest n such that only every nth sample of a wire is read, and none is remembered."""
    spacing = 1 if wire.exported else 0
    for node in wire.readers:
        terms = _pattern(node)
        if terms is None or remembers(node, wire):
            return 1
        samples = terms.column[_terms_on(node, terms, wire)] // wire.shape.elements
        spacing = math.gcd(spacing, terms.down[node.inputs.index(wire)], int(np.gcd.reduce(samples)))
    return spacing


def _skip(net: Lowered, node: Node[Op], factor: int) -> None:
    """Let a node write only every `factor`th sample, and its readers read those."""
    (y,) = node.outputs
    fewer = thinned(net, node, factor)
    if fewer is None:
        return
    net.note_image(y, interpolator(y, factor), [fewer])
    for reader in list(y.readers):
        terms = _pattern(reader)
        assert terms is not None
        assert isinstance(reader.item, Linear | TunedLinear)
        sample, element = np.divmod(terms.column, y.shape.elements)
        moved = sample // factor * y.shape.elements + element
        column = np.where(_terms_on(reader, terms, y), moved, terms.column)
        down = tuple(n // factor if x is y else n for x, n in zip(reader.inputs, terms.down, strict=True))
        terms = dataclasses.replace(terms, column=column, down=down)
        reader.item = dataclasses.replace(reader.item, matrix=terms)
        net.rewire(reader, [fewer if x is y else x for x in reader.inputs])
        node.absorb(reader)  # so that a retune of the node compiles it beside the decimator again
        drop_identity(net, reader)
        if reader not in net.nodes:
            fewer.name = reader.outputs[0].name


def thinned(net: Lowered, node: Node[Op], factor: int) -> Wire | None:
    """Give a node a new output with every `factor`th sample of the old. Return None if that cannot be."""
    op, (y,) = node.item, node.outputs
    if isinstance(op, RoundedProducts):
        node.item = dataclasses.replace(op, down=op.down * factor)
    elif not (isinstance(op, TunedLinear) or is_fusable(node)) or not _thin_map(net, node, factor):
        return None
    node.outputs = [y.twin(rate=y.rate / factor, source=node)]
    return node.outputs[0]


def _thin_map(net: Lowered, node: Node[Op], factor: int) -> bool:
    """Multiply a node's map by a decimator, and say whether that could be done."""
    op, (y,) = node.item, node.outputs
    whole = op.matrix if isinstance(op, TunedLinear) else matrix(node)
    kept = pairs(_copy(y, up=1, down=factor), [y], {y: (whole, node.inputs)})
    if kept is None or not len(kept.inner):
        return False
    terms = dataclasses.replace(kept.terms, weight=whole.weight[kept.inner], tunable=whole.tunable)
    if isinstance(op, TunedLinear):
        node.item = TunedLinear(terms, op.places[kept.inner], op.pace * factor, op.drawn)
    else:
        node.item = Linear(terms)
    net.rewire(node, kept.wires)
    return True


def interpolator(wire: Wire, factor: int) -> Linear:
    """The map that puts the samples of a `thinned` wire back in their places, with zeros between them."""
    return Linear(_copy(wire, up=factor, down=1))


def _copy(wire: Wire, up: int, down: int) -> Terms:
    """The map that copies the first sample of each period of such a wire."""
    lanes = np.arange(wire.shape.lanes)
    return Terms.of([wire.shape], wire.shape, lanes, 0, lanes, up=up, down=down)
