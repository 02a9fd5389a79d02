"""Fuse tunable maps with the interpolators, framers, delays and selections before them.

Those only move samples, so each term of the product still has one weight of the tunable block. Nothing is
moved across a delay after the block, since that holds samples made with earlier weights.
"""

from __future__ import annotations

import math

import numpy as np

from blocks.model import Linear, Op
from flow._ir.fused import Tuned, TunedLinear
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, matrix
from flow._ir.queries import in_loops
from flow._passes.optimize.compose import flow_of, routes
from flow._passes.optimize.decimation import interpolator, thinned
from flow._passes.optimize.product import pairs
from flow._passes.pipeline import Settings

_FEW_TERMS = 2  # in a scalar map that is as fast in its own kernel, which works in double precision
_MOST_WEIGHTS = 1 << 20  # planning takes about 2 kB for each, so a larger map is summed directly


def free_tuned_maps(net: Lowered, settings: Settings) -> None:
    """Put the tunable maps that are in no tight loop into the form that rewrites work on."""
    for node in net.nodes:
        op = node.item
        if isinstance(op, Tuned) and not op.is_parameter and 0 < len(op.matrix.row) <= _MOST_WEIGHTS:
            node.item = op.movable()


def fuse_tuned_maps(net: Lowered, settings: Settings) -> None:
    """Let each take in what only moves samples to it, and hand an interpolator's zeros on to its readers."""
    tuned = [node for node in net.nodes if isinstance(node.item, TunedLinear)]
    if not tuned:
        return
    looping, rates = in_loops(net), {wire.rate for wire in net.wires()}
    for node in tuned:
        if node not in looping:
            while any(_take_in(net, node, wire) for wire in node.inputs):
                pass
            factor = _spacing_written(node)
            if factor > 1 and node.outputs[0].rate / factor in rates:
                _leave_out_zeros(net, node, factor)
        _restore_if_tiny(node)
    net.prune()


def _take_in(net: Lowered, node: Node[Op], wire: Wire) -> bool:
    """Read a wire's numbers where its source finds them, if that only moves them. Say whether it does now."""
    op, source = node.item, wire.source
    assert isinstance(op, TunedLinear)
    if source is None or not routes(source) or len(source.outputs) > 1 or wire in source.inputs:
        return False
    if flow_of(wire) < sum(map(flow_of, source.inputs)):
        return False  # a decimator does more good in the filter before it
    moves = matrix(source)
    fused = pairs(op.matrix, node.inputs, {wire: (moves, source.inputs)})
    if fused is None or not len(fused.outer):
        return False
    node.item = TunedLinear(fused.terms, op.places[fused.outer], op.pace, op.drawn)
    net.rewire(node, fused.wires)
    net.note_image(wire, Linear(moves), source.inputs)
    node.absorb(source)
    return True


def _spacing_written(node: Node[Op]) -> int:
    """Return the largest n such that all but every nth sample of a node's output are always zero."""
    assert isinstance(node.item, TunedLinear)
    terms = node.item.matrix
    return math.gcd(terms.up, int(np.gcd.reduce(terms.row // terms.out_elements[0])))


def _leave_out_zeros(net: Lowered, node: Node[Op], factor: int) -> None:
    """Let an interpolator after the node put the zeros in, since the next filter can take that in."""
    (y,) = node.outputs
    if fewer := thinned(net, node, factor):
        net.add(node.name, interpolator(y, factor), [fewer], [y]).absorb(node)


def _restore_if_tiny(node: Node[Op]) -> None:
    op = node.item
    assert isinstance(op, TunedLinear)
    terms = op.matrix
    scalar = terms.rows == 1 and (terms.strides == 1).all()
    if terms is op.drawn.matrix and scalar and len(terms.row) <= _FEW_TERMS:
        node.item = op.drawn
