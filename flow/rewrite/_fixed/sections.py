"""Ordering the sections of a recursive filter, and spreading its gain over them.

Each section ends in a word that is scaled for its worst-case gain from the input, and whose round-off goes
through that section's poles and all later sections (L. B. Jackson, "Roundoff-noise analysis for fixed-point
digital filters realized in cascade or parallel form", IEEE Trans. Audio Electroacoust. 18, 1970).
"""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence

import numpy as np

from blocks import IIR, SOS, Block
from blocks.model import Array
from flow._ir.net import Node

_FILL = 0.96  # of a word's range, at the worst-case gain; the rest is for the errors of rounding
_GAIN_BITS = 6  # in the gain of a numerator, so that one such as 1 2 1 stays exact
_TIME_CONSTANTS = 12  # of the slowest pole, over which an impulse response is added up
_FEWEST_POINTS, _MOST_POINTS = 256, 1 << 18
_UNDAMPED = 1 - 1e-9  # the radius from which a pole is taken to be on the circle
_MOST_REORDERED = 24  # sections
_HIGHEST_ORDER = 16  # of a filter that is factored; a longer one is a comb or the like
_FACTORING_ERROR = 1e-7  # of the peak response


def arrange_sections(node: Node[Block]) -> str | None:
    """Make a recursive filter a cascade in a good order, each stage of which just fills a word."""
    block = node.item
    sections = block.sos if type(block) is SOS else _factored(block) if type(block) is IIR else None
    if sections is None or sections.shape[-2] == 1:
        return None
    lanes = [_arranged(own / own[:, 3:4]) for own in sections.reshape(-1, *sections.shape[-2:])]
    node.item = SOS(np.reshape(lanes, sections.shape), name=block.name)._shown_as(block._shown)
    return f"ordered the {sections.shape[-2]} sections of '{node.name}', and spread its gain over them"


def _factored(block: IIR) -> Array | None:
    """Return the sections of a filter of high order, which as it stands would need very long coefficients."""
    from scipy import signal

    b, a = block.b, block.a
    is_plain = not block.coefficient_lanes and not block.makes_complex and b[0] != 0
    if not is_plain or not 3 < len(a) <= _HIGHEST_ORDER + 1 or len(b) > len(a):
        return None
    if (a == np.round(a)).all() or np.abs(np.roots(a)).max() >= _UNDAMPED:
        return None
    with warnings.catch_warnings(action="ignore"):
        sections: Array = signal.tf2sos(np.pad(b / b[0], (0, len(a) - len(b))), a)
    sections[0, :3] *= b[0]
    drawn, factored = signal.freqz(b, a)[1], signal.sosfreqz(sections)[1]
    return sections if np.abs(factored - drawn).max() < _FACTORING_ERROR * np.abs(drawn).max() else None


def _arranged(sections: Array) -> Array:
    """Return one lane's sections, which have a0 = 1, in their new order and with their new gains."""
    radius = max(np.abs(np.roots(a)).max(initial=0) for a in sections[:, 3:])
    if radius >= _UNDAMPED or not sections[:, :3].any(axis=1).all():
        return sections
    points = int(
        np.clip(2 ** math.ceil(math.log2(_TIME_CONSTANTS / (1 - radius))), _FEWEST_POINTS, _MOST_POINTS)
    )
    poles = 1 / np.fft.fft(sections[:, 3:], points)
    responses = np.fft.fft(sections[:, :3], points) * poles

    @functools.cache
    def worst_gain(members: frozenset[int]) -> float:
        return float(np.abs(np.fft.ifft(responses[sorted(members)].prod(axis=0))).sum())

    @functools.cache
    def noise_of(last: int, members: frozenset[int]) -> float:
        later = np.delete(responses, sorted(members), axis=0).prod(axis=0)
        return worst_gain(members) ** 2 * float(np.mean(np.abs(poles[last] * later) ** 2))

    def noise(order: Sequence[int]) -> float:
        return sum(noise_of(last, frozenset(order[: k + 1])) for k, last in enumerate(order))

    order = list(range(len(sections)))
    while len(order) <= _MOST_REORDERED:
        swaps = [[*order[:k], order[k + 1], order[k], *order[k + 2 :]] for k in range(len(order) - 1)]
        best = min([order, order[::-1], *swaps], key=noise)
        if best is order:
            break
        order = best

    arranged, so_far = sections[order], 1.0
    for k, section in enumerate(arranged[:-1]):
        largest = np.abs(section[:3]).max()
        wanted = largest * _FILL / (so_far * worst_gain(frozenset(order[: k + 1])))
        mantissa, exponent = math.frexp(wanted)
        short = math.ldexp(math.floor(mantissa * 2**_GAIN_BITS), exponent - _GAIN_BITS)
        section[:3] = section[:3] / largest * short
        so_far *= short / largest
    arranged[-1, :3] /= so_far
    return arranged
