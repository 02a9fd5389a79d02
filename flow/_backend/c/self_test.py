"""A program that feeds known samples to an exported graph and checks what comes out."""

from __future__ import annotations

import numpy as np

from flow._backend.c import text
from flow._backend.c.interface import Interface, Port
from flow._backend.c.samples import KnownSamples
from flow._backend.c.text import REALS, Lines, affine

_CHUNKS = (1, 7, 0, 64, 2, 301, 33)  # the lengths of the calls, in turn
_TOLERANCE = {"float": 2e-5, "double": 1e-10}  # of the largest number at any output

_FLOATING = """static int differs($T got, $T wanted, $T tolerance)
{
    return !(got == wanted || (isnan(got) && isnan(wanted)) || fabs(got - wanted) <= tolerance);
}"""
_LONG = """/* The stream gives its words as doubles, which hold the first 53 bits. */
static int differs(int64_t got, int64_t wanted)
{
    const uint64_t a = (uint64_t)got, b = (uint64_t)wanted;
    return (got > wanted ? a - b : b - a) > (wanted < 0 ? 0 - b : b) >> 53;
}"""
_COMPARISONS = {  # other types are compared with !=
    "float": _FLOATING.replace("$T", "float"),
    "double": _FLOATING.replace("$T", "double"),
    "int64_t": _LONG,
}


def self_test(interface: Interface, known: KnownSamples) -> str:
    """The text of a file with a `main`."""
    kind = interface.kind
    paragraphs = [
        text.comment(interface.banner, "This checks it against the stream, and returns 0 if they agree."),
        [f'#include "{interface.header}"'],
        ["#include <math.h>", "#include <stdio.h>"] if kind in REALS else ["#include <stdio.h>"],
    ]
    for role, ports, arrays in (
        ("given", interface.inputs, known.inputs),
        ("wanted", interface.outputs, known.outputs),
    ):
        for port, values in zip(ports, arrays, strict=True):
            head = f"static const {kind} {role}_{port.argument}[{len(values)}] = {{"
            paragraphs.append([head, *text.indented(text.initializer(values, kind)), "};"])
    if kind in _COMPARISONS:
        paragraphs.append(_COMPARISONS[kind].split("\n"))
    paragraphs.append(text.function("int main(void)", _main(interface, known)))
    return text.folded(text.spaced(paragraphs))


def _main(interface: Interface, known: KnownSamples) -> Lines:
    prefix, longest = interface.module.prefix, min(known.samples, max(_CHUNKS))
    lines = [
        f"static const size_t chunks[{len(_CHUNKS)}] = {{{', '.join(map(str, _CHUNKS))}}};",
        f"static {prefix}_state state;",
    ]
    for port in interface.outputs:
        most = f"{interface.macro}_MAX_{port.argument.upper()}({longest})"
        lines.append(f"static {interface.kind} {port.argument}[{affine((port.wire.shape.elements, most))}];")
    places = [f"at_{port.argument} = 0" for port in (*interface.inputs, *interface.outputs)]
    return [
        *lines,
        f"size_t {', '.join(places)};",
        "",
        f"{prefix}_reset(&state);",
        *text.braced(
            f"for (size_t left = {known.samples}, turn = 0; left > 0; turn++)", _turn(interface, known)
        ),
        f'puts("{prefix}: passed, on {sum(map(len, known.outputs))} numbers");',
        "return 0;",
    ]


def _turn(interface: Interface, known: KnownSamples) -> Lines:
    """Make one call, and check all that it gives."""
    prefix = interface.module.prefix

    def numbers(port: Port) -> str:
        return affine(
            (port.wire.shape.elements, f"due_{port.argument}" if port in interface.counted else "count")
        )

    lines = [f"const size_t chunk = chunks[turn % {len(_CHUNKS)}], count = chunk < left ? chunk : left;"]
    for port in interface.counted:
        lines.append(f"const size_t due_{port.argument} = {interface.counter_name(port)}(&state, count);")
    inputs = [f"given_{port.argument} + at_{port.argument}" for port in interface.inputs]
    outputs = [port.argument for port in interface.outputs]
    lines += text.braced(
        f"if ({prefix}_process(&state, {', '.join([*inputs, 'count', *outputs])}) != due_{outputs[0]})",
        [f'puts("{prefix}: FAILED, with a wrong count");', "return 1;"],
    )
    for port, name in zip(interface.outputs, outputs, strict=True):
        wrong = _differs(interface.kind, f"{name}[k]", f"wanted_{name}[at_{name} + k]", known)
        report = f'printf("{prefix}: FAILED at number %lu of {name}\\n", (unsigned long)(at_{name} + k));'
        checking = text.braced(f"if ({wrong})", [report, "return 1;"])
        lines += text.braced(f"for (size_t k = 0; k < {numbers(port)}; k++)", checking)
    lines += [f"at_{port.argument} += {numbers(port)};" for port in (*interface.inputs, *interface.outputs)]
    return [*lines, "left -= count;"]


def _differs(kind: str, got: str, wanted: str, known: KnownSamples) -> str:
    if kind in REALS:
        peak = max(float(np.abs(values[np.isfinite(values)]).max(initial=0)) for values in known.outputs)
        return f"differs({got}, {wanted}, {text.literal(_TOLERANCE[kind] * peak, kind)})"
    return f"differs({got}, {wanted})" if kind in _COMPARISONS else f"{got} != {wanted}"
