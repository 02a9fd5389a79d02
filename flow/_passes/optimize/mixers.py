"""Move a mixer behind the decimating filter that follows it, where it has fewer samples to work on.

Σ h[k]·x[mM − k]·e^(jω(mM − k)) = e^(jωMm)·Σ (h[k]·e^(−jωk))·x[mM − k]
"""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from blocks.model import Array, Carrier, Linear, Op, Terms
from flow._ir.lowered import Lowered
from flow._ir.net import Node, apply_rule
from flow._passes.optimize.sums import crossable
from flow._passes.pipeline import Settings

_MIXER_COST = 8  # for one complex sample, in multiplications


def fold_mixers(net: Lowered, settings: Settings) -> None:
    drawn = set(net.nodes)  # a mixer moves once; again, and a wire that nobody drew would hold state

    def fold(node: Node[Op]) -> None:
        if type(node.item) is not Linear or len(node.inputs) != 1 or len(node.outputs) != 1:
            return None
        terms, (mixed,), (y,) = node.item.matrix, node.inputs, node.outputs
        source, factor = mixed.source, terms.down[0]
        if (
            source is None
            or source not in drawn
            or not isinstance(mixer := source.item, Carrier)
            or not mixer.mixes
        ):
            return None
        if len(mixed.readers) > 1 or not crossable(mixed) or y.number or y.shape != mixed.shape:
            return None
        if terms.up > 1 or factor == 1 or (found := _taps(terms)) is None:
            return None
        (x,), (lane, index, weight) = source.inputs, found
        work = 2 * len(lane) * (1 + x.shape.complex)
        if work >= len(terms.row) + _MIXER_COST * y.shape.lanes * (factor - 1):
            return None
        turns = [_turns(mixer.cycles[k], n) for k, n in zip(lane.tolist(), index.tolist(), strict=True)]
        weight = weight * np.exp(2j * np.pi * np.array(turns))
        node.item = Linear(
            Terms.of([x.shape], y.shape, lane, index, lane % x.shape.lanes, weight, down=factor)
        )
        net.rewire(node, [x])
        node.outputs = [filtered := y.twin()]
        filtered.source = node
        net.remove(source)
        net.add(
            source.name, Carrier([f * factor % 1 for f in mixer.cycles], mixer.phases, True), [filtered], [y]
        )
        net.crossed.add(mixed)

    apply_rule(net, fold)


def _turns(cycles: Fraction, samples: int) -> float:
    return cycles.numerator * samples % cycles.denominator / cycles.denominator


def _taps(terms: Terms) -> tuple[Array, Array, Array] | None:
    """The lane, sample index and complex weight of each tap, if the map filters each lane on its own."""
    (lane, imaginary), (index, element) = (
        np.divmod(terms.row, 2),
        np.divmod(terms.column, terms.in_elements[0]),
    )
    if (element // 2 != lane).any():
        return None
    places, tap = np.unique(np.c_[lane, index], axis=0, return_inverse=True)
    blocks = np.zeros((2, 2, len(places)))
    np.add.at(blocks, (imaginary, element % 2, tap.ravel()), terms.weight)
    (a, b), (c, d) = blocks
    return (places[:, 0], places[:, 1], a + 1j * c) if (a == d).all() and (b == -c).all() else None
