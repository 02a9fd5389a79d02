"""Find chains of like recursive sections, such as biquads in any of their forms."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Op
from flow._ir.cycles import tight_loops
from flow._ir.fused import COPY, INPUT, Cascade, Recurrence
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.sums import as_sum, taps
from flow._passes.optimize.feedback import ordered, replace_all
from flow._passes.pipeline import Settings

_MOST_WIRES = _MOST_LAG = 4  # in a section whose whole state stays in registers


class _Section(NamedTuple):
    """A small loop of sums with one way in and one way out. It has a recurrence for each member."""

    members: list[Node[Op]]
    input: Wire
    output: Wire
    recurrences: list[Recurrence]

    @property
    def wires(self) -> list[Wire]:
        return [member.outputs[0] for member in self.members]

    @property
    def form(self) -> tuple[object, ...]:
        """What sections must have in common to be stepped side by side."""
        return len(self.members), self.wires.index(self.output), self.output.shape


def cascade_sections(net: Lowered, settings: Settings) -> None:
    """Make a `Cascade` of each chain of two or more."""
    chains: list[list[_Section]] = []
    ending_at: dict[Wire, list[_Section]] = {}
    for section in filter(None, (_section(net, group) for group in tight_loops(net))):
        chain = ending_at.pop(section.input, [])
        is_full = len(chain) >= settings.costs.side_by_side(section.output.shape)
        if not chain or is_full or not _follows(section, chain[-1]):
            chain = []
            chains.append(chain)
        chain.append(section)
        ending_at[section.output] = chain
    # Later chains first: each must still find its input wire as it was.
    for chain in reversed(chains):
        if len(chain) > 1:
            _replace(net, chain)


def _follows(section: _Section, before: _Section) -> bool:
    """Whether two sections in series are alike, and nothing else sees the wire between them."""
    between = section.input
    unseen = not between.exported and {*before.members, *section.members}.issuperset(between.readers)
    return unseen and before.form == section.form


def _section(net: Lowered, group: list[Node[Op]]) -> _Section | None:
    """The loop as a section, if it is one."""
    if len(group) > _MOST_WIRES or not all(map(as_sum, group)):
        return None
    members = ordered(net, group)
    number = {node.outputs[0]: k for k, node in enumerate(members)}
    inputs = {wire for node in members for wire in node.inputs} - number.keys()
    outputs = [wire for wire in number if wire.exported or not wire.readers.keys() <= set(members)]
    if len(inputs) != 1 or len(outputs) != 1 or len({wire.shape for wire in number}) != 1:
        return None
    (x,), (y,) = inputs, outputs
    if x.shape.lanes > y.shape.lanes or (x.shape.complex and not y.shape.complex):
        return None
    recurrences: list[Recurrence] = []
    for node in members:
        recurrence: Recurrence = {}
        for wire, lag, weight in taps(node):
            if lag > _MOST_LAG or (np.iscomplexobj(weight) and not y.shape.complex):
                return None
            if lag == 0 and wire is not x:
                # Writing out a wire's present sample shortens the cycle round the section.
                terms = recurrences[number[wire]]
            else:
                terms = {(number.get(wire, INPUT), lag): np.ones(1)}
            for key, factor in terms.items():
                recurrence[key] = recurrence.get(key, 0.0) + weight * factor
        recurrences.append(recurrence)
    return _Section(members, x, y, recurrences)


def _replace(net: Lowered, chain: list[_Section]) -> None:
    y = chain[-1].output
    own = y.twin()
    wires = [own if wire is y else wire for section in chain for wire in section.wires]
    recurrences = _side_by_side([section.recurrences for section in chain], y.shape.lanes)
    op = Cascade(len(chain), recurrences, chain[-1].wires.index(y))
    members = [member for section in chain for member in section.members]
    replace_all(net, members, op, [chain[0].input, *wires], [y, *wires])
    net.note_image(y, COPY, [own])
    net.registers.update(wires)
    for wire in wires:
        wire.number = np.float64


def _side_by_side(sections: Sequence[Sequence[Recurrence]], lanes: int) -> list[Recurrence]:
    """The recurrences of all sections, with a zero weight where one lacks a term of the others."""
    return [
        {
            key: np.concatenate([np.broadcast_to(recurrence.get(key, 0.0), lanes) for recurrence in wire])
            for key in sorted({key for recurrence in wire for key in recurrence})
        }
        for wire in zip(*sections, strict=True)
    ]
