"""Choosing the full scale of each wire that needs a word."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks import Block
from blocks.model import Array, LinearMap
from flow._errors import GraphError
from flow._ir.net import Net, Node, Wire
from flow._measure.side_streams import side_streams_of_blocks
from flow.rewrite._fixed.coefficients import coefficient_words
from flow.rewrite._fixed.design import LONGEST_WORD, Design
from flow.rewrite._fixed.functions import approximate_functions
from flow.rewrite._fixed.integrators import cancelling_wires, integrator_wires, wrapping_ranges
from flow.rewrite._fixed.ranges import tried_bounds, worst_case
from flow.rewrite._fixed.simulation import Copy, Simulation, copied, levels
from flow.rewrite._fixed.stimuli import Stimuli
from flow.rewrite._fixed.wires import (
    makes_whole_numbers,
    operation,
    power_of_two_above,
    stored_wires,
)
from flow.rewrite._fixed.words import WIDEST_WRAP, WireWord

_SHORTEST_WORD, _SHORTEST_OUTPUT = 4, 2
_FAINT = 2.0**-24  # of the largest wire at a sum; a smaller one is scaled as if it were that large
_TRIED_HEADROOM = 2.0  # over the largest value that hard inputs gave, where no bound can be worked out


class Stated(NamedTuple):
    """A word that the user has fixed."""

    bits: int
    full_scale: float


class Headroom(NamedTuple):
    """How far a full scale lies above a `worst_case` bound, and above the `peak` for a typical signal."""

    worst_case: float
    peak: float


class Scaled(NamedTuple):
    """A `design`, with the `steps` that made it.

    Attributes
    ----------
    known : dict
        Bounds that do not follow from the blocks before them: of the inputs, and inside functions.
    proven : list of WireWord
        The words whose full scales come from worst-case gains.
    """

    design: Design
    steps: list[str]
    known: dict[Wire, float]
    proven: list[WireWord]


class Scaling:
    """The bounds on the wires of an opened net, for inputs of these `sizes` or for `typical` signals."""

    def __init__(
        self,
        net: Net[Block],
        stimuli: Stimuli,
        sizes: Mapping[Wire, float],
        stated: Mapping[Wire, Stated],
        typical: Sequence[Sequence[Array]],
        headroom: Headroom,
    ) -> None:
        self._net, self._sizes, self._stated, self._headroom = net, sizes, stated, headroom
        integrators = integrator_wires(net)
        nonlinear = [node for node in net.nodes if not isinstance(operation(node), LinearMap)]
        joints = [node for node in net.nodes if len(node.inputs) > 1 and node.item.linear]
        wanted = {*stored_wires(net, stated), *(y for node in nonlinear for y in node.outputs)}
        wanted |= {x for node in (*nonlinear, *joints) for x in node.inputs}
        worst: dict[Wire, float] = {}
        if integrators or not typical:
            worst = worst_case(net, sizes, net.wires() if integrators else wanted)
        self._wrapping = wrapping_ranges(worst, integrators, headroom.worst_case)
        self._cancelling = cancelling_wires(integrators - self._wrapping.keys())
        self._exits = [wire for wire in self._wrapping if worst[wire] < math.inf]

        # An overflow in an integrator would never be forgotten, so its range is the worst case regardless.
        trusted = wanted if not typical else wanted & self._cancelling
        self._bounds = {wire: worst[wire] * headroom.worst_case for wire in trusted if worst[wire] < math.inf}
        self._proven = set(self._bounds)
        self._bounds |= {**self._wrapping, **sizes}
        rest = [wire for wire in net.wires() if wire in wanted and wire not in self._bounds]
        self.steps = [f"let {len(self._exits)} chain(s) of integrators and combs wrap"] if self._exits else []
        if rest:
            self._bounds |= self._measured(rest, stimuli, typical)
        self._faint = self._raise_faint(joints)

    def _raise_faint(self, joints: Sequence[Node[Block]]) -> list[Wire]:
        """Return the wires that meet far larger ones, with bounds raised so that their sums stay short."""
        faint = []
        for node in joints:
            largest = max(self._bounds[x] for x in node.inputs)
            for x in node.inputs:
                if (
                    x.source
                    and 0 < self._bounds[x] < largest * _FAINT
                    and node.outputs[0] not in self._wrapping
                ):
                    self._bounds[x] = largest * _FAINT
                    faint.append(x)
        return faint

    def _measured(
        self, wires: list[Wire], stimuli: Stimuli, typical: Sequence[Sequence[Array]]
    ) -> dict[Wire, float]:
        """Return bounds from simulation, with headroom."""
        net, twin, _ = self._ideal()
        watched = [twin[wire] for wire in wires]
        if not typical:
            peaks = tried_bounds(net, stimuli, self._sizes, watched)
            self.steps.append(
                f"found no worst case for {len(wires)} wire(s) from '{wires[0].name}' on, so they have twice "
                "the range that hard inputs reached, and saturate beyond it"
            )
            return {wire: _TRIED_HEADROOM * peak for wire, peak in zip(wires, peaks, strict=True)}
        simulation = Simulation(net, watched)
        highest = np.max([[level.peak for level in levels(simulation, signal)] for signal in typical], axis=0)
        for wire, peak in zip(wires, highest, strict=True):
            if math.isinf(peak):
                raise GraphError(
                    f"'{wire.name}' is infinite or not a number for this signal, and no word can hold that; "
                    "limit it, or make its loop stable",
                    [wire.name],
                )
        return dict(zip(wires, (self._headroom.peak * highest).tolist(), strict=True))

    def _ideal(self) -> Copy:
        """Return a copy of the net in which nothing is rounded, but its CICs wrap."""
        words = [
            WireWord(wire.name, WIDEST_WRAP, WIDEST_WRAP, wire, self._wrapping[wire], wraps=True)
            for wire in stored_wires(self._net, self._exits)
            if wire in self._wrapping
        ]
        design = Design(self._net, words, [])
        copy = design.copy({})
        design.quantized(copy, {})
        return copy

    def without_drift(self) -> Net[Block] | None:
        """Return the net with exact integrators, if it has a CIC. In floating point those would drift."""
        return self._ideal().net if self._wrapping else None

    def scaled(self, function_error: float) -> Scaled:
        """Return the design in which functions are polynomials with this relative error."""
        net, twin, _ = copied(self._net)
        bounds = {twin[wire]: size for wire, size in self._bounds.items()}
        before = set(bounds)
        for k, wire in enumerate(self._stated):  # as labels, they follow a wire that is replaced
            net.labels[f"stated {k}"] = twin[wire]
        steps = approximate_functions(net, bounds, function_error)
        stated = {net.labels.pop(f"stated {k}"): word for k, word in enumerate(self._stated.values())}
        wrapping = {twin[wire] for wire in self._wrapping}
        whole = {twin[wire] for wire in self._cancelling}
        exact = whole | set(side_streams_of_blocks(net))

        words = []
        for wire in [
            *net.inputs.values(),
            *stored_wires(net, [*stated, *(twin[x] for x in (*self._exits, *self._faint))]),
        ]:
            if wire in stated:
                bits, full_scale = stated[wire]
                words.append(
                    WireWord(wire.name, bits, bits, wire, full_scale, wraps=wire in wrapping, stated=True)
                )
            elif wire in wrapping:
                words.append(WireWord(wire.name, _SHORTEST_WORD, WIDEST_WRAP, wire, bounds[wire], wraps=True))
            elif wire.source is not None:
                words.append(_word(wire, bounds[wire], wire in exact or makes_whole_numbers(wire.source)))
        endless = {
            twin[wire]
            for wire in self._wrapping
            if wire.source and set(wire.source.inputs) & self._wrapping.keys()
        }
        design = Design(net, words, coefficient_words(net, bounds, endless | whole))
        known = {wire: bounds[wire] for wire in bounds if wire not in before or wire.source is None}
        proven = {twin[wire] for wire in self._proven} - wrapping
        return Scaled(
            design,
            [*self.steps, *steps],
            known,
            [word for word in words if word.wire in proven and not word.stated],
        )


def _word(wire: Wire, bound: float, exact: bool) -> WireWord:
    """Return the word for a wire."""
    full_scale = power_of_two_above(bound)
    if exact:
        return WireWord(wire.name, WIDEST_WRAP, WIDEST_WRAP, wire, full_scale, exact=True)
    least = _SHORTEST_OUTPUT if wire.exported else _SHORTEST_WORD
    return WireWord(wire.name, least, LONGEST_WORD, wire, full_scale)
