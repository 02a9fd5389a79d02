"""Feedback, gone round once for each sample."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from fractions import Fraction

from blocks.model import Op
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, title
from flow._backend.c.text import Lines, affine
from flow._ir.fused import Loop
from flow._ir.net import Node, Wire
from flow._ir.sums import is_delay

_MOST_CARRIED = 1024  # numbers of one wire, on the stack
_DEEPEST = 4  # samples of a wire's past that are moved along at every turn


def _carried(node: Node[Loop], takes_locals: Callable[[Op], bool]) -> list[Wire]:
    """The wires that nothing outside sees, and that are short enough to be local variables."""
    loop = node.item
    if len(loop.rates) > 1:
        return []
    stored = {wire for m in loop.members if not takes_locals(m.item) for wire in (*m.inputs, *m.outputs)}

    def is_private(wire: Wire) -> bool:
        return not wire.exported and wire not in stored and wire.readers.keys() <= {node}

    def is_short(wire: Wire) -> bool:
        depth = loop.depth.get(wire, 0)
        return depth <= _DEEPEST and (depth + 1) * wire.shape.elements <= _MOST_CARRIED

    return [wire for wire in loop.outputs if is_private(wire) and is_short(wire)]


def loop_kernel(
    module: Module,
    node: Node[Loop],
    kernel_of: Callable[[Module, Node[Op]], Kernel],
    takes_locals: Callable[[Op], bool],
) -> Kernel:
    carried = _carried(node, takes_locals)
    module.carried.update(carried)
    now = dict(zip(node.item.inputs, node.inputs, strict=True))  # a rewrite may have replaced some
    kernels = []
    for member in node.item.members:
        member.inputs = [now[wire] for wire in member.inputs]
        kernels.append(_set_apart(member, kernel_of(module, member)))
        module.ready.update(member.outputs)
    before = [line for kernel in kernels for line in kernel.before]
    after = [line for kernel in kernels for line in kernel.after]
    rates = list(dict.fromkeys(kernel.rate for kernel in kernels))
    if len(rates) > 1:
        body = _in_time_order(module, kernels, rates)
        return Kernel("a feedback loop at several rates", max(rates), body, before, after, per_tile=True)
    loop = Kernel(
        "a feedback loop", rates[0], [line for kernel in kernels for line in kernel.body], before, after
    )
    for wire in carried:
        _carry(module, loop, wire, next(member for member in node.item.members if wire in member.outputs))
    return loop


def _set_apart(member: Node[Op], kernel: Kernel) -> Kernel:
    """Give a member's statements a comment, and a scope if they declare anything."""
    if any(line.startswith(("const ", "wide_sum ", *text.BYTES)) for line in kernel.body):
        kernel.body = text.braced("", kernel.body)
    if not is_delay(member):
        kernel.body = text.comment(f"{text.quoted(title(member))}: {kernel.about}.") + kernel.body
    return kernel


def _carry(module: Module, loop: Kernel, wire: Wire, source: Node[Op]) -> None:
    """Hold a wire in a local array. Its past moves along at each turn, and is in the state between tiles."""
    name, kind, size = module.name(wire), module.kind(wire), wire.shape.elements
    past = module.past.pop(wire, 0) * size
    if not past:
        loop.body.insert(0, f"{kind} {name}[{size}];")
        return
    held = module.field(source, "past", kind, (past,), "its last samples")
    line = module.named(source, "line")
    loop.before.append(f"{kind} {line}[{past + size}], *const {name} = {line} + {past};")
    loop.before.append(f"memcpy({line}, {held}, sizeof {held});")
    if past > 1:
        loop.body += text.counted("k", past, [f"{line}[k] = {line}[k + {size}];"])
    else:
        loop.body.append(f"{name}[-1] = {name}[0];")
    loop.after.append(f"memcpy({held}, {line}, sizeof {held});")


def _in_time_order(module: Module, kernels: Sequence[Kernel], rates: Sequence[Fraction]) -> Lines:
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
    for kernel in kernels:
        suffix = clock.suffix(kernel.rate)
        index = [f"const int n = done{suffix};"] if "n" in text.words_in(kernel.body) else []
        turn += text.braced(f"if (now == next{suffix})", index + kernel.body)
    for rate in rates:
        (p, q), suffix = clock.ratio(rate), clock.suffix(rate)
        turn += text.braced(
            f"if (now == next{suffix})", [f"next{suffix} += {q * ticks // p};", f"done{suffix}++;"]
        )
    return lines + text.braced("for (;;)", turn)
