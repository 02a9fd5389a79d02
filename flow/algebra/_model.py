"""A linear graph as a net of operations with exact weights."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction

import numpy as np
from numpy.typing import DTypeLike

from blocks import Block
from blocks.model import Equation, LinearMap, Op, Shape, Terms
from flow._analysis.model.view import Names, View
from flow._check.flatten import flatten
from flow._check.lower import lower
from flow._errors import GraphError, blaming, quoted
from flow._exact import exact_equations
from flow._graph import Graph
from flow._integers import common_multiple
from flow._ir.net import Node
from flow._wire.edit import with_symbols_replaced
from flow.algebra._named import AnyFilter, any_filters
from flow.algebra._printing import z
from flow.algebra._ring import TooLargeError
from flow.algebra._weights import exact_terms, with_exact_cycles

_MOST_BLOCKS = 5000
_MOST_COEFFICIENTS = 20_000  # in all distinct blocks
_MOST_WEIGHTS = 200_000
_MOST_SAMPLES = 200_000  # in one period, on all lanes of all wires


class Model:
    """A graph seen from some inputs to some wires, as in `View`, with its symbols.

    Attributes
    ----------
    view : View
        Of the same graph with numbers for the symbols. Only its structure is used.
    net : Lowered
    inputs, outputs : dict
        Wires of the `net`, by name.
    terms : dict
        The exact matrix of each node, but for those that stand for any filter.
    period : int
        In samples of the first input.
    """

    def __init__(
        self,
        graph: Graph,
        input: str | None = None,
        output: Names = None,
        dtype: DTypeLike = np.float64,
        *,
        named: bool = False,
    ) -> None:
        self.symbols = graph.free_symbols
        if any(symbol.name == z.name for symbol in self.symbols):
            raise GraphError(
                "a coefficient holds z, which is the variable of the formulas; wire a Delay for each z⁻¹, "
                "or give the symbol another name"
            )
        specimen = with_symbols_replaced(graph._diagram, lambda x: (x._specimen or x)._shown_as(x._shown))
        self.view = view = View(Graph._from(specimen), input, output, dtype, loops=False).linear()
        with refusing(self):
            self.net = lower(view.blocks, self._equations(graph, named))
            self.net.prune()
            source = self.net.inputs[view.input]
            self.inputs = {wire.name: self.net.inputs[wire.name] for wire in view.driven}
            self.outputs, self.rate = self.net.outputs, source.rate
            ports = [*self.inputs.values(), *self.outputs.values()]
            times = [view.period_of(self.net.nodes), *(source.rate / wire.rate for wire in ports)]
            self.period = common_multiple(times).numerator
            self.check_size(self.period)
            self.terms: dict[Node[Op], Terms] = {
                node: exact_terms(node.item, node.reads, node.writes)
                for node in self.net.nodes
                if not isinstance(node.item, AnyFilter)
            }

    def _equations(self, graph: Graph, named: bool) -> dict[str, list[Equation]]:
        """Return the exact equations of each block that the outputs depend on."""
        view = self.view
        used = {node.name for node in view.net.nodes}
        equations = any_filters(view.blocks, used) if named else {}
        originals = flatten(graph._diagram).node_at
        nodes = {
            node: originals[address].item
            for address, node in view.blocks.node_at.items()
            if node.name in used and node.name not in equations
        }
        weights = sum(
            node.item.size(node.reads, node.writes)
            for node in view.net.nodes
            if isinstance(node.item, LinearMap) and node.name not in equations
        )
        distinct = {node.item for node in nodes}
        coefficients = sum(array.size for block in distinct for array in block.coefficients().values())
        if len(nodes) > _MOST_BLOCKS or weights > _MOST_WEIGHTS or coefficients > _MOST_COEFFICIENTS:
            raise TooLargeError
        known: dict[tuple[Block, tuple[tuple[Shape, int], ...]], list[Equation]] = {}
        for node, block in nodes.items():
            key = block, tuple((x, x.frames) for x in node.reads)
            if key not in known:
                with blaming(node.name):
                    exact = exact_equations(block, node.reads, matrices=True)
                    known[key] = [each._replace(op=with_exact_cycles(each.op)) for each in exact]
            equations[node.name] = known[key]
        return equations

    def rates(self) -> set[Fraction]:
        """Return the rate of each wire that matters, over that of the first input."""
        wires = [wire for node in self.net.nodes for wire in (*node.inputs, *node.outputs)]
        return {wire.rate / self.rate for wire in (*wires, *self.inputs.values(), *self.outputs.values())}

    def check_size(self, period: int) -> None:
        """Give up if there are too many samples in so long a period."""
        if (
            sum(math.ceil(w.rate / self.rate * period) * w.shape.lanes for w in self.net.wires())
            > _MOST_SAMPLES
        ):
            raise TooLargeError

    @property
    def has_named_filters(self) -> bool:
        return len(self.terms) < len(self.net.nodes)


@contextmanager
def refusing(*models: Model) -> Iterator[None]:
    """Turn what the arithmetic raises into errors in terms of the graph."""
    try:
        yield
    except TooLargeError:
        model = max(models, key=lambda model: (len(model.symbols), model.view.period))
        view, symbols = model.view, len(model.symbols)
        facts = [f"{symbols:,} symbols"] if symbols > 1 else []
        facts += [f"a period of {view.period:,} samples"] if view.period > 1 else []
        facts.append(f"blocks such as {quoted(view.heaviest)}")
        cure = "give some of the symbols values with graph.subs, " if symbols > 1 else ""
        raise GraphError(
            f"the formulas are too large to work out, with {', '.join(facts)}; {cure}take the graph "
            "in parts, or use numerical analyses such as flow.alias_terms and flow.check_equivalent",
            view.heaviest,
        ) from None
    except ZeroDivisionError:
        raise GraphError("a coefficient divides by an expression that is zero for all values") from None
