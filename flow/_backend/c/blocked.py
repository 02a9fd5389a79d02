"""Filters that work out several samples at once, so that a processor with no vectors loads fewer numbers."""

from __future__ import annotations

from typing import Any

import numpy as np

from blocks.model import Terms
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module
from flow._backend.c.text import Lines, affine
from flow._integers import ceil_div
from flow._ir.net import Node

_OUTPUTS, _TAPS = 4, 8  # at a time; with their samples, they fit the 32 registers of a Cortex-M4F
_MOST_ROWS = 4  # real numbers in an output sample, each of which gets loops of its own


def blocked_kernel(module: Module, node: Node[Any], terms: Terms) -> Kernel | None:
    """The kernel of a filter or a decimator in single precision; None for any other map, or inside a loop."""
    if not module.single or module.in_loop or terms.up != 1 or terms.rows > _MOST_ROWS:
        return None
    if len(node.inputs) != 1 or {module.kind(wire) for wire in (*node.inputs, *node.outputs)} != {"float"}:
        return None
    terms = terms.merged()
    rows = [terms.select((terms.row == row) & (terms.weight != 0)) for row in range(terms.rows)]
    for row in rows:
        if len(row.column) < _TAPS or np.ptp(row.column) >= 2 * len(row.column) * _stride(row):
            return None  # it is short, or mostly zeros
    (x,), (y,), clock = node.inputs, node.outputs, module.clock
    module.remember(x, ceil_div(-int(terms.column.min()), x.shape.elements))
    first = affine((x.shape.elements, clock.lead(y.rate, terms.down[0])))
    body = ["int n;"]
    for number, row in enumerate(rows):
        taps = np.zeros(np.ptp(row.column) // _stride(row) + 1)
        taps[(row.column - row.column.min()) // _stride(row)] = row.weight
        table = module.table(node, "taps", taps, "float", "The weight of the oldest sample comes first.")
        hop = terms.down[0] * x.shape.elements
        start = f"{module.name(x)} + ({affine((1, first), (hop, 'n'), int(row.column.min()))})"
        for count, head in (_OUTPUTS, "n = 0"), (1, ""):
            lines = [f"const float *x = {start};", *_sums(table, len(taps), _stride(row), hop, count)]
            for j in range(count):
                lines.append(
                    f"{module.name(y)}[{affine((terms.rows, 'n'), terms.rows * j + number)}] = sum{j};"
                )
            body += text.braced(f"for ({head}; n + {count} <= {clock.count(y.rate)}; n += {count})", lines)
    return Kernel("", y.rate, body, per_tile=True)


def _stride(row: Terms) -> int:
    return int(np.gcd.reduce(row.column - row.column.min())) or 1


def _sums(table: str, length: int, stride: int, hop: int, count: int) -> Lines:
    """Declare and fill `count` sums. Each adds its products in one order, however many there are."""
    step = _TAPS if count > 1 else 1

    def products(index: str, taps: int, first: int) -> Lines:
        return [
            f"sum{j} += {table}[{affine((1, index), first + k)}] * x[{j * hop + k * stride}];"
            for k in range(taps)
            for j in range(count)
        ]

    whole = length // step * step
    return [
        f"float {', '.join(f'sum{j} = 0' for j in range(count))};",
        *text.braced(
            f"for (int k = 0; k < {whole}; k += {step}, x += {step * stride})", products("k", step, 0)
        ),
        *products("0", length - whole, whole),
    ]
