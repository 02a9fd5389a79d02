"""Move a mixer behind the decimating filter that follows it, where it has fewer samples to work on.

Σ h[k]·x[mM − k]·e^(jω(mM − k)) = e^(jωMm)·Σ (h[k]·e^(−jωk))·x[mM − k]
"""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Carrier, Linear, Op, Terms
from flow._ir.lowered import Lowered
from flow._ir.net import Node, apply_rule
from flow._ir.sums import fusable_matrix
from flow._passes.optimize.sums import crossable
from flow._passes.pipeline import Settings

_MIXER_COST = 8  # for one complex sample, in multiplications


class _Taps(NamedTuple):
    """The taps of a complex filter in each lane."""

    lane: Array
    sample: Array  # the index of the sample read, which is minus the lag
    weight: Array


def fold_mixers(net: Lowered, settings: Settings) -> None:
    """Move each mixer for which that saves products."""
    drawn = set(net.nodes)

    def fold(node: Node[Op]) -> None:
        terms = fusable_matrix(node)
        if (
            terms is None
            or terms.up > 1
            or terms.down == (1,)
            or not len(node.inputs) == len(node.outputs) == 1
        ):
            return
        (mixed,), (y,) = node.inputs, node.outputs
        source = mixed.source
        # A mixer moves only once. A second time, a wire that nobody drew would hold state.
        if source is None or source not in drawn or not isinstance(source.item, Carrier):
            return
        alike = y.number is None and y.shape == mixed.shape
        if source.item.mixes and alike and len(mixed.readers) == 1 and crossable(mixed):
            _fold(net, source, source.item, node, terms)

    apply_rule(net, fold)


def _fold(net: Lowered, source: Node[Op], mixer: Carrier, node: Node[Op], terms: Terms) -> None:
    """Swap the `mixer` of `source` with the filter `terms` of `node`."""
    (x,), (mixed,), (y,), (factor,) = source.inputs, source.outputs, node.outputs, terms.down
    taps = _complex_taps(terms)
    if taps is None:
        return
    products = 2 * len(taps.lane) * (1 + x.shape.complex)
    if products >= len(terms.row) + _MIXER_COST * y.shape.lanes * (factor - 1):
        return
    turns = [
        _turns(mixer.cycles[k], n) for k, n in zip(taps.lane.tolist(), taps.sample.tolist(), strict=True)
    ]
    weight = taps.weight * np.exp(2j * np.pi * np.array(turns))
    in_lane = taps.lane % x.shape.lanes
    node.item = Linear(Terms.of([x.shape], y.shape, taps.lane, taps.sample, in_lane, weight, down=factor))
    net.rewire(node, [x])
    filtered = y.twin()
    node.outputs, filtered.source = [filtered], node
    net.remove(source)
    slow_mixer = Carrier([cycles * factor % 1 for cycles in mixer.cycles], mixer.phases, mixes=True)
    net.add(source.name, slow_mixer, [filtered], [y])
    net.crossed.add(mixed)


def _turns(cycles: Fraction, samples: int) -> float:
    return cycles.numerator * samples % cycles.denominator / cycles.denominator


def _complex_taps(terms: Terms) -> _Taps | None:
    """The taps, if the map is a complex filter that treats each lane on its own."""
    where = terms.places()
    out_lane, out_part = np.divmod(where.out_element, 2)
    in_lane, in_part = np.divmod(where.in_element, 2)
    if (in_lane != out_lane).any():
        return None
    places, tap = np.unique(np.c_[out_lane, where.sample], axis=0, return_inverse=True)
    parts = np.zeros((2, 2, len(places)))
    np.add.at(parts, (out_part, in_part, tap.ravel()), terms.weight)
    weight = complex_weights(parts)
    return None if weight is None else _Taps(places[:, 0], places[:, 1], weight)


def complex_weights(parts: Array) -> Array | None:
    """The complex numbers that act as these real 2×2 matrices do, if there are such.

    The first axis is the part written, real or imaginary, and the second the part read.
    """
    (a, b), (c, d) = parts
    return np.asarray(a + 1j * c) if (a == d).all() and (b == -c).all() else None
