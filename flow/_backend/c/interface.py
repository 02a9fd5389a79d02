"""What a caller sees of an exported graph: its ports, its functions and the header that declares them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Op
from flow._backend.c import text
from flow._backend.c.module import Field, Module, dimensions
from flow._backend.c.text import Lines, affine
from flow._integers import round_up
from flow._ir.net import Net, Wire


class Port(NamedTuple):
    """An input or output, with its C `argument`. `step` is what 1 stands for in each lane of integers."""

    name: str
    argument: str
    wire: Wire
    step: Array | None


class Facts(NamedTuple):
    """What the header says of the graph. Its `memory` is in input samples, and None for ever."""

    delay: str
    samples_late: int | None
    memory: int | None
    stack_bytes: int
    cautions: Sequence[str]


class Interface:
    """The names and the prototypes that go with one module. Its samples have the C type `kind`."""

    def __init__(
        self, module: Module, net: Net[Op], header: str, kind: str, steps: Mapping[tuple[str, str], Array]
    ) -> None:
        self.module, self.header, self.kind = module, header, kind
        self.macro = module.prefix.upper()
        self.banner = f"{text.quoted(net.name) if net.name else 'A graph'}, exported by bandflow."

        def ports(side: str, wires: Mapping[str, Wire]) -> list[Port]:
            arguments = [module.unique(side + "_{}", name) for name in wires] if len(wires) > 1 else [side]
            return [
                Port(name, argument, wire, steps.get((side, name)))
                for (name, wire), argument in zip(wires.items(), arguments, strict=True)
            ]

        self.inputs, self.outputs = ports("in", net.inputs), ports("out", net.outputs)
        self.counted = [*self.inputs[1:], *self.outputs]  # those whose count of samples a function gives
        module.taken.update(map(self.counter_name, self.counted))

    def reset(self) -> str:
        return f"void {self.module.prefix}_reset({self.module.prefix}_state *state)"

    def process(self, count: str = "count") -> str:
        inputs = (f"const {self.kind} *{port.argument}" for port in self.inputs)
        outputs = (f"{self.kind} *{port.argument}" for port in self.outputs)
        listed = ", ".join([f"{self.module.prefix}_state *state", *inputs, f"size_t {count}", *outputs])
        return f"size_t {self.module.prefix}_process({listed})"

    def counter_name(self, port: Port) -> str:
        return f"{self.module.prefix}_count_{port.argument}"

    def counter(self, port: Port) -> str:
        return f"size_t {self.counter_name(port)}(const {self.module.prefix}_state *state, size_t count)"

    def _described(self, port: Port) -> str:
        shape, rate = port.wire.shape, port.wire.rate / self.module.clock.base
        what = "complex" if shape.complex else "real"
        what = f"{shape.width} {what} lanes" if shape.width else what
        line = f"  {port.argument}: {text.quoted(port.name)}, rate {rate}, {what}"
        if port.step is not None:
            steps = port.step.flat if np.ptp(port.step) else port.step.flat[:1]
            line += f", in steps of {', '.join(map(_step, steps))}"
        return line

    def _macros(self, facts: Facts) -> Lines:
        macro, clock, lines = self.macro, self.module.clock, Lines()
        for name, value, about in (
            (
                "TILE",
                clock.tile,
                "A call works through its input this many samples at a time. It may be of any length.",
            ),
            ("DELAY", facts.samples_late, "The delay, in input samples."),
            ("MEMORY", facts.memory, "After this many zeros at the input, the response has ended."),
            ("STACK", facts.stack_bytes, "The most bytes of stack that any call needs."),
        ):
            if value is not None:
                lines += [*text.comment(about), f"#define {macro}_{name} {value}", ""]
        lines += text.comment(
            "The numbers in one sample of each port, and the most samples that a call can take or give there."
        )
        for port in (*self.inputs, *self.outputs):
            name, (p, q) = port.argument.upper(), clock.ratio(port.wire.rate)
            lines.append(f"#define {macro}_NUMBERS_{name} {port.wire.shape.elements}")
            if port in self.counted:
                ticks = affine((p, "(count)" if p == 1 or q == 1 else "(uint64_t)(count)"), q - 1)
                most = text.grouped(ticks) if q == 1 else f"((size_t)(({ticks}) / {q}))"
                lines.append(f"#define {macro}_MAX_{name}(count) {most}")
        return lines

    def fields(self) -> list[Field]:
        """The members of the state, widest first so that no padding comes between them."""
        module = self.module
        waits = [
            Field(kind, name, (), f"time to the next sample at rate {rate}")
            for kind, name, rate in module.clock.fields()
        ]
        fields = [*waits, *module.fields, *module.work_fields()]
        if not fields:
            return [Field("int", "unused", (), "C has no empty struct")]
        return sorted(fields, key=lambda field: -text.BYTES[field.kind])

    def state_bytes(self) -> int:
        fields = self.fields()
        widest = text.BYTES[fields[0].kind]
        return round_up(sum(field.size for field in fields), widest)

    def header_text(self, facts: Facts) -> str:
        """The text of the .h file, once the source is written."""
        guard = f"BANDFLOW_{self.macro}_H"
        paragraphs = [
            self._summary(facts),
            [f"#ifndef {guard}", f"#define {guard}"],
            ["#include <stddef.h>", "#include <stdint.h>"],
            ["#ifdef __cplusplus", 'extern "C" {', "#endif"],
            self._macros(facts),
            self._state_type(),
            [*self._prototypes(), *self.module.declarations],
            ["#ifdef __cplusplus", "}", "#endif"],
            ["#endif"],
        ]
        return text.folded(text.spaced(paragraphs))

    def _summary(self, facts: Facts) -> Lines:
        lasts = "its response never ends"
        if facts.memory is not None:
            lasts = f"an input matters for {facts.memory} more samples"
        return text.comment(
            self.banner,
            f"Samples are arrays of {self.kind}. Lanes are interleaved, and so are real and imaginary parts. "
            "Rates are relative to the first input.",
            *map(self._described, (*self.inputs, *self.outputs)),
            f"Delay: {facts.delay}.",
            f"Memory: {self.state_bytes():,} bytes of state; {lasts}.",
            f"Stack: at most {facts.stack_bytes:,} bytes of stack, besides what the C library and any "
            "function of yours need.",
            *facts.cautions,
        )

    def _state_type(self) -> Lines:
        members = [f"{f.kind} {f.name}{dimensions(f.shape)}; /* {f.about} */" for f in self.fields()]
        return [
            *text.comment("Everything that changes. It holds no pointer, so a copy carries on alike."),
            "typedef struct {",
            *text.indented(members),
            f"}} {self.module.prefix}_state;",
        ]

    def _prototypes(self) -> Lines:
        taken = "the first input" if len(self.inputs) > 1 else "the input"
        written = "written to the first output" if len(self.outputs) > 1 else "written"
        counted = "take or give at a port" if len(self.counted) > 1 else "write"
        return [
            *text.comment("Go to time zero, with nothing in any delay. Call this first."),
            self.reset() + ";",
            "",
            *text.comment(
                f"Take `count` samples of {taken}, and return how many were {written}. After n input "
                "samples, a port at rate r has had ceil(n * r), however the calls were cut."
            ),
            self.process() + ";",
            "",
            *text.comment(f"How many samples the next call will {counted}."),
            *(self.counter(port) + ";" for port in self.counted),
        ]


def _step(step: float) -> str:
    """A step for a comment. One that is a small power of two is written as such."""
    numerator, denominator = step.as_integer_ratio()
    return f"2^-{denominator.bit_length() - 1}" if numerator == 1 and denominator > 8 else f"{step:.17g}"
