"""A chain of like recursive sections, as one loop over a table of their coefficients."""

from __future__ import annotations

import numpy as np

from flow._backend.c import text
from flow._backend.c.module import Kernel, Module, title
from flow._backend.c.text import Lines, cast, counted
from flow._ir.fused import INPUT, Cascade
from flow._ir.net import Node

_SKEW = 4  # samples by which a section follows the one before, so that it never waits for it
_FEWEST_SKEWED, _SHORTEST_SKEWED = 4, 128  # sections, and samples in a tile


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
    op, sums = node.item, _needed_sums(node.item)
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
    table, body = module.table(node, "sections", weights, "double", about), Lines()
    for wire, samples in sums.items():
        products = [f"{table}[{terms.index((wire, sample))}][s] * {in_c(*sample)}" for sample in samples]
        body.append(f"const double {names[wire]} = {text.added(products)};")
    body += [f"{in_c(wire, lag)} = {in_c(wire, lag - 1)};" for wire, lag in reversed(kept)]
    body.append("return y;")
    name = module.named(node, "section")
    head = f"static inline double {name}(double past[][{op.sections}], int s, double x)"
    about = f"One sample of section s of {text.quoted(title(node))}."
    module.definitions[name] = text.comment(about) + text.function(
        head, text.unused(("past", "s", "x"), body) + body
    )
    return name, max(len(kept), 1)


def cascade_kernel(module: Module, node: Node[Cascade]) -> Kernel:
    x, y, sections = node.inputs[0], node.outputs[0], node.item.sections
    section, depth = _section(module, node)
    held = module.field(node, "past", "double", (depth, sections), "the last samples of each section")
    before = [f"double past[{depth}][{sections}];", f"memcpy(past, {held}, sizeof past);"]
    after, about = [f"memcpy({held}, past, sizeof past);"], f"{sections} recursive sections"
    if sections >= _FEWEST_SKEWED and module.clock.most(y.rate) >= _SHORTEST_SKEWED:
        return Kernel(about, y.rate, _skewed(module, node, section), before, after, per_tile=True)
    body = [
        f"double value = {module.at(x)};",
        *counted("s", sections, [f"value = {section}(past, s, value);"]),
        f"{module.at(y)} = {cast('value', 'double', module.kind(y))};",
    ]
    return Kernel(about, y.rate, body, before, after)


def _skewed(module: Module, node: Node[Cascade], section: str) -> Lines:
    """A tile in which all sections run at once, each a few samples behind the one before."""
    x, y, sections = node.inputs[0], node.outputs[0], node.item.sections
    count, most = module.clock.count(y.rate), module.clock.most(y.rate)
    width = sections + 1  # of a row: the input of each section, and the output of the last
    full = _SKEW * (sections - 1)  # the first turn at which every section has a sample
    work = module.work("double", (most + _SKEW * sections) * width)
    step = f"{section}(past, s, rows[{width} * t + s])"
    alone = [f"rows[{width} * (t + {_SKEW}) + s + 1] = {step};"]
    together = [f"double results[{sections}];", *counted("s", sections, [f"results[s] = {step};"])]
    together += counted("s", sections, [f"rows[{width} * (t + {_SKEW}) + s + 1] = results[s];"])
    end, last = f"{count} + {_SKEW} * s", f"rows[{width} * (n + {_SKEW * sections}) + {sections}]"
    starting = text.braced(f"for (int t = {_SKEW} * s; t < {full} && t < {end}; t++)", alone)
    ending = text.braced(f"for (int t = {count} > {full} ? {count} : {full}; t < {end}; t++)", alone)
    return [
        *text.comment(
            f"Section s takes sample n at turn t = n + {_SKEW} * s, from row t and column s. The sections do "
            "not depend on each other within a turn, so a compiler can make them one vector."
        ),
        f"double *const rows = {work};",
        *counted("n", count, [f"rows[{width} * n] = {module.at(x)};"]),
        *counted("s", sections, starting),
        *text.braced(f"for (int t = {full}; t < {count}; t++)", together),
        *counted("s", sections, ending),
        *counted("n", count, [f"{module.at(y)} = {cast(last, 'double', module.kind(y))};"]),
    ]
