"""Put the steps of a net together as a source file."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from blocks.model import Op
from flow._backend.c import text
from flow._backend.c.interface import Interface
from flow._backend.c.kernels import kernel_of
from flow._backend.c.library import library
from flow._backend.c.module import Kernel, Module, origins, title
from flow._backend.c.setters import setters
from flow._backend.c.storage import Storage
from flow._backend.c.text import Lines, affine
from flow._ir.net import Node, Wire

_MOST_NAMES = 6  # of blocks, in the comment on a step


class _Step(NamedTuple):
    """The `call` of a step's function, and the `wires` that are passed to it."""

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
    types = {"state": f"{module.prefix}_state *"} if "state" in used else {}
    for wire in passed:
        pointer = f"{module.kind(wire)} *restrict "
        types[module.name(wire)] = pointer if wire in node.outputs else f"const {pointer}"
    types |= {count: "int " for count in ("count", *clock.counts()) if count in used}
    name = module.unique("run_{}", title(node))
    head = f"static void {name}({', '.join(kind + parameter for parameter, kind in types.items())})"
    module.definitions[name] = text.comment(_about(node, kernel)) + text.function(head, body)
    return _Step(f"{name}({', '.join(types)});", passed)


def _about(node: Node[Op], kernel: Kernel) -> str:
    own = title(node)
    about = f"{text.quoted(own)}: {kernel.about}."
    others = [origin for origin in origins(node) if origin != own]
    if not others:
        return about
    named = ", ".join(map(text.quoted, others[:_MOST_NAMES]))
    more = f" and {len(others) - _MOST_NAMES} more" if len(others) > _MOST_NAMES else ""
    return f"{about} It includes {named}{more}."


def _copy(target: str, wanted: str, source: str, given: str, numbers: str) -> Lines:
    """Copy so many `numbers` from an array of the type `given` to one of the type `wanted`."""
    if wanted == given:
        return [f"memcpy({target}, {source}, (size_t){text.grouped(numbers)} * sizeof *{source});"]
    value = f"{source}[k]"
    if given == "int64_t":  # only a word that has outgrown its full scale can lose bits here
        value = f"signed_32((uint32_t){value})"
    if wanted == "float":
        value = text.cast(value, given, wanted)
    return text.counted("k", numbers, [f"{target}[k] = {value};"])


def _process(module: Module, steps: Sequence[_Step], interface: Interface) -> Lines:
    """The function that takes its input a tile at a time, and calls every step for each."""
    clock, kind = module.clock, interface.kind
    storage = Storage(module, [step.wires for step in steps], interface)
    reading, writing, moving_on, unused = Lines(), Lines(), Lines(), Lines()
    for port in (*interface.inputs, *interface.outputs):
        wire, name = port.wire, port.argument
        if wire not in storage.placed:
            unused.append(f"(void){name};")
            continue
        numbers = affine((wire.shape.elements, clock.count(wire.rate)))
        if port in interface.inputs:
            reading += _copy(module.name(wire), module.kind(wire), name, kind, numbers)
        elif storage.direct.get(wire) != name:
            writing += _copy(name, kind, module.name(wire), module.kind(wire), numbers)
        moving_on.append(f"{name} += {numbers};")
    moving_on += [
        f"written += (size_t){clock.count(interface.outputs[0].wire.rate)};",
        "left -= (size_t)count;",
    ]
    work = [*reading, *(step.call for step in steps), *writing]
    ending = [*storage.moves, *clock.advance(), *moving_on]
    used = text.words_in(work + ending)
    counts = [
        f"const int count = left < {interface.macro}_TILE ? (int)left : {interface.macro}_TILE;",
        *(line for name, line in clock.counts().items() if name in used),
    ]
    tile = text.spaced([counts, storage.pointers, work, ending])
    unused += text.unused(["state"], tile)
    body = [*unused, "size_t written = 0;", *text.braced("while (left > 0)", tile), "return written;"]
    return text.function(interface.process("left"), body)


def _needed(definitions: dict[str, Lines], code: Iterable[str]) -> Lines:
    """The definitions that some code uses, directly or not, with a blank line before each."""
    found, new = set[str](), text.words_in(code) & definitions.keys()
    while new:
        found |= new
        # A table uses nothing, and may be too long to search.
        functions = [definitions[name] for name in new if definitions[name][-1] != "};"]
        new = (text.words_in(line for lines in functions for line in lines) & definitions.keys()) - found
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
        counting = [f"return {module.clock.due(port.wire.rate, 'count')};"]
        code += ["", *text.function(interface.counter(port), text.unused(["state"], counting) + counting)]
    code += ["", *process]
    code = _needed(library() | module.definitions, code) + code
    return text.folded(_preamble(interface, any("*restrict " in line for line in code)) + code)


def _preamble(interface: Interface, uses_restrict: bool) -> Lines:
    headers = ["math.h", "string.h"] if interface.kind in text.REALS else ["string.h"]
    paragraphs = [
        text.comment(interface.banner),
        [f'#include "{interface.header}"'],
        [f"#include <{header}>" for header in headers],
    ]
    if uses_restrict:
        paragraphs.append(
            ["#if defined __cplusplus || defined _MSC_VER", "#define restrict __restrict", "#endif"]
        )
    return text.spaced(paragraphs)
