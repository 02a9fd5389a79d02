"""A chain of like recursive sections, as one loop over a table of their coefficients."""

from __future__ import annotations

import numpy as np

from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, title
from flow._backend.c.text import Lines, cast, counted
from flow._ir.fused import INPUT, Cascade
from flow._ir.net import Node, Wire

_SKEW = 4  # samples by which a section follows the one before, so that it never waits; a power of two
_FEWEST_SKEWED, _SHORTEST_SKEWED = 4, 128  # sections, and samples in a tile
# gcc makes a vector of the loop over the sections only if it has not unrolled it first.
_KEEP_AS_LOOP = ["#if defined __GNUC__ && __GNUC__ >= 8", "#pragma GCC unroll 1", "#endif"]
_AT_ONCE = 16  # samples that go through a section while its weights and its past are in registers


_Sample = tuple[int, int]
"""One of a section's wires, or `INPUT`, and a lag."""


def _needed_sums(op: Cascade) -> dict[int, list[_Sample]]:
    """For each wire of a section that is of any use, the samples that it adds up.

    The input comes first and the newest feedback last, so that little of the sum waits for that.
    """
    sums = [[sample for sample, weights in terms.items() if weights.any()] for terms in op.recurrences]
    needed = {op.result} | {wire for samples in sums for wire, _ in samples}
    return {
        wire: sorted(samples, key=lambda sample: (sample[0] != INPUT, -sample[1]))
        for wire, samples in enumerate(sums)
        if wire in needed
    }


def _section(module: Module, node: Node[Cascade]) -> tuple[str, int]:
    """Define the function for one sample of one section. Return its name, and how many samples it keeps."""
    op, sums, real = node.item, _needed_sums(node.item), module.wide
    terms = [(wire, sample) for wire, samples in sums.items() for sample in samples]
    kept = sorted({(wire, age) for _, (wire, lag) in terms for age in range(1, lag + 1)})
    names = {wire: f"v{wire}" for wire in range(len(op.recurrences))} | {op.result: "y", INPUT: "x"}

    def in_c(wire: int, lag: int) -> str:
        return f"past[{kept.index((wire, lag))}][s]" if lag else names[wire]

    def as_drawn(wire: int, lag: int) -> str:
        return f"{names[wire]}[n - {lag}]" if lag else f"{names[wire]}[n]"

    weights = np.array([op.recurrences[wire][sample] for wire, sample in terms] or [np.zeros(op.sections)])
    listed = ", ".join(as_drawn(*sample) for _, sample in terms)
    about = f"A column for each section, with the weights of {listed}."
    table, body = module.table(node, "sections", weights, real, about), Lines()
    for wire, samples in sums.items():
        products = [f"{table}[{terms.index((wire, sample))}][s] * {in_c(*sample)}" for sample in samples]
        body.append(f"const {real} {names[wire]} = {text.added(products)};")
    body += [f"{in_c(wire, lag)} = {in_c(wire, lag - 1)};" for wire, lag in reversed(kept)]
    body.append("return y;")
    name = module.named(node, "section")
    head = f"static inline {real} {name}({real} past[][{op.sections}], int s, {real} x)"
    about = f"One sample of section s of {text.quoted(title(node))}."
    module.definitions[name] = text.comment(about) + text.function(
        head, text.unused(("past", "s", "x"), body) + body
    )
    return name, max(len(kept), 1)


def cascade_kernel(module: Module, node: Node[Cascade]) -> Kernel:
    x, y, sections, real = node.inputs[0], node.outputs[0], node.item.sections, module.wide
    section, depth = _section(module, node)
    held = module.field(node, "past", real, (depth, sections), "the last samples of each section")
    about, most = f"{sections} recursive sections", module.clock.most(y.rate)
    before = [f"{real} past[{depth}][{sections}];", f"memcpy(past, {held}, sizeof past);"]
    after = [f"memcpy({held}, past, sizeof past);"]
    if module.in_loop or most < (_AT_ONCE if module.single else _SHORTEST_SKEWED):
        return Kernel(about, y.rate, _through_all(module, x, y, section, sections, 1), before, after)
    if module.single:
        count = module.clock.count(y.rate)
        body = ["int n = 0;"]
        for step in _AT_ONCE, 1:
            turn = _through_all(module, x, y, section, sections, step)
            body += text.braced(f"for (; n + {step} <= {count}; n += {step})", turn)
        return Kernel(about, y.rate, body, [f"float (*const past)[{sections}] = {held};"], per_tile=True)
    if sections >= _FEWEST_SKEWED:
        return Kernel(about, y.rate, _skewed(module, node, section), before, after, per_tile=True)
    return Kernel(about, y.rate, _through_all(module, x, y, section, sections, 1), before, after)


def _through_all(module: Module, x: Wire, y: Wire, section: str, sections: int, samples: int) -> Lines:
    """Take so many samples, from number n on, through one section after another."""
    values = [f"value{k}" for k in range(samples)] if samples > 1 else ["value"]
    stored = [cast(value, module.wide, module.kind(y)) for value in values]

    def through(number: str) -> Lines:
        return [f"{value} = {section}(past, {number}, {value});" for value in values]

    # Two sections to a turn let the values change registers and change back, with no moves.
    step = 2 if samples > 1 else 1
    turn = [line for k in range(step) for line in through(text.affine((1, "s"), k))]
    return [
        *(f"{module.wide} {value} = {module.at(x, k)};" for k, value in enumerate(values)),
        *text.braced(f"for (int s = 0; s + {step} <= {sections}; s += {step})", turn),
        *(through(str(sections - 1)) if sections % step else []),
        *(f"{module.at(y, k)} = {value};" for k, value in enumerate(stored)),
    ]


def _skewed(module: Module, node: Node[Cascade], section: str) -> Lines:
    """A tile in which all sections run at once, each a few samples behind the one before."""
    x, y, sections = node.inputs[0], node.outputs[0], node.item.sections
    count, kind = module.clock.count(y.rate), module.kind(y)
    full = _SKEW * (sections - 1)  # the first turn at which every section has a sample
    row = f"double *const row = rows[n & {_SKEW - 1}];"
    stored = f"{module.at(y, -full)} = {cast(f'row[{sections}]', 'double', kind)};"
    step = f"{section}(past, s, row[s])"
    feeding = text.braced(f"if (n + {_SKEW} < {count})", [f"row[0] = {module.at(x, _SKEW)};"])

    def some(last: str) -> Lines:
        """A turn at either end of the tile, for those sections up to the `last` that have a sample."""
        head = f"for (int s = {last}; s >= 0 && n < {count} + {_SKEW} * s; s--)"
        return [row, *text.braced(head, [f"row[s + 1] = {step};"]), *feeding]

    every = [
        row,
        f"double results[{sections}];",
        *_KEEP_AS_LOOP,
        *counted("s", sections, [f"results[s] = {step};"]),
        *counted("s", sections, ["row[s + 1] = results[s];"]),
        f"row[0] = {module.at(x, _SKEW)};",
        stored,
    ]
    return [
        *text.comment(
            f"At turn n, section s takes sample n - {_SKEW} * s from column s of a row. The sections do "
            "not depend on each other within a turn, so a compiler can make them one vector."
        ),
        f"double rows[{_SKEW}][{sections + 1}] = {{{{0}}}};",
        "int n;",
        *text.braced(f"for (n = 0; n < {_SKEW} && n < {count}; n++)", [f"rows[n][0] = {module.at(x)};"]),
        *text.braced(f"for (n = 0; n < {full}; n++)", some(f"n / {_SKEW}")),
        *text.braced(f"for (; n + {_SKEW} < {count}; n++)", every),
        *text.braced(f"for (; n < {count} + {full}; n++)", [*some(str(sections - 1)), stored]),
    ]
