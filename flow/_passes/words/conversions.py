"""Give a reader its own copy of a wire in another type or unit, so that the wire keeps its words."""

from __future__ import annotations

import numpy as np

from blocks.model import Format, Term, WeightedSum
from flow._ir.fused import COPY, Recode
from flow._ir.lowered import Lowered
from flow._ir.net import Wire


class Conversions:
    """Makes each copy once, for all who need it. A copy's past is part of the past of its original."""

    def __init__(self, net: Lowered) -> None:
        self._net = net
        self._retyped: dict[Wire, Wire] = {}
        self._rescaled: dict[tuple[Wire, float], Wire] = {}

    def converted(self, wire: Wire, unit: float, in_integers: bool) -> Wire:
        """The wire counted in `unit`, either as int64 or in floating point."""
        if (wire.number is np.int64) != in_integers:
            wire = self._in_other_type(wire)
        return wire if wire.format.unit == unit else self._in_unit(wire, unit)

    def give_values_at_outputs(self) -> None:
        """Let every output of the graph have plain values in floating point."""
        net = self._net
        for name, wire in net.outputs.items():
            values = self.converted(wire, 1.0, in_integers=False)
            if values is not wire:
                wire.exported = wire in net.kept
                net.export(name, values)

    def _in_other_type(self, wire: Wire) -> Wire:
        if wire not in self._retyped:
            twin = self._retyped[wire] = wire.twin(number=np.float64 if wire.number is np.int64 else np.int64)
            self._net.add(wire.source.name if wire.source else wire.name, Recode(), [wire], [twin])
            self._net.note_image(wire, COPY, [twin])
        return self._retyped[wire]

    def _in_unit(self, wire: Wire, unit: float) -> Wire:
        if (wire, unit) not in self._rescaled:
            twin = self._rescaled[wire, unit] = wire.twin(format=Format(unit, number=wire.number))
            gain = wire.format.unit / unit
            self._net.add(wire.name, WeightedSum([Term(0, 0, gain)], tunable=False), [wire], [twin])
            self._net.note_image(wire, COPY, [twin], gain)
        return self._rescaled[wire, unit]
