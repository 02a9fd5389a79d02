"""Rewrites that give the quantizers of a graph the shape of hand-written code."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable
from typing import Any

import numpy as np

from blocks.model import Linear, Op, Rounding, WeightedSum
from flow._ir.fused import Quantize
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, apply_rule, is_loop
from flow._ir.queries import private
from flow._ir.sums import Tap, sum_of, taps
from flow._passes.words.formats import Format
from flow._passes.words.words import plainly, sum_before

_FEWEST = 6  # products that are worth a loop
HEADROOM = 2.0**8  # for words that nothing keeps within their full scale


@dataclasses.dataclass(eq=False)
class RoundedProducts(Quantize):
    """The sum of the products of `total`, each rounded on its own; and of that every `down`th sample."""

    down: int = 1

    def checked(self, reads: Any, writes: Any, ratios: Any) -> Any:
        return super().checked(reads, writes, [ratio * self.down for ratio in ratios])

    def evaluate(self, inputs: Any, outputs: Any, times: Any) -> list[Any]:
        parts = self.total.parts
        return [sum(self.rounded(w * inputs[read].at(times * self.down - lag)) for read, lag, w in parts)]


def _bare(node: Node[Op] | None) -> Quantize | None:
    """A quantizer that has taken in no sum."""
    op = node.item if node else None
    return op if type(op) is Quantize and len(op.total.parts) == 1 and not op.total.parts[0].lag else None


def take_sums(net: Lowered, nodes: Iterable[Node[Op]]) -> None:
    """Let each quantizer among `nodes` add up its own input, which then needs no wire."""
    for node in nodes:
        if (op := _bare(node)) and node.reads == node.writes:
            parts, opened = sum_before(net, node, None)
            ratio = op.total.parts[0].weight
            total, inputs = sum_of((wire, lag, plainly(weight * ratio)) for wire, lag, weight in parts)
            node.item = dataclasses.replace(op, total=total, exact=[True] * len(total.parts))
            net.rewire(node, inputs)
            for source in opened:
                node.absorb(source)
    net.prune()


def gather_products(net: Lowered, formats: dict[Wire, Format] | None = None) -> None:
    """Make one operation of the products that are each rounded on their way into a sum.

    They are integers if `formats` are given, and otherwise doubles.
    """

    def product(node: Node[Op], wire: Wire, lag: int, sign: Any) -> tuple[Rounding, int, Tap] | None:
        rounder = wire.source
        if (
            not rounder
            or not (op := _bare(rounder))
            or not private(node, wire)
            or wire.shape != node.writes[0]
        ):
            return None
        (x,), signs = rounder.inputs, (1,) if op.word.rounding == "floor" else (1, -1)
        if op.word.overflow != "none" or (op.scale != 1).any() or np.ndim(sign) or sign not in signs:
            return None
        if not x.source or not isinstance(x.source.item, WeightedSum) or not private(rounder, x):
            return None
        (given, lag, weight), *others = taps(x.source)
        if others or np.iscomplexobj(weight) or not given.shape == x.shape == wire.shape:
            return None
        if formats is None and (
            any(op.exact) or op.slack is not None or np.int64 in (wire.number, given.number)
        ):
            return None
        return op.word, op.shift, (given, lag, plainly(weight * op.total.parts[0].weight * sign))

    def gather(node: Node[Op]) -> None:
        if type(node.item) is not WeightedSum or (formats is None and node.outputs[0].number is np.int64):
            return None
        found = [(tap, each) for tap in taps(node) if (each := product(node, *tap))]
        # Two products of one sample are rounded apart, so only one of them can be in a table of taps.
        chosen = {
            each[2][:2]: (tap, each) for tap, each in found if each[0].rounding == found[0][1][0].rounding
        }
        if len(chosen) < _FEWEST:
            return None
        wires = [tap[0] for tap, _ in chosen.values()]
        taken = set(wires)
        words, shifts, parts = zip(*(each for _, each in chosen.values()), strict=True)
        shift, (total, inputs) = max(1, *shifts), sum_of(parts)
        if formats is not None:
            sizes = (
                np.abs(w).max() * formats[x].bound * (1 if formats[x].sure else HEADROOM) for x, _, w in parts
            )
            if max(1, *sizes) * 2.0**shift >= 2.0**63:
                return None
        op: Op = RoundedProducts(words[0], total, np.ones(1), None, [formats is not None] * len(parts), shift)
        rest, maker = [tap for tap in taps(node) if tap[0] not in taken], node
        if rest:
            partial = node.outputs[0].twin()
            if formats is not None:
                bound, sure = sum(formats[w].bound for w in wires), all(formats[w].sure for w in wires)
                formats[partial] = Format(1.0, bound * (1 + 2.0**-40), sure, formats[wires[0]].origin)
            maker = net.add(node.name, op, inputs, [partial])
            op, inputs = sum_of([(partial, 0, 1.0), *rest])
        node.item = op
        net.rewire(node, inputs)
        for wire in wires:
            if wire.source and (gain := wire.source.inputs[0].source):
                maker.absorb(gain)

    apply_rule(net, gather)
    net.prune()


def _factor(node: Node[Op]) -> int:
    """By how much a node decimates, if that is all that it does."""
    if not isinstance(node.item, Linear) or node.reads != node.writes:
        return 1
    terms = node.item.matrix
    plain = (
        terms.up == 1 and terms.routes and len(terms.row) == terms.rows and (terms.row == terms.column).all()
    )
    return terms.down[0] if plain else 1


def lift_decimators(net: Lowered, formats: dict[Wire, Format]) -> None:
    """Move decimators back through quantizers, so that no word is worked out only to be dropped."""
    looping = {node for group in filter(is_loop, net.components()) for node in group}

    def lift(node: Node[Op]) -> str | None:
        if _factor(node) == 1 or node in looping:
            return None
        (x,), (y,) = node.inputs, node.outputs
        source = x.source
        if source is None or source in looping or not private(node, x):
            return None
        if isinstance(op := source.item, RoundedProducts) and op.down == 1:
            op.down = _factor(node)
            source.absorb(node)
            net.remove(node)
        elif _bare(source) and source.reads == source.writes and formats[source.inputs[0]].bound <= 2.0**63:
            (before,) = source.inputs
            fewer = before.twin(rate=y.rate)
            formats[fewer], node.outputs, fewer.source = formats[before], [fewer], node
            net.rewire(node, [before])
            net.rewire(source, [fewer])
        else:
            return None
        source.outputs, y.source = [y], source
        return "lifted"

    apply_rule(net, lift, repeat=True)
