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


def _section(module: Module, node: Node[Cascade]) -> tuple[str, int]:
    """The function for one sample of one section, and how many past samples each section keeps."""
    op, depths = node.item, dict[int, int]()
    # The input comes first and the newest feedback last, so that little of the sum waits for that.
    terms = [
        sorted((key for key, weights in sums.items() if weights.any()), key=lambda k: (k[0] != INPUT, -k[1]))
        for sums in op.recurrences
    ]
    needed = {op.result} | {wire for keys in terms for wire, _ in keys}
    terms = [keys * (wire in needed) for wire, keys in enumerate(terms)]
    for wire, lag in (key for keys in terms for key in keys):
        depths[wire] = max(depths.get(wire, 0), lag)
    rows = {
        key: k for k, key in enumerate((w, lag) for w in sorted(depths) for lag in range(1, depths[w] + 1))
    }
    names = {wire: "y" if wire == op.result else f"v{wire}" for wire in range(len(terms))} | {INPUT: "x"}

    def past(wire: int, lag: int) -> str:
        return f"past[{rows[wire, lag]}][s]" if lag else names[wire]

    def drawn(wire: int, lag: int) -> str:
        return f"{names[wire]}[n{f' - {lag}' * bool(lag)}]"

    listed = [(wire, key) for wire, keys in enumerate(terms) for key in keys]
    weights = np.array([op.recurrences[wire][key] for wire, key in listed] or [np.zeros(op.sections)])
    about = f"A column for each section, with the weights of {', '.join(drawn(*key) for _, key in listed)}."
    table, body = module.table(node, "sections", weights, "double", about), Lines()
    for wire in sorted(needed - {INPUT}):
        products = [f"{table}[{listed.index((wire, key))}][s] * {past(*key)}" for key in terms[wire]]
        body.append(f"const double {names[wire]} = {text.added(products)};")
    body += [f"{past(wire, lag)} = {past(wire, lag - 1)};" for wire, lag in reversed(rows)] + ["return y;"]
    body[:0] = [f"(void){word};" for word in ("past", "s", "x") if word not in text.words_in(body)]
    name = module.named(node, "section")
    head = f"static inline double {name}(double past[][{op.sections}], int s, double x)"
    about = f"One sample of section s of {text.quoted(title(node))}."
    module.definitions[name] = text.comment(about) + text.function(head, body)
    return name, max(len(rows), 1)


def cascade_kernel(module: Module, node: Node[Cascade]) -> Kernel:
    x, y, sections = node.inputs[0], node.outputs[0], node.item.sections
    (section, depth), count, most = (
        _section(module, node),
        module.clock.count(y.rate),
        module.clock.most(y.rate),
    )
    held = module.field(node, "past", "double", (depth, sections), "the last samples of each section")
    before = [f"double past[{depth}][{sections}];", f"memcpy(past, {held}, sizeof past);"]
    after, about = [f"memcpy({held}, past, sizeof past);"], f"{sections} recursive sections"
    if sections < _FEWEST_SKEWED or most < _SHORTEST_SKEWED:
        body = [
            f"double value = {module.at(x)};",
            *counted("s", sections, [f"value = {section}(past, s, value);"]),
        ]
        body.append(f"{module.at(y)} = {cast('value', 'double', module.kind(y))};")
        return Kernel(about, y.rate, body, before, after)

    width, full = sections + 1, _SKEW * (sections - 1)
    work = module.work("double", (most + _SKEW * sections) * width)
    step = f"{section}(past, s, rows[{width} * t + s])"
    alone = [f"rows[{width} * (t + {_SKEW}) + s + 1] = {step};"]
    together = [f"double results[{sections}];", *counted("s", sections, [f"results[s] = {step};"])]
    together += counted("s", sections, [f"rows[{width} * (t + {_SKEW}) + s + 1] = results[s];"])
    end, last = f"{count} + {_SKEW} * s", f"rows[{width} * (n + {_SKEW * sections}) + {sections}]"
    body = [
        *text.comment(
            f"Section s takes sample n at turn t = n + {_SKEW} * s, from row t and column s. The sections do "
            "not depend on each other within a turn, so a compiler can make them one vector."
        ),
        f"double *const rows = {work};",
        *counted("n", count, [f"rows[{width} * n] = {module.at(x)};"]),
        *counted(
            "s", sections, text.braced(f"for (int t = {_SKEW} * s; t < {full} && t < {end}; t++)", alone)
        ),
        *text.braced(f"for (int t = {full}; t < {count}; t++)", together),
        *counted(
            "s",
            sections,
            text.braced(f"for (int t = {count} > {full} ? {count} : {full}; t < {end}; t++)", alone),
        ),
        *counted("n", count, [f"{module.at(y)} = {cast(last, 'double', module.kind(y))};"]),
    ]
    return Kernel(about, y.rate, body, before, after, per_tile=True)
