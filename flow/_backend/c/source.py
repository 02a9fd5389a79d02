"""Put the steps of a net together as a source file."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from blocks.model import Op
from flow._backend.c import text
from flow._backend.c.interface import Interface
from flow._backend.c.kernels import kernel_of
from flow._backend.c.library import library
from flow._backend.c.module import Field, Module, origins, title
from flow._backend.c.setters import setters
from flow._backend.c.text import Lines, affine
from flow._errors import GraphError
from flow._ir.net import Node, Wire

_MOST_MOVED = 256  # numbers of a wire's past that are moved back after every tile
_MOST_NUMBERS = 1 << 30  # in one array, which an int must index
_MOST_NAMES = 6


class _Step(NamedTuple):
    call: str
    wires: list[Wire]


def _step(module: Module, node: Node[Op]) -> _Step:
    """Define the function that does one node for a tile."""
    kernel, clock = kernel_of(module, node), module.clock
    module.ready.update(node.outputs)
    turns = kernel.body if kernel.per_tile else text.counted("n", clock.count(kernel.rate), kernel.body)
    body = [*kernel.before, *turns, *kernel.after]
    used = text.words_in(body)
    wires = dict.fromkeys([*(x for x in node.inputs if x not in node.outputs), *node.outputs])
    passed = [wire for wire in wires if module.wires.get(wire) in used and wire not in module.carried]
    parameters = {"state": f"{module.prefix}_state *"} if "state" in used else {}
    for wire in passed:
        parameters[module.name(wire)] = (
            "const " * (wire not in node.outputs) + f"{module.kind(wire)} *restrict "
        )
    parameters |= {count: "int " for count in ("count", *clock.counts()) if count in used}
    own = title(node)
    name = module.unique("run_{}", own)
    others = [text.quoted(origin) for origin in origins(node) if origin != own]
    fused = ", ".join(others[:_MOST_NAMES]) + f" and {len(others) - _MOST_NAMES} more" * (
        len(others) > _MOST_NAMES
    )
    about = f"{text.quoted(own)}: {kernel.about}." + f" It includes {fused}." * bool(others)
    head = f"static void {name}({', '.join(kind + key for key, kind in parameters.items())})"
    module.definitions[name] = text.comment(about) + text.function(head, body)
    return _Step(f"{name}({', '.join(parameters)});", passed)


class _Storage:
    """Where each wire is: in the caller's array, in one of its own with its past, or in a shared one."""

    def __init__(self, module: Module, steps: Sequence[_Step], interface: Interface) -> None:
        self.module, self.pointers, self.moves = module, Lines(), Lines()
        self.direct: dict[Wire, str] = {}
        for port in interface.outputs:
            wire = port.wire
            if wire.source and not self._kept(wire) and module.kind(wire) == interface.kind:
                self.direct.setdefault(wire, port.argument)
        last = {wire: k for k, step in enumerate(steps) for wire in step.wires}
        last |= {port.wire: len(steps) for port in interface.outputs}
        self.used = last.keys()
        self._shared: dict[str, Field] = {}
        self._free_after: dict[str, int] = {}
        placed: set[Wire] = set()
        inputs = [port.wire for port in interface.inputs if port.wire in last]
        for k, wires in enumerate([inputs, *(step.wires for step in steps)], -1):
            for wire in (wire for wire in wires if wire not in placed):
                placed.add(wire)
                place = self.direct.get(wire) or (
                    self._own(wire) if self._kept(wire) else self._borrowed(wire, k, last[wire])
                )
                self.pointers.append(f"{module.kind(wire)} *const {module.name(wire)} = {place};")
        module.fields += self._shared.values()

    def _kept(self, wire: Wire) -> int:
        return self.module.past.get(wire, 0) + self.module.ahead.get(wire, 0)

    def _numbers(self, wire: Wire, samples: int) -> int:
        numbers = (samples + self.module.clock.most(wire.rate)) * wire.shape.elements
        if numbers > _MOST_NUMBERS:
            raise GraphError(
                f"'{wire.name}' would need an array of {numbers:,} numbers; use a shorter tile", [wire.name]
            )
        return numbers

    def _borrowed(self, wire: Wire, first: int, last: int) -> str:
        kind, size = self.module.kind(wire), self._numbers(wire, 0)
        free = [f for f in self._shared.values() if f.kind == kind and self._free_after[f.name] < first]
        fresh = Field(kind, f"scratch_{len(self._shared) + 1}", (size,), "wires that have no past, in turn")
        best = min(free, key=lambda field: abs(field.shape[0] - size), default=fresh)
        self._shared[best.name], self._free_after[best.name] = (
            best._replace(shape=max(best.shape, (size,))),
            last,
        )
        return f"state->{best.name}"

    def _own(self, wire: Wire) -> str:
        module, size, kept = self.module, wire.shape.elements, self._kept(wire)
        name, past, count = module.name(wire), module.past.get(wire, 0), module.clock.count(wire.rate)
        slack = kept // 4 if kept * size > _MOST_MOVED else 0
        about = f"{text.quoted(wire.name)}: {f'the last {past}, and ' * bool(past)}a tile"
        about += f" and {kept - past} more" * (kept > past)
        module.fields.append(Field(module.kind(wire), name, (self._numbers(wire, kept + slack),), about))
        start = f"state->{name}_start" if slack else "0"
        moving = f"memmove(state->{name}, state->{name} + {affine((size, start if slack else count))}, "
        moving += f"{kept * size} * sizeof *{name});"
        if slack:
            module.fields.append(
                Field("int", f"{name}_start", (), "where those begin; they are moved back seldom")
            )
            self.moves += [
                f"{start} += {count};",
                *text.braced(f"if ({start} > {slack})", [moving, f"{start} = 0;"]),
            ]
        else:
            self.moves.append(moving)
        return affine((1, f"state->{name}"), (size, start), past * size)


def _copy(target: str, wanted: str, source: str, given: str, numbers: str) -> Lines:
    if wanted == given:
        return [f"memcpy({target}, {source}, (size_t){text.grouped(numbers)} * sizeof *{source});"]
    value = f"{source}[k]"
    if given == "int64_t":  # only a word that has outgrown its full scale can lose bits here
        value = f"signed_32((uint32_t){value})"
    return text.counted(
        "k", numbers, [f"{target}[k] = {text.cast(value, '', wanted) if wanted == 'float' else value};"]
    )


def _process(module: Module, steps: Sequence[_Step], interface: Interface) -> Lines:
    clock, storage, kind = module.clock, _Storage(module, steps, interface), interface.kind
    reading, writing, moving, unused = Lines(), Lines(), Lines(), Lines()
    for port in (*interface.inputs, *interface.outputs):
        wire, name = port.wire, port.argument
        if wire not in storage.used:
            unused.append(f"(void){name};")
            continue
        numbers = affine((wire.shape.elements, clock.count(wire.rate)))
        if port in interface.inputs:
            reading += _copy(module.name(wire), module.kind(wire), name, kind, numbers)
        elif storage.direct.get(wire) != name:
            writing += _copy(name, kind, module.name(wire), module.kind(wire), numbers)
        moving.append(f"{name} += {numbers};")
    moving += [f"written += (size_t){clock.count(interface.outputs[0].wire.rate)};", "left -= (size_t)count;"]
    used = text.words_in(
        [*reading, *(step.call for step in steps), *storage.moves, *clock.advance(), *moving]
    )
    counts = [line for name, line in clock.counts().items() if name in used]
    tile = [f"const int count = left < {interface.macro}_TILE ? (int)left : {interface.macro}_TILE;", *counts]
    for paragraph in (
        storage.pointers,
        [*reading, *(step.call for step in steps), *writing],
        [*storage.moves, *clock.advance(), *moving],
    ):
        tile += ["", *paragraph]
    unused += ["(void)state;"] * ("state" not in text.words_in(tile))
    body = [*unused, "size_t written = 0;", *text.braced("while (left > 0)", tile), "return written;"]
    return text.function(interface.process("left"), body)


def _needed(definitions: dict[str, Lines], code: Iterable[str]) -> Lines:
    """The definitions that some code uses, directly or not, with a blank line before each."""
    todo, found = text.words_in(code), set[str]()
    while todo := (todo & definitions.keys()) - found:
        found |= todo
        todo = text.words_in(line for name in todo for line in definitions[name] if not line[4:5].isdigit())
    return [line for name, lines in definitions.items() if name in found for line in ("", *lines)]


def source(module: Module, nodes: Sequence[Node[Op]], interface: Interface) -> str:
    """The text of the .c file. This fills `module` with what the header needs."""
    module.ready.update(port.wire for port in interface.inputs)
    steps = [_step(module, node) for node in nodes]
    public = setters(module)
    clearing = ["memset(state, 0, sizeof *state);", *module.resets]
    process = _process(module, steps, interface)
    code = ["", *text.function(interface.reset(), clearing), *public]
    for port in interface.counted:
        counting = f"return {module.clock.due(port.wire.rate, 'count')};"
        unused = ["(void)state;"] * ("state" not in counting)
        code += ["", *text.function(interface.counter(port), [*unused, counting])]
    code += ["", *process]
    code = _needed(library() | module.definitions, code) + code
    return text.folded(_preamble(interface, text.words_in(code)) + code)


def _preamble(interface: Interface, used: Collection[str]) -> Lines:
    lines = [*text.comment(interface.banner), "", f'#include "{interface.header}"', ""]
    lines += ["#include <math.h>"] * (interface.kind in text.REALS) + ["#include <string.h>"]
    if "restrict" in used:
        lines += ["", "#if defined __cplusplus || defined _MSC_VER", "#define restrict __restrict", "#endif"]
    return lines
