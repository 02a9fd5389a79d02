"""Flatten a diagram, then check its ports, rates, shapes and loops."""

from __future__ import annotations

from collections.abc import Sequence

from flow._check.flatten import Flat, flatten
from flow._check.loops import check_loops
from flow._check.rates import solve_rates
from flow._check.shapes import solve_shapes
from flow._wire.diagram import Diagram


def checked(diagram: Diagram, complex_inputs: Sequence[bool] | None = None, *, loops: bool = True) -> Flat:
    """A fresh flat net with every wire's rate and shape, for real inputs unless told otherwise.

    `loops=False` lets delay-free loops through, for the rewrite that solves them.
    """
    net = flatten(diagram)
    solve_rates(net)
    solve_shapes(net, complex_inputs or [False] * len(net.inputs))
    if loops:
        check_loops(net)
    return net
