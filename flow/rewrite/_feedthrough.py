"""What a linear block passes on at once, apart from what it remembers."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import Carrier, Term, WeightedSum
from flow._ir.net import Net, Node, Wire
from flow.rewrite._edit import given_name, through
from flow.rewrite._equations import Path, equations, paths, wire_shapes
from flow.rewrite._rebuild import rebuild, splice


def separate(net: Net[Block], node: Node[Block]) -> str | None:
    """Replace a block that has both feedthrough and memory by blocks that have one or the other."""

    def halves(x: Wire, path: Path, suffix: str) -> list[Wire]:
        suffix, late = suffix.removesuffix(".b"), int(path.lags[0] == 0)
        return [
            through(
                net,
                x,
                *path._replace(lags=path.lags[part], weights=path.weights[..., part]).filter(),
                name=name,
            )
            for part, name in (
                (slice(late), given_name(node, f"{suffix}.direct")),
                (slice(late, None), given_name(node, suffix)),
            )
            if len(path.lags[part])
        ]

    if not splice(net, node):
        if (found := paths(node)) is None:
            return None
        rebuild(net, node, found, halves)
    return f"split '{node.name}' into its direct gain and a delayed rest"


def instant_matrices(node: Node[Block], output: Wire, time: Fraction) -> list[Any]:
    """Sparse matrices from each input of a memoryless block to `output`, on real and imaginary parts.

    They hold at `time`, at which both sides must have a sample.
    """
    from scipy import sparse

    found = equations(node)
    shapes, writer = wire_shapes(node, found), {each.writes[0]: each for each in found}

    def gain(wire: str, source: str) -> Any:
        op, reads, *_ = writer[wire]
        if isinstance(op, Carrier):
            turns = [float(cycles * time * output.rate % 1) for cycles in op.cycles]
            op = WeightedSum([Term(0, 0, np.exp(2j * np.pi * np.array(turns) + 1j * np.array(op.phases)))])
        terms = op.terms([shapes[x] for x in reads], [shapes[wire]])
        assert terms is not None
        result = sparse.csr_array((shapes[wire].elements, shapes[source].elements))
        for read, x in enumerate(reads):
            if x == source or x in writer:
                mine, size = terms.select(terms.read == read), (shapes[wire].elements, shapes[x].elements)
                step = sparse.csr_array((mine.weight, (mine.row, mine.column)), shape=size)
                result = result + (step if x == source else step @ gain(x, source))
        return result

    return [gain(f"y{node.outputs.index(output)}", f"x{k}") for k in range(len(node.inputs))]
