"""The text of a self-test."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocks.model import Op, is_any_order
from flow._backend.c import text
from flow._backend.c.interface import Interface, Port
from flow._backend.c.module import parts_of
from flow._backend.c.self_test.checks import Check, Compile, expected
from flow._backend.c.self_test.stimuli import (
    FULL_GAIN,
    HELD_BITS,
    KEY_SHIFT,
    LEAST_GAIN,
    Stimuli,
    Trial,
    steps_of,
)
from flow._backend.c.source import NEEDS_DOUBLE
from flow._backend.c.text import REALS, Lines, affine
from flow._check.flatten import Flat
from flow._ir.net import Net
from flow._wire.diagram import Diagram

_CHUNKS = (1, 7, 0, 64, 2, 1 << 30, 33)  # the lengths of the calls in turn, each cut to a little over a tile
_OVER_A_TILE = 5

# $T stands for the type of the samples, $S for that of a sum, and $E for that of its tolerance.
_COMMON = """
/* The numbers of an input are `scale` times the sum of `lowest` and so many random `bits`.
 * Unless `rise` is 0, they swell to that size over so many samples, and are then faint for as many.
 */
typedef struct {
    int bits;
    int64_t lowest;
    $T scale;
    uint32_t rise;
} range;

/* A run from reset. The highest bits of its numbers last for 2^hold samples. */
typedef struct {
    int key, hold;
    range ranges[$INPUTS];
} trial;

/* The numbers from the end of the last check to this `end` should have a certain weighted `sum`.
 * Where the tolerance is negative, two correct programs need not agree.
 */
typedef struct {
    uint32_t end;
    $S sum;
    $E tolerance;
} check;

/* How far an output has got in a trial. */
typedef struct {
    const char *name;
    const check *next;
    uint32_t start, place;
    $S sum;
} tally;

/* 64 random bits for each whole number, by Steele, Lea and Flood's SplitMix64. */
static uint64_t scrambled(uint64_t place)
{
    uint64_t z = (place + 1) * UINT64_C(0x9E3779B97F4A7C15);
    z = (z ^ z >> 30) * UINT64_C(0xBF58476D1CE4E5B9);
    z = (z ^ z >> 27) * UINT64_C(0x94D049BB133111EB);
    return z ^ z >> 31;
}

static int weight(uint32_t place)
{
    const int byte = (int)(scrambled(place) >> 56);
    return byte & 1 ? byte | 128 : -(byte | 129);
}
"""
_NOISE = f"""
/* Fill the sample that an input has at some `time`. */
static void noise(const trial *now, int input, uint64_t time, $T *sample, unsigned size)
{{
    const uint64_t key = (uint64_t)(now->key + input) << {KEY_SHIFT};
    const range within = now->ranges[input];
    int64_t gain = {FULL_GAIN};
    if (within.rise) {{
        const int64_t phase = (int64_t)(time % (2 * within.rise));
        gain = {LEAST_GAIN} + (phase < within.rise ? {FULL_GAIN - LEAST_GAIN} * phase / within.rise : 0);
    }}
    for (unsigned k = 0; k < size; k++) {{
        uint64_t word = scrambled(key + time * size + k);
        if (now->hold) {{
            const uint64_t held = scrambled(~(key + (time >> now->hold) * size + k));
            word = held >> {64 - HELD_BITS} << {64 - HELD_BITS} | word >> {HELD_BITS};
        }}
        const int64_t number = (int64_t)(word >> (64 - within.bits)) + within.lowest;
        sample[k] = ($T)(number * gain / {FULL_GAIN}) * within.scale;
    }}
}}
"""
_INDICES = f"""
/* One of the indices that are `allowed`, or of all if there is no such list. */
static int next_index(const trial *now, int input, uint64_t time, const uint8_t *allowed, int rows)
{{
    const uint64_t key = (uint64_t)(now->key + input);
    const uint64_t draw = allowed && !time ? key : scrambled((key << {KEY_SHIFT}) + time) >> 32;
    unsigned choices = 0;
    if (!allowed) {{
        return (int)(draw % (unsigned)rows);
    }}
    for (int row = 0; row < rows; row++) {{
        choices += allowed[row];
    }}
    for (int row = 0, seen = 0; row < rows; row++) {{
        if (allowed[row] && seen++ == (int)(draw % choices)) {{
            return row;
        }}
    }}
    return 0;
}}
"""
_AGREES = """
/* Take in some numbers of an output, and make each check that they complete. */
static int agrees(tally *output, const $T *got, size_t count, int number)
{
    for (size_t k = 0; k < count; k++) {
        const check *const due = output->next;
        output->sum += ($S)weight(output->place) * $TERM;
        if (++output->place == due->end) {
            if (due->tolerance >= 0 && $WRONG) {
                printf("$NAME: FAILED at numbers %lu to %lu of %s, in trial %d\\n",
                        (unsigned long)output->start, (unsigned long)due->end - 1, output->name, number);
                return 0;
            }
            output->next++;
            output->start = output->place;
            output->sum = 0;
        }
    }
    return 1;
}
"""
_FOR_REALS = {
    "$TERM": "(isfinite(got[k]) ? (double)got[k] : 0)",
    "$WRONG": "!(fabs(output->sum - due->sum) <= due->tolerance)",
    "$S": "double",
    "$E": "double",
}
_FOR_INTEGERS = {
    "$TERM": "(uint64_t)got[k]",
    "$WRONG": "output->sum - due->sum + (uint64_t)due->tolerance > 2 * (uint64_t)due->tolerance",
    "$S": "uint64_t",
    "$E": "int64_t",
}


def self_test(
    compile_: Compile, flat: Flat, drawn: Net[Op], interface: Interface, rough: Sequence[Diagram]
) -> tuple[str, list[str]]:
    """Return the text of a file with a `main`, and warnings of what that cannot show.

    The `rough` graphs round as the code does, where that is coarser than a stream.
    """
    kind, stimuli = interface.kind, Stimuli(drawn, interface)
    trials, checks, warnings = expected(compile_, flat, interface, stimuli, rough)
    about = (
        f"This feeds it {len(trials)} trial(s) of {stimuli.count:,} samples of seeded noise, and returns 0 "
        "if its outputs agree with the stream's."
    )
    headers = ["float.h", "math.h", "stdio.h"] if kind in REALS else ["stdio.h"]
    paragraphs = [
        text.comment(interface.banner, about, *(f"Caution: {text.plain(each)}." for each in warnings)),
        [f'#include "{interface.header}"'],
        [f"#include <{header}>" for header in headers],
        *([NEEDS_DOUBLE] if kind in REALS else []),
        _helpers(interface, stimuli),
        _table("trial", "trials", [_trial(trial, kind) for trial in trials]),
    ]
    for port, own in zip(interface.outputs, checks, strict=True):
        paragraphs.append(_table("check", f"checks_{port.argument}", [_check(check, kind) for check in own]))
    for port in interface.inputs:
        if port.name in stimuli.rules and not is_any_order(rule := stimuli.rules[port.name]):
            head = f"static const uint8_t follows_{port.argument}[{len(rule)}][{rule.shape[1]}] = {{"
            about_rule = text.comment("Which indices may come first, and which straight after each.")
            paragraphs.append([*about_rule, head, *text.indented(text.initializer(rule, "uint8_t")), "};"])
    paragraphs.append(text.function("int main(void)", _main(interface, stimuli, len(trials))))
    return text.folded(text.spaced(paragraphs)), warnings


def _helpers(interface: Interface, stimuli: Stimuli) -> Lines:
    """The types and the functions that `main` uses."""
    code = _COMMON
    if len(stimuli.rules) < len(interface.inputs):
        code += _NOISE
    if stimuli.rules:
        code += _INDICES
    code += _AGREES
    words = _FOR_REALS if interface.kind in REALS else _FOR_INTEGERS
    own = {"$T": interface.kind, "$INPUTS": str(len(interface.inputs)), "$NAME": interface.module.prefix}
    for placeholder, word in (words | own).items():
        code = code.replace(placeholder, word)
    return code.strip().split("\n")


def _table(kind: str, name: str, rows: Sequence[str]) -> Lines:
    return [
        f"static const {kind} {name}[{len(rows)}] = {{",
        *text.indented(f"{{{row}}}," for row in rows),
        "};",
    ]


def _trial(trial: Trial, kind: str) -> str:
    ranges = (
        f"{{{bits}, {text.literal(lowest, 'int64_t')}, {text.literal(scale, kind)}, {rise}}}"
        for bits, lowest, scale, rise in trial.ranges
    )
    return f"{trial.key}, {trial.hold}, {{{', '.join(ranges)}}}"


def _check(check: Check, kind: str) -> str:
    if kind in REALS:
        return f"{check.end}, {text.literal(check.sum, 'double')}, {check.tolerance:.3g}"
    return f"{check.end}, {text.literal(check.sum, 'uint64_t')}, {text.literal(check.tolerance, 'int64_t')}"


def _main(interface: Interface, stimuli: Stimuli, trials: int) -> Lines:
    prefix, longest = interface.module.prefix, interface.module.clock.tile + _OVER_A_TILE
    chunks = ", ".join(str(min(chunk, longest)) for chunk in _CHUNKS)
    lines = [f"static const size_t chunks[{len(_CHUNKS)}] = {{{chunks}}};", f"static {prefix}_state state;"]
    for port in (*interface.inputs, *interface.outputs):
        numbers = stimuli.samples(port, longest) * port.wire.shape.elements
        lines.append(f"static {interface.kind} {port.argument}[{numbers}];")
    starting = ["const trial *const now = &trials[number];"]
    for port in interface.inputs:
        starting.append(f"uint64_t time_{port.argument} = 0;")
        if port.name in stimuli.rules:
            starting.append(f"int row_{port.argument} = -1;")
    for name in (port.argument for port in interface.outputs):
        lines.append(f'static tally tally_{name} = {{"{name}", checks_{name}, 0, 0, 0}};')
        starting.append(f"tally_{name}.start = tally_{name}.place = 0;")
    trial = [
        *starting,
        f"{prefix}_reset(&state);",
        *text.braced(
            f"for (size_t left = {stimuli.count}, turn = 0; left > 0; turn++)", _turn(interface, stimuli)
        ),
    ]
    if any(field.name == "faults" for field in interface.module.fields):
        trial += _failing("state.faults", f"{prefix}: FAILED, with a fault that the stream did not have")
    numbers = sum(
        stimuli.samples(port, stimuli.count) * port.wire.shape.elements for port in interface.outputs
    )
    passing = [f'puts("{prefix}: passed, on {trials * numbers} numbers");', "return 0;"]
    return [*lines, "", *text.counted("number", trials, trial), *passing]


def _failing(condition: str, message: str) -> Lines:
    return text.braced(f"if ({condition})", [f'puts("{message}");', "return 1;"])


def _turn(interface: Interface, stimuli: Stimuli) -> Lines:
    """Make up the inputs of one call, and check all that it gives."""
    prefix = interface.module.prefix
    lines = [f"const size_t chunk = chunks[turn % {len(_CHUNKS)}], count = chunk < left ? chunk : left;"]
    for port in interface.counted:
        lines.append(f"const size_t due_{port.argument} = {interface.counter_name(port)}(&state, count);")
    for number, port in enumerate(interface.inputs):
        samples = f"due_{port.argument}" if number else "count"
        head = f"for (size_t n = 0; n < {samples}; n++, time_{port.argument}++)"
        lines += text.braced(head, _sample(port, number, interface.kind, stimuli))
    inputs, outputs = ([port.argument for port in side] for side in (interface.inputs, interface.outputs))
    call = f"{prefix}_process(&state, {', '.join([*inputs, 'count', *outputs])})"
    lines += _failing(f"{call} != due_{outputs[0]}", f"{prefix}: FAILED, with a wrong count")
    for port, name in zip(interface.outputs, outputs, strict=True):
        numbers = affine((port.wire.shape.elements, f"due_{name}"))
        lines += text.braced(f"if (!agrees(&tally_{name}, {name}, {numbers}, number))", ["return 1;"])
    return [*lines, "left -= count;"]


def _sample(port: Port, number: int, kind: str, stimuli: Stimuli) -> Lines:
    """Fill sample n of the input that has this `number`."""
    name, shape = port.argument, port.wire.shape
    when, first = f"now, {number}, time_{name}", (shape.elements, "n")
    if port.name not in stimuli.rules:
        return [f"noise({when}, &{name}[{affine(first)}], {shape.elements});"]
    rule, parts = stimuli.rules[port.name], parts_of(shape)
    allowed = "NULL" if is_any_order(rule) else f"follows_{name}[row_{name} + 1]"
    lines = [f"row_{name} = next_index({when}, {allowed}, {rule.shape[1]});"]
    for lane, steps in enumerate(np.rint(1 / steps_of(port)[::parts]).astype(int)):
        lines.append(f"{name}[{affine(first, lane * parts)}] = {affine((steps, f'({kind})row_{name}'))};")
    return lines
