"""The arithmetic and storage of a graph as drawn."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import (
    printable,
)
from flow._analysis.model.view import Subject
from flow._check import checked
from flow._check.lower import lower
from flow._errors import blaming, quoted
from flow._graph import Graph


@dataclass(frozen=True, repr=False)
class Cost:
    """What `cost` counted, in real numbers and real operations.

    Attributes
    ----------
    multiplies, additions : float
        Per sample of the first input.
    delays : int
        Values stored.
    blocks : mapping
        The `Cost` of each block, by name.
    uncounted : tuple of str
        `Custom` blocks, whose arithmetic is unknown.
    functions : mapping
        How often formulas use each other function, such as "log10" or "divide", per input sample.
    """

    multiplies: float = 0.0
    additions: float = 0.0
    delays: int = 0
    blocks: Mapping[str, Cost] = field(default_factory=dict, compare=False)
    uncounted: tuple[str, ...] = ()
    functions: Mapping[str, float] = field(default_factory=dict, hash=False)

    @printable
    def __repr__(self) -> str:
        text = f"{self.multiplies:.6g} multiplies and {self.additions:.6g} additions per input sample"
        calls = ", ".join(f"{count:.6g} {name}" for name, count in self.functions.items())
        if calls:
            text += f" (and {calls})"
        text += f", {self.delays} delays"
        return f"{text}, not counting {quoted(self.uncounted)}" if self.uncounted else text


def cost(graph: Subject, *, dtype: DTypeLike = np.float64) -> Cost:
    """Real multiplications and additions per input sample, and delays, of a graph as drawn.

    Coefficients of 0 and ±1 cost no multiplication. A complex product is 4 multiplications and 2
    additions. An FFT of size N is 2N·log₂N and 3N·log₂N, a real one half that, and a DCT-IV
    N(log₂N/2 + 1) and 1.5N·log₂N; their scaling is free. Nothing is saved on a filter's symmetry,
    on zeros that an interpolator inserts, or on samples that a decimator drops. In a formula, a
    part that appears twice is counted once, and dividing by a constant is a multiplication. A
    `Resampler` with `phases` also works out its weights, from cubics, for each output.

    Parameters
    ----------
    graph : Graph or Block
    dtype : dtype
        The type of the input. Complex samples cost more than real ones.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> cost(Decimator(2) >> FIR([2, 3, 4, 5]))
    2 multiplies and 1.5 additions per input sample, 3 delays
    """
    graph = Graph.of(graph)
    net = lower(checked(graph._diagram, [np.dtype(dtype).kind == "c"] * len(graph.inputs), loops=False))
    unit, parts = next(iter(net.inputs.values())).rate, dict[str, list[Cost]]()
    for node in net.nodes:
        rate = float(node.outputs[0].rate / unit)
        with blaming(node.name):
            work = node.item.cost(node.reads, node.writes)
        if work is None:
            own = Cost(uncounted=(node.name,))
        else:
            functions = {name: count * rate for name, count in work.functions.items()}
            own = Cost(work.multiplies * rate, work.additions * rate, work.delays, functions=functions)
        parts.setdefault(node.name, []).append(own)
    blocks = {name: _total(costs, {}) for name, costs in parts.items()}
    return _total(list(blocks.values()), blocks)


def _total(costs: list[Cost], blocks: Mapping[str, Cost]) -> Cost:
    multiplies, additions = math.fsum(c.multiplies for c in costs), math.fsum(c.additions for c in costs)
    uncounted = tuple(name for c in costs for name in c.uncounted)
    functions: dict[str, float] = {}
    for name, count in (item for c in costs for item in c.functions.items()):
        functions[name] = functions.get(name, 0.0) + count
    return Cost(multiplies, additions, sum(c.delays for c in costs), blocks, uncounted, functions)
