"""What a linear block passes on at once, apart from what it remembers."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import Carrier, Term, WeightedSum
from flow._check.lower import wire_shapes
from flow._ir.net import Net, Node, Wire
from flow.rewrite._edit import given_name, through
from flow.rewrite._equations import equations
from flow.rewrite._labels import text_of
from flow.rewrite._paths import Path, paths
from flow.rewrite._rebuild import rebuild, splice


def separate(net: Net[Block], node: Node[Block]) -> str | None:
    """Replace a block that has both feedthrough and memory by blocks that have one or the other."""

    def halves(x: Wire, path: Path, suffix: str) -> list[Wire]:
        suffix = suffix.removesuffix(".b")
        wires = []
        for chosen, ending in (path.lags == 0, f"{suffix}.direct"), (path.lags > 0, suffix):
            if chosen.any():
                half = path._replace(lags=path.lags[chosen], weights=path.weights[..., chosen])
                shown = None if ending else f"{text_of(node.item)}.delayed"
                wires.append(through(net, x, *half.filter(), name=given_name(node, ending, shown)))
        return wires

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
    shapes, writer = wire_shapes(found, node.reads, node.writes), {each.writes[0]: each for each in found}

    def gain(wire: str, source: str) -> Any:
        op, reads, *_ = writer[wire]
        if isinstance(op, Carrier):
            (carrier,) = op.at(np.array([int(time * output.rate)]))
            op = WeightedSum([Term(0, 0, carrier)])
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
