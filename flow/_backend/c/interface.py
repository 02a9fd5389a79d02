"""What a caller sees of an exported graph: its ports, its functions and the header that declares them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Op
from flow._backend.c import text
from flow._backend.c.module import Field, Module, dimensions
from flow._backend.c.text import Lines, affine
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
    cautions: Sequence[str]


class Interface:
    """The names that go with one module. Its samples have the C type `kind`."""

    def __init__(
        self, module: Module, net: Net[Op], header: str, kind: str, steps: Mapping[tuple[str, str], Array]
    ) -> None:
        self.module, self.header, self.kind = module, header, kind
        self.macro = module.prefix.upper()
        self.banner = f"{text.quoted(net.name) if net.name else 'A graph'}, exported by bandflow."
        self.inputs, self.outputs = (
            [
                Port(
                    name,
                    module.unique(side + "_{}", name) if len(ports) > 1 else side,
                    wire,
                    steps.get((side, name)),
                )
                for name, wire in ports.items()
            ]
            for side, ports in (("in", net.inputs), ("out", net.outputs))
        )
        self.counted = [*self.inputs[1:], *self.outputs]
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
        macro, clock = self.macro, self.module.clock
        lines = text.comment(
            "A call works through its input this many samples at a time. It may be of any length."
        )
        lines.append(f"#define {macro}_TILE {clock.tile}")
        if facts.samples_late is not None:
            lines += [
                "",
                *text.comment("The delay, in input samples."),
                f"#define {macro}_DELAY {facts.samples_late}",
            ]
        if facts.memory is not None:
            about = "After this many zeros at the input, the response has come out whole."
            lines += ["", *text.comment(about), f"#define {macro}_MEMORY {facts.memory}"]
        about = (
            "The numbers in one sample of each port, and the most samples that a call can take or give there."
        )
        lines += ["", *text.comment(about)]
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
        fields = [*waits, *module.fields, *module.work_fields()] or [
            Field("int", "unused", (), "C has no empty struct")
        ]
        return sorted(fields, key=lambda field: -text.BYTES[field.kind])

    def state_bytes(self) -> int:
        fields = self.fields()
        widest = text.BYTES[fields[0].kind]
        return -(-sum(field.size for field in fields) // widest) * widest

    def header_text(self, facts: Facts) -> str:
        """The text of the .h file, once the source is written."""
        prefix, guard = self.module.prefix, f"BANDFLOW_{self.macro}_H"
        lasts = (
            "its response never ends"
            if facts.memory is None
            else f"an input matters for {facts.memory} more samples"
        )
        lines = text.comment(
            self.banner,
            f"Samples are arrays of {self.kind}. Lanes are interleaved, and so are real and imaginary parts. "
            "Rates are relative to the first input.",
            *map(self._described, (*self.inputs, *self.outputs)),
            f"Delay: {facts.delay}.",
            f"Memory: {self.state_bytes():,} bytes of state; {lasts}.",
            *facts.cautions,
        )
        lines += [
            "",
            f"#ifndef {guard}",
            f"#define {guard}",
            "",
            "#include <stddef.h>",
            "#include <stdint.h>",
            "",
        ]
        lines += ["#ifdef __cplusplus", 'extern "C" {', "#endif", "", *self._macros(facts), ""]
        members = [f"{f.kind} {f.name}{dimensions(f.shape)}; /* {f.about} */" for f in self.fields()]
        lines += text.comment("Everything that changes. It holds no pointer, so a copy carries on alike.")
        lines += ["typedef struct {", *text.indented(members), f"}} {prefix}_state;", ""]
        lines += [
            *text.comment("Go to time zero, with nothing in any delay. Call this first."),
            self.reset() + ";",
            "",
        ]
        several = len(self.counted) > 1
        about = (
            f"Take `count` samples of the {'first ' * (len(self.inputs) > 1)}input, and return how many were "
            f"written{' to the first output' * (len(self.outputs) > 1)}. After n input samples, "
            "a port at rate r has had ceil(n * r), however the calls were cut."
        )
        lines += [*text.comment(about), self.process() + ";", ""]
        lines += text.comment(
            f"How many samples the next call will {'take or give at a port' if several else 'write'}."
        )
        lines += [self.counter(port) + ";" for port in self.counted]
        lines += [*self.module.declarations, "", "#ifdef __cplusplus", "}", "#endif", "", "#endif"]
        return text.folded(lines)


def _step(step: float) -> str:
    whole = Fraction(step)
    power = whole.numerator == 1 and whole.denominator > 8
    return f"2^-{whole.denominator.bit_length() - 1}" if power else f"{step:.17g}"
