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
from flow._backend.c.single import narrowed
from flow._backend.c.stack import SEPARATE, SEPARATE_DEFINITION, stack_bytes
from flow._backend.c.storage import Storage
from flow._backend.c.text import Lines, affine
from flow._ir.net import Node, Wire

_MOST_NAMES = 6  # of blocks, in the comment on a step
_MOST_WIRES = 16  # that one function has pointers to, so that its stack does not grow with the graph
_MOST_STEPS = 32  # in one function, for the same reason

# A limit is undefined if the export's own header is called limits.h or float.h, and hides the standard one.
_NEEDS_INT = [
    "#if defined INT_MAX && INT_MAX < 2147483647",
    '#error "This code needs an int of at least 32 bits."',
    "#endif",
]
NEEDS_DOUBLE = [
    "#if defined DBL_MANT_DIG && DBL_MANT_DIG < 53",
    '#error "This code needs a double of 64 bits."',
    "#endif",
]


class _Step(NamedTuple):
    """Some `lines` of a tile's work, the `wires` that they use, and those that they need `pointers` to."""

    lines: Lines
    wires: list[Wire]
    pointers: list[Wire]


def _step(module: Module, node: Node[Op]) -> _Step:
    """Define the function that does one node for a tile."""
    kernel, clock = kernel_of(module, node), module.clock
    module.ready.update(node.outputs)
    turns = kernel.body if kernel.per_tile else text.counted("n", clock.count(kernel.rate), kernel.body)
    body = [*kernel.declared_counters(), *kernel.before, *turns, *kernel.after]
    used = text.words_in(body)
    outputs = set(node.outputs)
    wires = dict.fromkeys([*(x for x in node.inputs if x not in outputs), *node.outputs])
    named = [wire for wire in wires if module.wires.get(wire) in used and wire not in module.carried]
    # Outputs are passed by preference, since it is their `restrict` that lets a compiler use vectors.
    unpassed, passed = named[:-_MOST_WIRES], named[-_MOST_WIRES:]
    module.unpassed.update(unpassed)
    unresolved = set(map(module.name, unpassed)) | (used & module.addresses.keys())
    types = {"state": f"{module.prefix}_state *"} if "state" in used or unresolved else {}
    for wire in passed:
        pointer = f"{module.kind(wire)} *restrict "
        types[module.name(wire)] = pointer if wire in outputs else f"const {pointer}"
    types |= {count: "int " for count in ("count", *clock.counts()) if count in used}
    name = module.unique("run_{}", title(node))
    head = text.procedure(name, types)
    module.definitions[name] = text.comment(_about(node, kernel)) + text.function(head, body)
    module.unresolved[name] = unresolved
    needed = [wire for wire in wires if wire in module.unpassed or wire in passed]
    return _Step([f"{name}({', '.join(types)});"], needed, passed)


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
    if wanted == "int16_t":
        value = f"(int16_t)wrap_32((uint32_t){source}[k], 16)"
    if wanted == "float":
        value = text.cast(value, given, wanted)
    return text.counted("k", numbers, [f"{target}[k] = {value};"])


def _process(module: Module, steps: Sequence[_Step], interface: Interface, storage: Storage) -> Lines:
    """The function that takes its input a tile at a time, and calls every step for each."""
    clock, kind = module.clock, interface.kind
    reading, writing, moving_on, unused = list[_Step](), list[_Step](), Lines(), Lines()
    for port in (*interface.inputs, *interface.outputs):
        wire, name = port.wire, port.argument
        if wire not in storage.places:
            unused.append(f"(void){name};")
            continue
        numbers = affine((wire.shape.elements, clock.count(wire.rate)))
        if port in interface.inputs:
            copying = _copy(module.name(wire), module.kind(wire), name, kind, numbers)
            reading.append(_Step(copying, [wire], [wire]))
        elif storage.direct.get(wire) != name:
            copying = _copy(name, kind, module.name(wire), module.kind(wire), numbers)
            writing.append(_Step(copying, [wire], [wire]))
        moving_on.append(f"{name} += {numbers};")
    moving_on += [
        f"written += (size_t){clock.count(interface.outputs[0].wire.rate)};",
        "left -= (size_t)count;",
    ]
    moves = [_Step(lines, [], []) for lines in storage.moves]
    stages = _stages([*reading, *steps, *writing, *moves], storage)
    work = stages[0] if len(stages) == 1 else [_called_apart(module, stage, interface) for stage in stages]
    ending = [*clock.advance(), *moving_on]
    used = text.words_in(work + ending)
    counts = [
        f"const int count = left < {interface.macro}_TILE ? (int)left : {interface.macro}_TILE;",
        *(line for name, line in clock.counts().items() if name in used),
    ]
    tile = text.spaced([counts, work, ending])
    unused += text.unused(["state"], tile)
    body = [*unused, "size_t written = 0;", *text.braced("while (left > 0)", tile), "return written;"]
    return text.function(interface.process("left"), body)


def _stages(steps: Sequence[_Step], storage: Storage) -> list[Lines]:
    """Cut the work of a tile into runs of steps that need few pointers, which each run declares."""
    runs, pointers = [list[_Step]()], set[Wire]()
    for step in steps:
        if len(pointers.union(step.pointers)) > _MOST_WIRES or len(runs[-1]) == _MOST_STEPS:
            runs.append([])
            pointers.clear()
        runs[-1].append(step)
        pointers.update(step.pointers)

    def written(run: Sequence[_Step]) -> Lines:
        declared = list(map(storage.pointer, dict.fromkeys(wire for step in run for wire in step.pointers)))
        return text.spaced(filter(None, [declared, [line for step in run for line in step.lines]]))

    return list(map(written, runs))


def _called_apart(module: Module, stage: Lines, interface: Interface) -> str:
    """Make a stage a function with a frame of its own, and return the call of that."""
    types = {"state": f"{module.prefix}_state *"}
    types |= {port.argument: f"const {interface.kind} *" for port in interface.inputs}
    types |= {port.argument: f"{interface.kind} *" for port in interface.outputs}
    types |= dict.fromkeys(("count", *module.clock.counts()), "int ")
    used = text.words_in(stage)
    types = {parameter: kind for parameter, kind in types.items() if parameter in used}
    name = module.unique("run_{}", "stage")
    module.definitions[name] = text.function(f"{SEPARATE} {text.procedure(name, types)}", stage)
    return f"{name}({', '.join(types)});"


def _resolve(module: Module, storage: Storage) -> None:
    """Write into each function where in the state it finds what is not passed to it."""
    places = module.addresses | {module.name(wire): place for wire, place in storage.places.items()}
    for function, names in module.unresolved.items():
        if names:
            found = {name: places[name] for name in names}
            module.definitions[function] = text.substituted(module.definitions[function], found)


def _needed(definitions: dict[str, Lines], code: Iterable[str]) -> Lines:
    """The definitions that some code uses, directly or not, with a blank line before each."""
    found, new = set[str](), text.words_in(code) & definitions.keys()
    while new:
        found |= new
        # A table uses nothing, and may be too long to search.
        functions = [definitions[name] for name in new if definitions[name][-1] != "};"]
        new = (text.words_in(line for lines in functions for line in lines) & definitions.keys()) - found
    return [line for name, lines in definitions.items() if name in found for line in ("", *lines)]


def source(module: Module, nodes: Sequence[Node[Op]], interface: Interface) -> tuple[str, int]:
    """The text of the .c file, and its bytes of stack. This fills `module` with what the header needs."""
    module.ready.update(port.wire for port in interface.inputs)
    steps = [_step(module, node) for node in nodes]
    setting = setters(module)
    storage = Storage(module, [step.wires for step in steps], interface)
    _resolve(module, storage)
    process = _process(module, steps, interface, storage)
    resetting = text.declared_once(["memset(state, 0, sizeof *state);", *module.resets], {"k": "int"})
    reset = text.function(interface.reset(), resetting)
    code = ["", *reset, *(line for lines in setting for line in lines)]
    for port in interface.counted:
        counting = [f"return {module.clock.due(port.wire.rate, 'count')};"]
        code += ["", *text.function(interface.counter(port), text.unused(["state"], counting) + counting)]
    code += ["", *process]
    definitions = library() | module.definitions
    code = _needed(definitions, code) + code
    stack = stack_bytes(definitions, [process, reset, *setting])
    if module.single:
        code = narrowed("\n".join(code)).split("\n")
    has_doubles = any(field.kind == "double" for field in module.fields) or "double" in text.words_in(code)
    return text.folded(_preamble(interface, code, has_doubles and not module.single) + code), stack


def _preamble(interface: Interface, code: Lines, has_doubles: bool) -> Lines:
    headers = ["limits.h", "string.h"]
    if interface.kind in text.REALS:
        headers += ["float.h", "math.h"]
    paragraphs = [
        text.comment(interface.banner),
        [f'#include "{interface.header}"'],
        [f"#include <{header}>" for header in sorted(headers)],
        _NEEDS_INT,
    ]
    if has_doubles:
        paragraphs.append(NEEDS_DOUBLE)
    if any("*restrict " in line for line in code):
        paragraphs.append(
            ["#if defined __cplusplus || defined _MSC_VER", "#define restrict __restrict", "#endif"]
        )
    if any(line.startswith(SEPARATE) for line in code):
        paragraphs.append(SEPARATE_DEFINITION)
    return text.spaced(paragraphs)
