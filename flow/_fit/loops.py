"""The poles of a family's graphs: where they make the response sharp, and how the parameters move them."""

from __future__ import annotations

import dataclasses
import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.lifted import System, layout, lift, sparse
from flow._analysis.model.view import View
from flow._analysis.poles.roots import eigenvalues
from flow._analysis.poles.stability import ON_CIRCLE, Modes
from flow._errors import GraphError
from flow._fit.family import Family, Member, Slopes
from flow._integers import common_multiple
from flow._ir.net import is_loop

_LISTED = 256  # states of a varying loop whose poles are found at every step; longer ones are only counted
_STEERED = 48  # outermost poles of a loop that a step takes into account
_FAR_INSIDE = 1e-3  # the radius within which a pole shapes nothing
_OUTER_DECAY = 0.7  # per cycle: a pole beyond about half the radius of the circle counts as outer


class Poles(NamedTuple):
    """The `values` by which a loop's modes grow in each of its cycles, at unit sample rate.

    The weights of `numbered` are 1 + their places among the family's. There are no values unless they
    are few enough to be `listed`.
    """

    modes: Modes
    values: Array
    numbered: System
    varies: bool
    listed: bool

    @property
    def decay(self) -> Array:
        """−ln(radius) of each pole."""
        return np.asarray(-np.log(np.abs(self.values)) / float(self.modes.cycle))

    def frequencies(self, view: View, low: float, high: float) -> Array:
        """The poles and their images in and next to a band, as f + j·damping in cycles per input sample."""
        cycle = self.modes.cycle * view.source.rate
        spacing = float(1 / common_multiple([cycle, Fraction(view.period)]))
        angles = np.angle(self.values) / (2 * np.pi * float(cycle))
        damping = self.decay / (2 * np.pi * float(view.source.rate))
        own = np.unique((angles % spacing + 1j * damping).round(15))
        steps = np.arange(math.floor(low / spacing) - 1, math.ceil(high / spacing) + 1)
        return np.ravel(own[:, None] + spacing * steps)


class _Circuit(NamedTuple):
    """One feedback loop: its `numbered` system, the period of that, and the names of its blocks."""

    numbered: System
    period: Fraction
    names: list[str]


class FamilyPoles:
    """The poles of every feedback loop of the linear part. Time is counted at rate 1.

    Those that no parameter moves are `fixed`, and are found only once.
    """

    def __init__(self, family: Family) -> None:
        view, first, typical = family.typical.view, family.first.weights, family.typical.weights
        numbered = dict(zip(view.net.nodes, family.numbered(view), strict=True))
        self._varied: list[_Circuit] = []
        self.fixed: list[Poles] = []
        for nodes in filter(is_loop, view.components):
            period, names = view.period_of(nodes), [node.name for node in nodes]
            places = layout(view, (node.outputs[0] for node in nodes), period)
            for piece in lift([numbered[node] for node in nodes], places).cycles():
                loop = _Circuit(piece, period / view.source.rate, names)
                if (first != typical)[_places(piece)].any():
                    self._varied.append(loop)
                else:
                    self.fixed.append(_poles(loop, first, varies=False))

    def at(self, member: Member) -> list[Poles]:
        return [*self.fixed, *(_poles(loop, member.weights, varies=True) for loop in self._varied)]


def _places(numbered: System) -> Array:
    """Where each weight of a numbered system lies among the family's weights."""
    return numbered.weight.astype(np.int64) - 1


def _poles(loop: _Circuit, weights: Array, *, varies: bool) -> Poles:
    numbered, period, names = loop
    modes = Modes(dataclasses.replace(numbered, weight=weights[_places(numbered)]), period, names)
    listed = modes.order <= _LISTED if varies else modes.listed
    values = np.zeros(0, complex)
    if listed:
        values = eigenvalues(modes.system) if varies else modes.landmarks
    return Poles(modes, values[np.abs(values) > _FAR_INSIDE], numbered, varies, listed)


class Margins(NamedTuple):
    """By how much some poles die away faster than they must, and the derivatives of that by x."""

    spare: Array
    slopes: Array


def inside(poles: list[Poles], decay: float) -> bool:
    """Whether every pole that the parameters move dies away at least this fast."""
    return all(
        (own.decay >= decay).all()
        if own.listed
        else not own.modes.exceeds(math.exp(-decay * own.modes.cycle))
        for own in poles
        if own.varies
    )


def proved_stable(poles: list[Poles]) -> bool:
    """Whether they are stable by the checked arithmetic of `flow.stability`, not just by eigenvalues."""
    try:
        return not any(own.modes.exceeds(1 - ON_CIRCLE) for own in poles if own.varies)
    except GraphError:  # it cannot tell
        return False


def margins(poles: list[Poles], slopes: Slopes, decay: float) -> Margins:
    """The margins over `decay` of the outer poles that the parameters move."""
    spare, rows = [], [np.zeros((0, slopes.mixing.shape[1]))]
    for own in (own for own in poles if own.varies):
        outer = np.flatnonzero(
            (own.values.imag >= 0) & (own.decay < 4 * decay + _OUTER_DECAY / own.modes.cycle)
        )
        outer = outer[np.argsort(own.decay[outer], kind="stable")][:_STEERED]
        if len(outer):
            gaps = own.decay[outer] - decay
            spare += list(gaps)
            # A little way off, a double pole has a finite slope. The offset vanishes where the limit binds.
            offsets = 1e-9 + 0.05 * np.abs(gaps) * float(own.modes.cycle)
            moves = [_growth(own.modes.system, z) for z in own.values[outer] * (1 + offsets)]
            by_basis = np.array(moves) @ slopes.basis[_places(own.numbered)]
            rows.append(-by_basis @ slopes.mixing / float(own.modes.cycle))
    return Margins(np.array(spare), np.concatenate(rows))


def _growth(system: System, z: complex) -> Array:
    """d ln|pole| by each weight, for the pole next to z, from the null vectors of I − M(z)."""
    from scipy.sparse import identity
    from scipy.sparse.linalg import splu

    powers, shape = z ** -system.lag.astype(float), (system.size, system.size)
    matrix = identity(system.size) - sparse(system.weight * powers, system.row, system.column, shape)
    factors = splu((matrix + 1e-14j * identity(system.size)).tocsc())
    right = left = np.random.default_rng(0).standard_normal(2 * system.size).view(complex)
    for _ in range(2):
        right, left = factors.solve(right), factors.solve(left, "T")
    paths = left[system.row] * powers * right[system.column]
    return np.asarray((paths / (paths @ (system.weight * system.lag))).real)
