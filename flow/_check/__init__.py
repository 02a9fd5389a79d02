"""Flatten a diagram, then check its ports, rates, shapes and loops."""

from __future__ import annotations

from collections.abc import Sequence

from blocks.model import asking_for_values
from flow._check.flatten import Flat, flatten
from flow._check.loops import check_loops
from flow._check.rates import solve_rates
from flow._check.shapes import solve_shapes
from flow._errors import GraphError, quoted
from flow._wire.diagram import Diagram


def checked(
    diagram: Diagram,
    complex_inputs: Sequence[bool] | None = None,
    *,
    loops: bool = True,
    symbols: bool = False,
) -> Flat:
    """A fresh flat net with every wire's rate and shape, for real inputs unless told otherwise.

    `loops=False` lets delay-free loops through, for the rewrite that solves them. `symbols=True` lets
    SymPy symbols through, for what needs no values of coefficients.
    """
    net = flatten(diagram)
    if not symbols:
        require_numbers(net)
    solve_rates(net)
    solve_shapes(net, complex_inputs or [False] * len(net.inputs))
    if loops:
        check_loops(net)
    return net


def require_numbers(net: Flat) -> None:
    """Refuse a graph with symbols, naming them and their blocks."""
    if nodes := [node for node in net.nodes if node.item.free_symbols]:
        names = [node.name for node in nodes]
        symbols = frozenset().union(*(node.item.free_symbols for node in nodes))
        subject = f"block {quoted(names)} has" if len(names) == 1 else f"blocks {quoted(names)} have"
        raise GraphError(f"this needs numbers, but {subject} {asking_for_values(symbols)}", names)
