"""Where the samples of each wire are kept while a tile is worked out."""

from __future__ import annotations

from collections.abc import Sequence

from flow._backend.c import text
from flow._backend.c.interface import Interface
from flow._backend.c.module import Field, Module
from flow._backend.c.text import Lines, affine
from flow._errors import GraphError
from flow._ir.net import Wire

_MOST_MOVED = 256  # numbers of a wire's past that are moved back after every tile
_SLACK = 4  # a longer past is moved back only when it has crept on by one part in this many
_MOST_NUMBERS = 1 << 30  # in one array, which an int must index


class Storage:
    """Puts each wire in the caller's array, in one of its own with its past, or in a shared one.

    `uses` has the wires that each step reads or writes. The arrays are added to the module's state.

    Attributes
    ----------
    places : dict
        Where the tile begins, for each wire that anything uses.
    direct : dict
        The argument of each output that is written straight into the caller's array.
    moves : list
        For each wire that has a past, the statements that go after the steps of each tile.
    """

    def __init__(self, module: Module, uses: Sequence[Sequence[Wire]], interface: Interface) -> None:
        self._module, self.moves = module, list[Lines]()
        self.direct: dict[Wire, str] = {}
        self.places: dict[Wire, str] = {}
        self._shared: dict[str, Field] = {}
        self._free_after: dict[str, int] = {}  # the last step that uses each shared array, so far
        for port in interface.outputs:
            needs_state = self._kept(port.wire) or port.wire in module.unpassed
            if port.wire.source and not needs_state and module.kind(port.wire) == interface.kind:
                self.direct.setdefault(port.wire, port.argument)
        last_use = {wire: step for step, wires in enumerate(uses) for wire in wires}
        last_use |= {port.wire: len(uses) for port in interface.outputs}
        inputs = [port.wire for port in interface.inputs if port.wire in last_use]
        for step, wires in enumerate([inputs, *uses], start=-1):
            for wire in wires:
                if wire not in self.places:
                    self._place(wire, step, last_use[wire])
        module.fields += self._shared.values()

    def _place(self, wire: Wire, first_use: int, last_use: int) -> None:
        if wire in self.direct:
            place = self.direct[wire]
        elif self._kept(wire):
            place = self._own_array(wire)
        else:
            place = self._shared_array(wire, first_use, last_use)
        self.places[wire] = place

    def pointer(self, wire: Wire) -> str:
        """The declaration of a wire's name."""
        return f"{self._module.kind(wire)} *const {self._module.name(wire)} = {self.places[wire]};"

    def _kept(self, wire: Wire) -> int:
        """How many samples must last from one tile to the next."""
        return self._module.past.get(wire, 0) + self._module.ahead.get(wire, 0)

    def _numbers(self, wire: Wire, samples: int) -> int:
        """The size of an array for a tile and so many more samples."""
        numbers = (samples + self._module.clock.most(wire.rate)) * wire.shape.elements
        if numbers > _MOST_NUMBERS:
            raise GraphError(
                f"'{wire.name}' would need an array of {numbers:,} numbers; use a shorter tile", [wire.name]
            )
        return numbers

    def _shared_array(self, wire: Wire, first_use: int, last_use: int) -> str:
        """Take the free array that is nearest in size, and lengthen it if need be."""
        kind, size = self._module.kind(wire), self._numbers(wire, 0)
        free = [f for f in self._shared.values() if f.kind == kind and self._free_after[f.name] < first_use]
        fresh = Field(kind, f"scratch_{len(self._shared) + 1}", (size,), "wires that have no past, in turn")
        best = min(free, key=lambda field: abs(field.shape[0] - size), default=fresh)
        self._shared[best.name] = best._replace(shape=max(best.shape, (size,)))
        self._free_after[best.name] = last_use
        return f"state->{best.name}"

    def _own_array(self, wire: Wire) -> str:
        module, size, kept = self._module, wire.shape.elements, self._kept(wire)
        name, past, count = module.name(wire), module.past.get(wire, 0), module.clock.count(wire.rate)
        slack = kept // _SLACK if kept * size > _MOST_MOVED else 0
        holds = f"the last {past}, and a tile" if past else "a tile"
        if kept > past:
            holds += f" and {kept - past} more"
        numbers = self._numbers(wire, kept + slack)
        module.fields.append(Field(module.kind(wire), name, (numbers,), f"{text.quoted(wire.name)}: {holds}"))

        def moved_back(samples: str) -> str:
            first = f"state->{name} + {affine((size, samples))}"
            return f"memmove(state->{name}, {first}, {kept * size} * sizeof *state->{name});"

        if not slack:
            self.moves.append([moved_back(count)])
            return affine((1, f"state->{name}"), past * size)
        start = f"state->{name}_start"
        module.fields.append(
            Field("int", f"{name}_start", (), "where those begin; they are moved back seldom")
        )
        moving = text.braced(f"if ({start} > {slack})", [moved_back(start), f"{start} = 0;"])
        self.moves.append([f"{start} += {count};", *moving])
        return affine((1, f"state->{name}"), (size, start), past * size)
