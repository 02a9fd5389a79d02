"""The kernel of a loop with a long delay: it calls its members' kernels on one short stretch after another.

It is compiled once. Each call builds a small step table in scratch memory, with a cell for every wire
and a clock for every rate.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from blocks.model import Op
from flow._backend.native.emit.code import INT, POINTER, Code, Pointer, Value, Variable
from flow._backend.native.emit.step import (
    CLOCK_WORDS,
    COUNT,
    DATA,
    DUE,
    FIRST,
    KERNEL,
    MEMORY,
    PORTS,
    SCRATCH,
    SPACING,
    UPCOMING,
    Kernel,
    aligned,
    pack,
)
from flow._backend.native.emit.step_view import StepView
from flow._backend.native.runtime.jit import compile_emitted
from flow._ir.fused import LongLoop
from flow._ir.net import Node

_FIELDS = (
    *("span", "parts", "pace", "lent", "cells", "links", "content"),
    *("rate_count", "rates", "wire_count", "wires", "member_count", "members"),
)
_LEFT, _TIMER_WORDS = CLOCK_WORDS, CLOCK_WORDS + 1  # a clock, and the samples still to come in this call
_ROUND = 64  # samples; stretches are a multiple of this, if they can be, to fill whole vectors


def long_loop_kernel(loop: LongLoop, real: type, kernel_of: Callable[[Node[Op], type], Kernel]) -> Kernel:
    kernels = [kernel_of(member, real) for member in loop.members]
    port = {wire: k for k, wire in enumerate((*loop.inputs, *loop.outputs))}
    # Scratch, in words: the clocks, a cell for each wire, and each member's memory cell and step.
    clock = {rate: _TIMER_WORDS * k for k, rate in enumerate(loop.rates)}
    cell = {wire: _TIMER_WORDS * len(clock) + k for k, wire in enumerate(port)}
    place = _TIMER_WORDS * len(clock) + len(cell)
    members, content, memory, faults = [], b"", 0, list[str]()
    links: list[int] = []
    for member, kernel in zip(loop.members, kernels, strict=True):
        own = [word for wire in member.inputs + member.outputs for word in (cell[wire], clock[wire.rate])]
        members.append((place + 1, kernel.address, len(content), memory, len(faults), len(links), len(own)))
        place, links, memory = place + 1 + PORTS + len(own), links + own, memory + aligned(kernel.memory)
        content += kernel.data.ljust(aligned(len(kernel.data)), b"\0")
        faults += [f"in its loop, '{member.name}': {fault}" for fault in kernel.faults]
    sizes = {w: w.shape.elements * np.dtype(w.number or real).itemsize * (w not in loop.states) for w in port}
    span = loop.span - loop.span % _ROUND if loop.span >= 2 * _ROUND else loop.span
    by_rate = {wire.rate: k for wire, k in port.items()}
    data = pack(
        _FIELDS,
        span=span.numerator,
        parts=span.denominator,
        pace=port[loop.outputs[0]],
        lent=aligned(8 * place),
        cells=_TIMER_WORDS * len(clock),
        links=np.array(links, np.int64),
        content=np.frombuffer(content, np.uint8),
        rate_count=len(clock),
        rates=np.array([by_rate[rate] for rate in clock], np.int64),
        wire_count=len(port),
        wires=np.array([(k, clock[wire.rate], sizes[wire]) for wire, k in port.items()], np.int64),
        member_count=len(members),
        members=np.array(members, np.int64),
    )
    return Kernel(
        compile_emitted(_emit),
        data,
        aligned(8 * place) + max(kernel.scratch for kernel in kernels),
        batch=min(int(span), 2048) or 1,
        about=f"feedback loop in stretches of {int(span)}: "
        + "; ".join(dict.fromkeys(k.about for k in kernels)),
        margin=max(kernel.margin for kernel in kernels),
        faults=tuple(faults),
        memory=memory,
        generated=tuple(kernel.generated for kernel in kernels),
    )


def _emit() -> str:
    code = Code()
    with code.function("kernel", POINTER) as (address,):
        step = StepView(address, _FIELDS)
        words, cells = step.scratch.of(INT), step.scratch.of(INT) + step["cells"]

        def row(table: str, k: Value, count: int) -> list[Value]:
            return [step.array(table)[k * count + j] for j in range(count)]

        def number(at: Pointer) -> Value:
            return at.address.to(INT)

        left = Variable(code.constant(0))
        with code.loop(0, step["rate_count"]) as k:
            timer, clock = words + k * _TIMER_WORDS, step.clock(step.array("rates")[k])
            for word in FIRST, DUE, SPACING:
                timer[word] = clock[word]
            timer[_LEFT] = clock[COUNT]
            left.value += clock[COUNT]
        with code.loop(0, step["wire_count"]) as k:
            cells[k] = number(step.samples(row("wires", k, 3)[0], "i8"))
        with code.loop(0, step["member_count"]) as k:
            place, kernel, data, memory, _, first, count = row("members", k, 7)
            own = words + place
            own[KERNEL], own[DATA] = kernel, number(step.array("content", "i8") + data)
            own[SCRATCH], own[UPCOMING] = number(step.scratch + step["lent"]), number(step.upcoming)
            own[MEMORY], own[-1] = number(own + -1), number(step.memory + memory)
            with code.loop(0, count) as j:
                own[j + PORTS] = number(words + step.array("links")[first + j])
        ticks = step.clock(step["pace"])[SPACING] * step["span"] // step["parts"]
        with code.repeat(lambda: left.value > 0):
            with code.loop(0, step["rate_count"]) as k:
                timer = words + k * _TIMER_WORDS
                timer[COUNT] = ((ticks - timer[DUE] + timer[SPACING] - 1) // timer[SPACING]).minimum(
                    timer[_LEFT]
                )
            with code.loop(0, step["member_count"]) as k:
                place, kernel, _, _, faults, _, _ = row("members", k, 7)
                status = code.call(kernel.to(POINTER), words + place)
                with code.when(status.differs(0)):
                    code.leave(status + faults)
            with code.loop(0, step["wire_count"]) as k:
                _, clock_place, size = row("wires", k, 3)
                cells[k] += words[clock_place + COUNT] * size
            with code.loop(0, step["rate_count"]) as k:
                timer = words + k * _TIMER_WORDS
                count = timer[COUNT]
                timer[FIRST] += count
                timer[_LEFT] -= count
                timer[DUE] += count * timer[SPACING] - ticks
                left.value -= count
    return str(code)
