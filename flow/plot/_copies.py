"""The spectrum on a wire as shifted copies of the input's, each known as signal, image or alias."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np

from blocks.model import Array, Carrier, Op
from flow._analysis.model.demodulation import seldom_repeating, take_out
from flow._analysis.model.view import View
from flow._analysis.response.sweep import Sweep
from flow._analysis.response.tones import Tones
from flow._ir.net import Node

Kind = Literal["signal", "image", "alias", "repeat", "whole"]

_ACCURACY = 1e-5  # of the gains, which are only looked at
_MOST_COPIES = 1 << 14
_MOST_GAINS = 1 << 25  # frequencies times terms times lanes
_ROUNDING = 1e-9  # of the peak: a copy this faint has been cancelled
_PRESENT = 0.02  # of a copy's peak: where it is fainter, it is not taken to overlap anything
_MOST_CARRIERS = 1024  # sums of mixers' frequencies


class Copy(NamedTuple):
    """A curve of magnitudes, at frequencies in cycles per sample of its own wire. NaN leaves a gap."""

    kind: Kind
    f: Array
    height: Array


def input_grid(points: int) -> Array:
    """Return the frequencies from −½ to ½ in so many even steps."""
    return np.arange(points + 1) / points - 0.5


def copies(view: View, lane: int, spectrum: Array) -> list[Copy] | None:
    """Return the copies on one lane of a linear view's only target, within ±1 cycle per sample.

    `spectrum` is the input's magnitude on `input_grid`. The result is None if mixers make too many terms.
    """
    (wire,) = view.targets.values()
    rate, origins = view.rate(wire), _Origins(view, lane)
    if seldom_repeating(view):
        return None
    tones, f = Tones(view), input_grid(len(spectrum) - 1)
    (period,) = tones.periods
    terms = int(period * rate)
    # Copy k is the input shifted by k/period, and has the gains of term k modulo their number.
    first = math.floor((-rate - Fraction(1, 2) - origins.moved) * period)
    last = math.ceil((rate + Fraction(1, 2) - origins.moved) * period)
    if last - first > _MOST_COPIES or len(f) * terms * wire.shape.lanes > _MOST_GAINS:
        raise view.too_large(f"'{wire.name}' holds too many copies to draw", "choose other wires=")
    batches = Sweep(tones, 0, accuracy=_ACCURACY).spectra(f)
    gains = np.concatenate([np.abs(found[0][:, :, lane]) for _, found in batches])
    heights = np.where(np.isfinite(gains), gains, 0) * spectrum[:, None] * float(rate)
    peak = heights.max()

    curves: dict[Fraction, Copy] = {}
    for k in range(first, last + 1):
        shift = k / period
        own = (f + float(shift + origins.moved)) / float(rate)
        seen = np.abs(own) <= 1 + (own[1] - own[0])
        if seen.sum() > 1 and (heights[seen, k % terms] > _ROUNDING * peak).any():
            curves[shift] = Copy("signal", own[seen], heights[seen, k % terms])
    signal = [copy for shift, copy in curves.items() if origins.is_signal(shift)]
    found = []
    for shift, copy in curves.items():
        kind: Kind
        if not (np.abs(copy.f[copy.height > _ROUNDING * peak]) < 0.5).any():
            kind = "repeat"
        elif origins.is_signal(shift):
            kind = "signal"
        elif shift % rate == 0 and not (np.abs(copy.f[_present(copy)]) < 0.5).any():
            kind = "repeat"  # but for a faint tail, which is drawn with it
        elif origins.may_be_image(shift):
            found += _image_and_alias(copy, signal)
            continue
        else:
            kind = "alias"
        found.append(copy._replace(kind=kind))
    return found


class _Origins:
    """What the blocks on the way to a wire say of each shift, in cycles per input sample.

    It takes the mixers out of the view if it can. They then move every copy by the same amount, `moved`.
    """

    def __init__(self, view: View, lane: int) -> None:
        (wire,) = view.targets.values()
        nodes = view.net.nodes
        mixers = [node for node in nodes if isinstance(node.item, Carrier)]
        # What a mixer pushes past one end of its band comes back at the other, and is still the signal.
        self._wraps = {rate for node in mixers if (rate := view.rate(node.outputs[0])) >= 1}
        self._raised = {
            view.rate(x)
            for node in nodes
            for x in node.inputs
            if x.rate < min(node.outputs[0].rate, wire.rate)
        }
        self._carriers, self.moved = {Fraction(0)}, Fraction(0)
        shifts = take_out(view, mixers) if mixers else {}
        if shifts is None:
            self._carriers = _carriers(view, mixers, lane)
        elif wire in shifts:
            self.moved = shifts[wire][lane] / view.source.rate

    def is_signal(self, shift: Fraction) -> bool:
        return any(
            shift == carrier or any((shift - carrier) % rate == 0 for rate in self._wraps)
            for carrier in self._carriers
        )

    def may_be_image(self, shift: Fraction) -> bool:
        """Whether the signal repeated at this distance before its rate was raised."""
        return any((shift - carrier) % rate == 0 for carrier in self._carriers for rate in self._raised)


def _carriers(view: View, mixers: Sequence[Node[Op]], lane: int) -> set[Fraction]:
    """Return where these mixers may move the signal, if each may act in either direction or not at all."""
    found = {Fraction(0)}
    for node in mixers:
        assert isinstance(node.item, Carrier)
        (wire,), cycles = view.targets.values(), node.item.cycles
        own = [cycles[lane]] if len(cycles) == wire.shape.lanes else cycles
        steps = {sign * (f - round(f)) * view.rate(node.outputs[0]) for f in own for sign in (1, -1)}
        if len(found) * len(steps) <= _MOST_CARRIERS:
            found |= {carrier + step for carrier in found for step in steps}
    return found


def _present(copy: Copy) -> Array:
    return np.asarray(copy.height > _PRESENT * copy.height.max())


def _image_and_alias(copy: Copy, signal: Sequence[Copy]) -> list[Copy]:
    """Part a copy into what lies clear of the signal, which a filter can remove, and what lies on it."""
    covered = np.zeros(len(copy.f), bool)
    for other in signal:
        covered |= np.interp(copy.f, other.f, _present(other), 0, 0) > 0.5
    covered &= covered.sum() > 2  # or else the two only share an edge
    parts: dict[Kind, Array] = {"image": ~covered, "alias": covered}
    return [
        Copy(kind, copy.f, np.where(own, copy.height, np.nan)) for kind, own in parts.items() if own.any()
    ]
