"""What the kernels of one C file share: its names, tables, state and wires."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array, Op, Rule, Shape
from flow._backend.c import text
from flow._backend.c.clock import Clock
from flow._backend.c.stack import MOST_LOCAL_BYTES
from flow._backend.c.text import BYTES, Lines, Offset
from flow._ir.net import Node, Wire

_WIDER_KINDS: dict[type, str] = {np.float64: "double", np.int64: "int64_t"}
_UNNAMED = re.compile(r"[A-Z][A-Za-z]*4?\d+")  # as a block is called that was given no name


@dataclass
class Kernel:
    """The `body` of a loop over `n` that does an operation at some `rate`, and what goes round it."""

    about: str
    rate: Fraction
    body: Lines
    before: Lines = field(default_factory=list)
    after: Lines = field(default_factory=list)
    per_tile: bool = False  # whether the body is for a tile at once, with loops of its own
    counters: dict[str, str] = field(default_factory=dict)  # the first value of each int that lasts a tile

    def declared_counters(self) -> Lines:
        return [f"int {name} = {first};" for name, first in self.counters.items()]


@dataclass(eq=False)
class Setter:
    """The function that gives a tunable block new `values`.

    For each rule in `bodies` it works out all the rule's slots in an array called `given`. The lines
    that the block's kernels have added there then copy from that into the state.
    """

    name: str
    values: Mapping[str, Array]
    ramps: bool
    ramps_apart: bool  # whether the ramp has a function of its own, as a formula's has
    bodies: dict[Rule, Lines] = field(default_factory=dict)
    only_copies: bool = True  # whether those lines read no slots but the coefficients' own


class Setting(NamedTuple):
    """Number k of a tuned operation is `signs[k]` times the number in slot `slots[k]` of the `rule`."""

    setter: Setter
    rule: Rule
    slots: Array
    signs: Array
    is_parameter: bool  # whether those numbers are a formula's, which alone may be infinite

    def add(self, lines: Lines) -> None:
        """Add lines to the setter, which may read the rule's slots."""
        self.setter.bodies.setdefault(self.rule, []).extend(lines)
        self.setter.only_copies &= bool((self.slots < self.rule.zero).all())


class Field(NamedTuple):
    """A member of the state, with these dimensions."""

    kind: str
    name: str
    shape: tuple[int, ...]
    about: str

    @property
    def size(self) -> int:
        return BYTES[self.kind] * math.prod(self.shape)


def dimensions(shape: tuple[int, ...]) -> str:
    return "".join(f"[{n}]" for n in shape)


def parts_of(shape: Shape) -> int:
    """How many real numbers a lane has."""
    return 2 if shape.complex else 1


def lane_offset(shape: Shape) -> Offset:
    """Where lane k begins in a sample."""
    return text.stepping(shape.lanes, "k", parts_of(shape))


def origins(node: Node[Any]) -> list[str]:
    """The names of the blocks whose work a node does, with those that the user gave first."""
    names = dict.fromkeys([node.name, *node.origins()])
    return sorted(names, key=lambda name: bool(_UNNAMED.fullmatch(name.rpartition("/")[2])))


def title(node: Node[Any]) -> str:
    """What to call a node. The parts of a filter that was opened, such as "h.b0", stand for the filter."""
    first, *others = origins(node)
    opened = first.rpartition(".")[0]
    return opened if opened and any(name.startswith(opened + ".") for name in others) else first


class Module:
    """A C file in the making. Its ports have the C type `real`; if that is an integer, so is every wire.

    If it is `single`, whatever would be a double is a float.
    """

    def __init__(
        self,
        prefix: str,
        real: str,
        clock: Clock,
        settings: Mapping[Op, Setting],
        single: bool = False,
    ) -> None:
        self.prefix, self.real, self.clock = prefix, real, clock
        self.single, self.wide = single, "float" if single else "double"
        self.in_loop = False  # whether the kernel now being written is gone round for each sample
        self.in_integers = real not in text.REALS
        self.definitions: dict[str, Lines] = {}  # tables and functions, each after those that it uses
        self.fields: list[Field] = []
        self.resets: Lines = []  # what `reset` does after clearing the state
        self.declarations: Lines = []  # for the header
        self.settings = settings  # of the operations that can be retuned
        self.past: dict[Wire, int] = {}  # samples before the tile that are read
        self.ahead: dict[Wire, int] = {}  # samples after the tile that are written
        self.carried: set[Wire] = set()  # wires that a loop holds in local variables
        self.unpassed: set[Wire] = set()  # wires that some function finds in the state for itself
        self.addresses: dict[str, str] = {}  # what stands for each variable that was moved to the state
        self.unresolved: dict[str, set[str]] = {}  # by function: those variables and wires that it names
        self.ready: set[Wire] = set()  # wires that are filled before the kernel now being written runs
        self.wires: dict[Wire, str] = {}
        self.shared: dict[object, Any] = {}  # what the several kernels of one operation have in common
        self.taken = {f"{prefix}_{word}" for word in ("state", "reset", "process")}
        self._repeats: dict[str, int] = {}
        self._tables: dict[tuple[object, ...], str] = {}
        self._work: dict[str, Field] = {}

    def unique(self, form: str, name: str) -> str:
        """A new identifier of a `form` such as "run_{}", for a user's name."""
        word = text.stem(name.rpartition("/")[2])
        first = found = form.format(word)
        while found in self.taken:
            self._repeats[first] = self._repeats.get(first, 1) + 1
            found = f"{first}_{self._repeats[first]}"
        self.taken.add(found)
        return found

    def named(self, node: Node[Any], role: str) -> str:
        """A new identifier for something that has this role in a node's kernel."""
        return self.unique("{}_" + role, title(node))

    def name(self, wire: Wire) -> str:
        """The identifier of a wire's array."""
        if wire not in self.wires:
            alone = wire.source is not None and wire.source.outputs == [wire]
            given = title(wire.source) if wire.source and alone else wire.name
            role = "_now" if wire in self.carried else "_out" if wire.source else "_in"
            self.wires[wire] = self.unique("{}" + role, given)
        return self.wires[wire]

    def kind(self, wire: Wire) -> str:
        """The C type of a wire's numbers."""
        if not self.in_integers:
            return self._held(_WIDER_KINDS[wire.number]) if wire.number else self.real
        for bits in 16, 32:
            if wire.format.sure and wire.format.bound <= 2.0 ** (bits - 1):
                return f"int{bits}_t"
        return "int64_t"

    def _held(self, kind: str) -> str:
        return self.wide if kind == "double" else kind

    def working_kind(self, node: Node[Any]) -> str:
        """The floating-point type in which a node computes."""
        return "float" if all(self.kind(w) == "float" for w in (*node.inputs, *node.outputs)) else self.wide

    def remember(self, wire: Wire, samples: int) -> None:
        """Note that a kernel reads so many past samples of a wire."""
        self.past[wire] = max(self.past.get(wire, 0), samples)

    def at(self, wire: Wire, *offsets: Offset, lag: int = 0) -> str:
        """A number of a wire, counted from the first of sample n − `lag`."""
        self.remember(wire, lag)
        size = wire.shape.elements
        return f"{self.name(wire)}[{text.affine(self.now(wire, 1), *offsets, -lag * size)}]"

    def in_lane(self, wire: Wire, part: int = 0, *offsets: Offset, lag: int = 0) -> str:
        """The real or the imaginary `part` of lane k of sample n − `lag`. A scalar serves every lane."""
        return self.at(wire, *offsets, lane_offset(wire.shape), part, lag=lag)

    def now(self, wire: Wire, samples: int) -> Offset:
        """The part of an index that moves on by so many `samples` for each n."""
        return 0 if wire in self.carried else (samples * wire.shape.elements, "n")

    def table(self, node: Node[Any], role: str, values: Array, kind: str, about: str = "") -> str:
        """The name of a constant array. Equal ones are shared."""
        contents = tuple(values.flat) if values.dtype == object else values.tobytes()
        key = kind, values.shape, contents
        if key not in self._tables:
            self._tables[key] = name = self.named(node, role)
            self.constant(name, values, kind, about)
        return self._tables[key]

    def constant(self, name: str, values: Array, kind: str, about: str = "") -> None:
        head = f"static const {kind} {name}{dimensions(values.shape)} = {{"
        rows = text.indented(text.initializer(values, kind))
        self.definitions[name] = [*(text.comment(about) if about else []), head, *rows, "};"]

    def per_lane(self, node: Node[Any], role: str, values: Any, kind: str, index: str) -> str:
        """A real number, or one of several that differ from lane to lane."""
        flat = np.ravel(values)
        if (flat == flat[0]).all() or len(flat) == 1:
            return text.literal(flat[0], kind)
        return f"{self.table(node, role, flat, kind)}[{index}]"

    def field(self, node: Node[Any], role: str, kind: str, shape: tuple[int, ...], about: str) -> str:
        """A new member of the state, which starts at zero."""
        return self.declare(node, self.named(node, role), kind, shape, about)

    def declare(self, node: Node[Any], name: str, kind: str, shape: tuple[int, ...], about: str) -> str:
        self.fields.append(Field(self._held(kind), name, shape, f"{text.quoted(title(node))}: {about}"))
        return f"state->{name}"

    def work(self, kind: str, size: int, user: str = "kernel") -> str:
        """Room in the state that a kernel has to itself for one turn. Another kind of `user` has its own."""
        kind = self._held(kind)
        name = f"{user}_work_{kind}"
        shape = max(self._work[name].shape, (size,)) if name in self._work else (size,)
        self._work[name] = Field(kind, name, shape, f"room for one {user} at a time")
        return f"state->{name}"

    def work_fields(self) -> list[Field]:
        return list(self._work.values())

    def temporaries(self, kind: str, sizes: Mapping[str, int], user: str = "kernel") -> Lines:
        """Declare all the arrays of one turn. They are on the stack if they are short, else in `work`."""
        if BYTES[kind] * sum(sizes.values()) <= MOST_LOCAL_BYTES:
            return [f"{kind} {name}[{size}];" for name, size in sizes.items()]
        work = self.work(kind, sum(sizes.values()), user)
        starts = itertools.accumulate(sizes.values(), initial=0)
        return [
            f"{kind} *const {name} = {text.affine((1, work), start)};"
            for name, start in zip(sizes, starts, strict=False)
        ]

    def fault(self) -> str:
        """The statement that counts a sample at which a stream would have stopped with an error."""
        if not any(member.name == "faults" for member in self.fields):
            about = "how many indices or words were not valid, and were taken as 0"
            self.fields.append(Field("uint32_t", "faults", (), about))
        return "state->faults++;"
