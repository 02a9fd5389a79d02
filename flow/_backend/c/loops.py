"""Feedback, gone round once for each sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from blocks.model import Op
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, title
from flow._backend.c.stack import SEPARATE
from flow._backend.c.text import BYTES, Lines, affine
from flow._ir.fused import Loop
from flow._ir.net import Node, Wire
from flow._ir.sums import is_delay
from flow._passes.optimize.unused_inputs import used_reads

_MOST_CARRIED = 1024  # numbers of one wire
_MOST_CARRIED_BYTES = 512  # of all wires together on the stack; the others are carried in the state
_MOST_MEMBERS = 64  # in one function, since a compiler may keep something of each on the stack
_DEEPEST = 4  # samples of a wire's past that are moved along at every turn


def _carried(node: Node[Loop], takes_locals: Callable[[Op], bool]) -> list[Wire]:
    """The wires that nothing outside sees, and that are short enough to need no array for a whole tile."""
    loop = node.item
    if len(loop.rates) > 1:
        return []
    stored = {wire for m in loop.members if not takes_locals(m.item) for wire in (*m.inputs, *m.outputs)}
    # A wire may be read for its rate alone, and compilers warn of a local that is only set.
    used = {m.inputs[read] for m in loop.members for read in used_reads(m)}

    def is_private(wire: Wire) -> bool:
        return not wire.exported and wire not in stored and wire.readers.keys() <= {node}

    def is_short(wire: Wire) -> bool:
        depth = loop.depth.get(wire, 0)
        return depth <= _DEEPEST and (depth + 1) * wire.shape.elements <= _MOST_CARRIED

    return [wire for wire in loop.outputs if wire in used and is_private(wire) and is_short(wire)]


def loop_kernel(
    module: Module,
    node: Node[Loop],
    kernel_of: Callable[[Module, Node[Op]], Kernel],
    takes_locals: Callable[[Op], bool],
) -> Kernel:
    carried = _carried(node, takes_locals)
    module.carried.update(carried)
    now = dict(zip(node.item.inputs, node.inputs, strict=True))  # a rewrite may have replaced some
    kernels, module.in_loop = [], True
    for member in node.item.members:
        member.inputs = [now[wire] for wire in member.inputs]
        kernels.append(_set_apart(member, kernel_of(module, member)))
        module.ready.update(member.outputs)
    module.in_loop = False
    is_long = len(kernels) > _MOST_MEMBERS
    room = 0 if is_long else _MOST_CARRIED_BYTES
    sources = {wire: member for member in node.item.members for wire in member.outputs}
    for wire in sorted(carried, key=lambda wire: _bytes(module, wire)):
        room -= _bytes(module, wire)
        kernels.append((_on_stack if room >= 0 else _in_state)(module, wire, sources[wire]))

    rates = list(dict.fromkeys(kernel.rate for kernel in kernels))
    loop = Kernel("a feedback loop", max(rates), [])
    for kernel in kernels:
        loop.before += kernel.before
        loop.after += kernel.after
        loop.counters |= kernel.counters
    turns = [_when_due(module, kernel) if len(rates) > 1 else kernel.body for kernel in kernels]
    if is_long:
        _move_counters_to_state(module, node, loop)
        turns = _in_parts(module, node, [lines for lines in turns if lines], rates)
    loop.body = [line for lines in turns for line in lines]
    if len(rates) > 1:
        loop.about += " at several rates"
        loop.body, loop.per_tile = _in_time_order(module, loop.body, rates), True
    return loop


def _move_counters_to_state(module: Module, node: Node[Loop], loop: Kernel) -> None:
    for counter, first in loop.counters.items():
        module.addresses[counter] = module.declare(node, counter, "int", (), "a place in the tile")
        loop.before.append(f"{counter} = {first};")
    loop.counters = {}


def _in_parts(
    module: Module, node: Node[Loop], members: Sequence[Lines], rates: Sequence[Fraction]
) -> list[Lines]:
    """Put the statements of a long loop's `members` in several functions, and return the calls of those.

    They are told only the time, and find everything else in the state.
    """
    wires = [wire for wire in (*node.inputs, *node.outputs) if wire in module.wires]
    stored = {module.name(wire): wire for wire in wires if wire not in module.carried}
    times = {"n": "int "} if len(rates) == 1 else {"now": "int64_t "}
    for suffix in map(module.clock.suffix, rates):
        times |= {f"next{suffix}": "int64_t ", f"done{suffix}": "int "}
    calls = []
    for first in range(0, len(members), _MOST_MEMBERS):
        body = [line for lines in members[first : first + _MOST_MEMBERS] for line in lines]
        name, used = module.named(node, "part"), text.words_in(body)
        types = {"state": f"{module.prefix}_state *"} | {time: times[time] for time in times if time in used}
        module.definitions[name] = text.function(f"{SEPARATE} {text.procedure(name, types)}", body)
        module.unpassed.update(stored[word] for word in used if word in stored)
        module.unresolved[name] = {word for word in used if word in stored or word in module.addresses}
        calls.append([f"{name}({', '.join(types)});"])
    return calls


def _set_apart(member: Node[Op], kernel: Kernel) -> Kernel:
    """Give a member's statements a comment, and a scope if they declare anything."""
    if any(line.startswith(("const ", "wide_sum ", *BYTES)) for line in kernel.body):
        kernel.body = text.braced("", kernel.body)
    if not is_delay(member):
        kernel.body = text.comment(f"{text.quoted(title(member))}: {kernel.about}.") + kernel.body
    return kernel


def _bytes(module: Module, wire: Wire) -> int:
    """The size of a carried wire's present sample and its past."""
    return BYTES[module.kind(wire)] * (module.past.get(wire, 0) + 1) * wire.shape.elements


def _on_stack(module: Module, wire: Wire, source: Node[Op]) -> Kernel:
    """Hold a wire in a local array. Its past moves along at each turn, and is in the state between tiles."""
    name, kind, size = module.name(wire), module.kind(wire), wire.shape.elements
    past = module.past.pop(wire, 0) * size
    if not past:
        return Kernel("", wire.rate, [], [f"{kind} {name}[{size}];"])
    held = module.field(source, "past", kind, (past,), "its last samples")
    line = module.named(source, "line")
    before = [
        f"{kind} {line}[{past + size}], *const {name} = {line} + {past};",
        f"memcpy({line}, {held}, sizeof {held});",
    ]
    after = [f"memcpy({held}, {line}, sizeof {held});"]
    return Kernel("", wire.rate, _moved_along(line, past, size), before, after)


def _in_state(module: Module, wire: Wire, source: Node[Op]) -> Kernel:
    """Hold a wire's present sample and its past in the state, where they move along at each turn."""
    size = wire.shape.elements
    past = module.past.pop(wire, 0) * size
    line = module.field(source, "line", module.kind(wire), (past + size,), "its latest samples")
    module.addresses[module.name(wire)] = affine((1, line), past)
    return Kernel("", wire.rate, _moved_along(line, past, size))


def _moved_along(line: str, past: int, size: int) -> Lines:
    if past > 1:
        return text.counted("k", past, [f"{line}[k] = {line}[k + {size}];"])
    return [f"{line}[0] = {line}[1];"] if past else []


def _when_due(module: Module, kernel: Kernel) -> Lines:
    """A member's statements, for a loop that goes through the instants of several rates."""
    suffix = module.clock.suffix(kernel.rate)
    index = [f"const int n = done{suffix};"] if "n" in text.words_in(kernel.body) else []
    return text.braced(f"if (now == next{suffix})", index + kernel.body)


def _in_time_order(module: Module, members: Lines, rates: Sequence[Fraction]) -> Lines:
    """Go from each instant at which some rate has a sample to the next."""
    clock = module.clock
    ticks = math.lcm(*(clock.ratio(rate)[0] for rate in rates))
    lines = text.comment(f"Time is counted from the start of the tile, at {ticks} to a sample of the input.")
    for rate in rates:
        wait = affine((ticks // clock.ratio(rate)[0], text.cast(clock.wait(rate), "", "int64_t")))
        lines += [f"int64_t next{clock.suffix(rate)} = {wait};", f"int done{clock.suffix(rate)} = 0;"]
    first, *others = (f"next{clock.suffix(rate)}" for rate in rates)
    turn = [f"int64_t now = {first};", *(f"now = {other} < now ? {other} : now;" for other in others)]
    turn += text.braced(f"if (now >= {affine((ticks, '(int64_t)count'))})", ["break;"])
    turn += members
    for rate in rates:
        (p, q), suffix = clock.ratio(rate), clock.suffix(rate)
        turn += text.braced(
            f"if (now == next{suffix})", [f"next{suffix} += {q * ticks // p};", f"done{suffix}++;"]
        )
    return lines + text.braced("for (;;)", turn)
