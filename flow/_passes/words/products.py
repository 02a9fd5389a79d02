"""Rewrites that give filters with rounded products the shape of hand-written code."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import BOUND_MARGIN, INT64_BOUND, Linear, Op, Shape
from flow._ir.fused import Quantize, RoundedProducts
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule
from flow._ir.queries import in_loops, private
from flow._ir.sums import Tap, as_sum, fusable_sum, sum_of, taps
from flow._passes.pipeline import Settings
from flow._passes.words.accumulators import bare_quantizer, plain_weight

HEADROOM = 2.0**8
"""How far past their bound words are allowed for, where nothing keeps them within it."""

_FEWEST_PRODUCTS = 6  # that are worth a loop


class _Product(NamedTuple):
    """A sample times a weight, which `rounding` then turns into the `word` that goes into a sum."""

    word: Wire
    rounding: Quantize
    gain: Node[Op]
    tap: Tap  # weighted to give steps of the word, with the sign that it has in the sum

    @property
    def mode(self) -> str:
        return self.rounding.word.rounding


def gather_products(net: Lowered, settings: Settings) -> None:
    """Make one operation of the products that are each rounded on their way into a sum."""
    in_integers = settings.real is int

    def gather(node: Node[Op]) -> None:
        if not fusable_sum(node) or len(node.inputs) < _FEWEST_PRODUCTS:
            return
        if not in_integers and node.outputs[0].number is np.int64:
            return
        found = [product for tap in taps(node) if (product := _rounded_product(node, tap, in_integers))]
        alike = [product for product in found if product.mode == found[0].mode]
        # Two products of one sample are rounded apart, so only one of them can be in a table of taps.
        products = list({product.tap[:2]: product for product in alike}.values())
        if len(products) >= _FEWEST_PRODUCTS:
            _gather(net, node, products, in_integers)

    apply_rule(net, gather)
    net.prune()


def _rounded_product(node: Node[Op], addend: Tap, in_integers: bool) -> _Product | None:
    """What one addend of a sum is, if it is a product that was rounded for that sum alone."""
    word, _, sign = addend
    quantizer, op = word.source, bare_quantizer(word.source)
    if quantizer is None or op is None or not private(node, word) or word.shape != node.writes[0]:
        return None
    signs = (1,) if op.word.rounding in ("floor", "half_up") else (1, -1)  # the other modes are symmetric
    if op.word.overflow != "none" or (op.scale != 1).any() or np.ndim(sign) or sign not in signs:
        return None
    (x,) = quantizer.inputs
    if x.source is None or not as_sum(x.source) or not private(quantizer, x):
        return None
    (sample, lag, weight), *others = taps(x.source)
    is_spread = sample.shape == Shape(None, x.shape.complex) and np.size(weight) == x.shape.lanes
    lane_by_lane = x.shape == word.shape and (sample.shape == x.shape or is_spread)
    if others or np.iscomplexobj(weight) or not lane_by_lane:
        return None
    in_doubles = not any(op.exact) and op.slack is None and np.int64 not in (word.number, sample.number)
    if not (in_integers or in_doubles):
        return None
    return _Product(word, op, x.source, (sample, lag, plain_weight(weight * op.total.parts[0].weight * sign)))


def _gather(net: Lowered, node: Node[Op], products: Sequence[_Product], in_integers: bool) -> None:
    (y,), words = node.outputs, {product.word: product.word.format for product in products}
    shift = max(1, *(product.rounding.shift for product in products))
    if in_integers and max(1, *map(_largest, products)) * 2.0**shift >= INT64_BOUND:
        return
    total, inputs = sum_of(product.tap for product in products)
    exact = [in_integers] * len(products)
    op: Op = RoundedProducts(products[0].rounding.word, total, np.ones(1), None, exact, shift)
    rest, maker = [tap for tap in taps(node) if tap[0] not in words], node
    if rest:
        bound = sum(found.bound for found in words.values()) * BOUND_MARGIN
        sure = all(found.sure for found in words.values())
        partial = y.twin(format=y.format._replace(bound=bound, sure=sure))
        maker = net.add(node.name, op, inputs, [partial])
        op, inputs = sum_of([(partial, 0, 1.0), *rest])
    node.item = op
    net.rewire(node, inputs)
    for product in products:
        maker.absorb(product.gain)


def _largest(product: _Product) -> float:
    """The largest magnitude that is allowed for, in steps."""
    sample, _, weight = product.tap
    return float(np.abs(weight).max() * sample.format.bound * (1 if sample.format.sure else HEADROOM))


def lift_decimators(net: Lowered, settings: Settings) -> None:
    """Move decimators back through quantizers, so that no word is worked out only to be dropped."""
    looping = in_loops(net)

    def lift(node: Node[Op]) -> str | None:
        factor = _decimation(node)
        if factor == 1 or node in looping:
            return None
        (x,), (y,) = node.inputs, node.outputs
        source = x.source
        if source is None or source in looping or not private(node, x):
            return None
        if isinstance(source.item, RoundedProducts) and source.item.down == 1:
            source.item = dataclasses.replace(source.item, down=factor)
            source.absorb(node)
            net.remove(node)
        elif _can_follow_decimator(source):
            (before,) = source.inputs
            fewer = before.twin(rate=y.rate)
            node.outputs, fewer.source = [fewer], node
            net.rewire(node, [before])
            net.rewire(source, [fewer])
        else:
            return None
        source.outputs, y.source = [y], source
        return "lifted"

    apply_rule(net, lift, repeat=True)


def _can_follow_decimator(node: Node[Op]) -> bool:
    """Whether a node rounds each sample on its own, and a wire can hold what it is given."""
    if not bare_quantizer(node) or node.reads != node.writes:
        return False
    return node.inputs[0].format.bound <= INT64_BOUND


def _decimation(node: Node[Op]) -> int:
    """By how much a node decimates, if that is all that it does; and otherwise 1."""
    if not isinstance(node.item, Linear) or node.reads != node.writes:
        return 1
    terms = node.item.matrix
    keeps_first = terms.routes and len(terms.row) == terms.rows and (terms.row == terms.column).all()
    return terms.down[0] if terms.up == 1 and keeps_first else 1
