"""A checked graph seen from one input to some wires: what every analysis starts from."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blocks import Block, Gain, Quantizer
from blocks.model import Array, Function, Linear, Op, Rounding, Term, Terms, WeightedSum
from flow._check import checked
from flow._check.lower import lower
from flow._errors import GraphError, quoted
from flow._graph import Graph
from flow._integers import common_multiple
from flow._ir.net import Node, Wire, is_loop
from flow._ir.sums import as_sum, taps
from flow._measure.side_streams import index_inputs
from flow._wire.diagram import Diagram, Input, Part
from flow._wire.names import resolve, wire_named

Subject = Graph | Block
Names = str | Sequence[str] | None

_FEW_TAPS = 4  # that cost no more than moving a number does
_TAPS_PER_MOVE = 16  # in a longer filter


class View:
    """Time is counted in samples of `source`, the input looked from; other inputs are silent.

    `net` holds the operations that the `targets` depend on, and `blocks` the entire checked graph.
    """

    def __init__(
        self,
        graph: Subject,
        input: str | None = None,
        output: Names = None,
        dtype: DTypeLike = float,
        *,
        loops: bool = True,
    ) -> None:
        self.graph = Graph.of(graph)
        self.dtype = np.dtype(dtype)
        if self.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
            raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {self.dtype}")
        self.blocks = checked(
            self.graph._diagram, [self.dtype.kind == "c"] * len(self.graph.inputs), loops=loops
        )
        self._edited = output is not None  # whether `blocks` differs from the graph
        if output is not None:
            names = [output] if isinstance(output, str) else list(output)
            if not names:
                raise ValueError("output must name at least one output or wire")
            self.blocks.outputs = {name: wire_named(self.blocks, name) for name in names}
        self.net = lower(self.blocks)
        self.sides = index_inputs(self.net)
        self.net.prune()
        self.targets = self.net.outputs
        self.signals = [name for name in self.net.inputs if name not in self.sides] or list(self.net.inputs)
        self.input = resolve(
            self.signals[0] if input is None else input, self.net.inputs, "input", self.blocks.diagram
        )
        self.source = self.net.inputs[self.input]
        self.driven = [self.net.inputs[name] for name in (self.signals if input is None else [self.input])]

    def one_input(self) -> View:
        """Itself, once it is clear which input is meant."""
        if len(self.driven) > 1:
            raise GraphError(f"{self.graph!r} has several inputs; pick one, as in input='{self.input}'")
        return self

    def scalar_input(self) -> View:
        """Itself, unless the input has several lanes."""
        if self.source.shape.lanes > 1:
            readers = [node.name for node in self.source.readers]
            raise GraphError(
                f"this analysis needs a scalar input, but '{self.input}', which feeds {quoted(readers)}, is "
                f"{self.source.shape}; put a Framer or a CommutatorIn before it",
                readers,
            )
        return self

    def linear(self) -> View:
        """Itself, unless a block on the way to the targets has no linear model.

        Integrators that wrap cannot be drawn without quantizers, so with those all are taken as wires.
        """
        if self.nonlinear and any(map(is_wrapping_integrator, self.components)):
            self.bypass_quantizers()
        names = self.nonlinear
        if names:
            raise GraphError(
                f"this analysis needs a linear graph, but {quoted(names)} may be nonlinear. Use linear "
                "blocks (a Mixer for a product with an Oscillator), or look at an earlier wire with output=",
                names,
            )
        return self

    def bypass_quantizers(self) -> dict[Wire, Quantizer]:
        """Put a wire in the place of each `Quantizer`. Return those, by the wires that they wrote."""
        blocks, words = {}, {}
        for drawn in self.blocks.nodes:
            if isinstance(drawn.item, Quantizer):
                blocks[drawn.name] = drawn.item
                drawn.item = Gain(np.ones(drawn.item.coefficient_lanes or ()), name=drawn.item.name)
        for node in self.net.nodes:
            if node.name in blocks:
                node.item, words[node.outputs[0]] = WeightedSum([Term(0, 0, 1.0)]), blocks[node.name]
        self.nonlinear = [name for name in self.nonlinear if name not in blocks]
        self._edited = True
        return words

    def note_edit(self) -> None:
        """Forget what was worked out from the net, since operations have been added or replaced."""
        for name in "components", "period", "mixers", "heaviest", "finite", "window", "effort":
            self.__dict__.pop(name, None)

    @cached_property
    def nonlinear(self) -> list[str]:
        """The blocks that matter and are not known to be linear."""
        used = {node.name for node in self.net.nodes}
        return [node.name for node in self.blocks.nodes if not node.item.linear and node.name in used]

    @cached_property
    def components(self) -> list[list[Node[Op]]]:
        return self.net.components()

    def rate(self, wire: Wire) -> Fraction:
        return wire.rate / self.source.rate

    def period_of(self, nodes: Iterable[Node[Op]]) -> Fraction:
        """The time after which these operations do the same again."""
        rates: set[Fraction] = set()
        for node in nodes:
            rates.update(wire.rate for wire in (*node.inputs, *node.outputs))
            if node.item.period > 1:
                rates.add(node.outputs[0].rate / node.item.period)
        return common_multiple(self.source.rate / rate for rate in rates)

    @cached_property
    def mixers(self) -> list[str]:
        """The blocks that vary with time more than a change of rate makes them, and so move frequencies."""
        return [
            node.name
            for node in self.net.nodes
            if node.item.period > max((node.outputs[0].rate / wire.rate).numerator for wire in node.inputs)
        ]

    @cached_property
    def period(self) -> int:
        """Input samples after which the entire graph does the same again."""
        times = [self.period_of(self.net.nodes), *(1 / self.rate(wire) for wire in self.driven)]
        return common_multiple(times).numerator

    @cached_property
    def finite(self) -> bool:
        """Whether every response is sure to be over within `window`."""
        reaches = (node.item.reach(k) for node in self.net.nodes for k in range(len(node.inputs)))
        return not any(map(is_loop, self.components)) and None not in reaches

    @cached_property
    def window(self) -> tuple[int, int]:
        """The least and the greatest lag from an input to a target.

        A loop counts as every delay of every lane end to end, the longest it can hide a sample.
        """
        lags = dict.fromkeys(self.net.inputs.values(), (0.0, 0.0))
        for component in self.components:
            looped = is_loop(component)
            early, late = math.inf, 0.0  # the lags at which it is fed
            inside = 0.0  # the delay within it, if it is a loop
            for node in component:
                for read, wire in enumerate(node.inputs):
                    step = float(self.source.rate / wire.rate)
                    longest = step * _greatest_lag(node.item, read)
                    if wire in lags:
                        early = min(early, lags[wire][0] + step * _least_lag(node.item, read))
                        late = max(late, lags[wire][1] + longest)
                    elif looped:
                        inside += longest * wire.shape.elements
            lags.update({w: (min(early, late), late + inside) for node in component for w in node.outputs})
        ends = np.array([lags[wire] for wire in self.targets.values()])
        return int(ends.min()), math.ceil(ends.max())

    @cached_property
    def effort(self) -> float:
        """A rough count of the numbers moved per input sample, for budgeting simulations."""
        total = float(self.source.shape.elements)
        for node in self.net.nodes:
            wire = node.outputs[0]
            total += wire.shape.elements * float(self.rate(wire))
            taps = as_sum(node)
            if taps and len(taps.parts) > _FEW_TAPS:
                # A filter next to a rate changer is run at the lower rate.
                before = node.inputs[0].source or node
                after = max((reader.outputs[0].rate for reader in wire.readers), default=wire.rate)
                rate = min(wire.rate, before.inputs[0].rate, after) / self.source.rate
                total += len(taps.parts) / _TAPS_PER_MOVE * wire.shape.elements * float(rate)
        return total

    @cached_property
    def heaviest(self) -> list[str]:
        """The blocks to name when an analysis is refused for its size, the most to blame first.

        A block weighs as much as the greatest of its delay, its width and its own period.
        """
        sizes: dict[str, float] = {}
        for node in self.net.nodes:
            rates = [wire.rate for wire in (*node.inputs, *node.outputs)]
            delays = [(node.item.reach(k) or 0) / self.rate(wire) for k, wire in enumerate(node.inputs)]
            widths = [wire.shape.lanes for wire in (*node.inputs, *node.outputs)]
            period = self.period_of([node]) * max(rates) / self.source.rate
            size = max(float(period), *map(float, delays), *widths)
            sizes[node.name] = max(sizes.get(node.name, 0.0), size)
        largest = max(sizes.values(), default=0.0)
        return [name for name in sorted(sizes, key=lambda name: -sizes[name]) if 2 * sizes[name] >= largest]

    def too_large(self, reason: str, cure: str) -> GraphError:
        """The error for an analysis that is refused for its size."""
        blamed = f", because of {quoted(self.heaviest)}" if self.heaviest else ""
        return GraphError(f"{reason}{blamed}; {cure}", self.heaviest)

    def runnable(self) -> Graph:
        """A graph with the same inputs whose outputs are the targets."""
        if not self._edited:
            return self.graph
        net = self.blocks
        parts = [Part(Input(name, wire.shape.width, wire.rate)) for name, wire in net.inputs.items()]
        port = {wire: (k, 0) for k, wire in enumerate(net.inputs.values())}
        for k, node in enumerate(net.nodes, len(parts)):
            port.update({wire: (k, j) for j, wire in enumerate(node.outputs)})
        parts += [Part(node.item, tuple(port[wire] for wire in node.inputs)) for node in net.nodes]
        outputs = {f"y{k}": port[wire] for k, wire in enumerate(net.outputs.values())}
        return Graph._from(Diagram(net.name, tuple(parts), outputs))

    def shaped(self, results: Sequence[Array]) -> Any:
        """Per-target arrays (..., output lanes, input lanes) without the axes of scalar wires."""
        final = []
        for result, wire in zip(results, self.targets.values(), strict=True):
            lanes = [w.shape.width for w in (wire, self.source) if w.shape.width is not None]
            final.append(result.reshape((*result.shape[:-2], *lanes)))
        return final[0] if len(final) == 1 else tuple(final)


def is_integrator(group: Sequence[Node[Op]]) -> bool:
    """Whether some operations are a loop that does nothing but add up its input, and perhaps round it."""
    made = {y for node in group for y in node.outputs}
    others = [node for node in group if not isinstance(node.item, Rounding)]
    if not is_loop(group) or not all(map(as_sum, others)):
        return False
    weights = [weight for node in others for x, _, weight in taps(node) if x in made]
    return len(weights) == len(others) and all(np.all(weight == 1) for weight in weights)


def is_wrapping_integrator(group: Sequence[Node[Op]]) -> bool:
    overflows = {node.item.overflow for node in group if isinstance(node.item, Rounding)}
    return overflows == {"wrap"} and is_integrator(group)


def complex_view(graph: Subject, input: str | None, output: Names) -> View | None:
    """The view for complex input, if no block treats real and imaginary parts differently."""
    try:
        view = View(graph, input, output, complex)
    except GraphError:
        return None
    if not all(wire.shape.complex for wire in view.net.wires()):
        return None
    # Only a matrix over real numbers can tell the two parts of a complex wire apart.
    matrices = (node.item.matrix for node in view.net.nodes if isinstance(node.item, Linear))
    return view if all(map(commutes_with_j, matrices)) else None


def commutes_with_j(terms: Terms) -> bool:
    """Whether a map between complex wires is made of complex products, as a conjugate is not."""
    # Real parts have even rows and columns. Each block of four weights must be [[a, −b], [b, a]].
    signs = np.where((terms.row ^ terms.column) & 1, -1, 1)
    turned = dataclasses.replace(
        terms, row=terms.row ^ 1, column=terms.column ^ 1, weight=signs * terms.weight
    )
    a, b = (each.select(each.weight != 0).merged() for each in (terms, turned))
    return all(map(np.array_equal, (a.row, a.read, a.column, a.weight), (b.row, b.read, b.column, b.weight)))


def end_to_end(subject: Any) -> Graph:
    """The graph of a block or graph, or the round trip of a bank."""
    return Graph.of(getattr(subject, "round_trip", subject))


def widened(graph: Graph, like: Graph) -> Graph:
    """`graph`, with inputs that take their width from the data given the widths of `like`."""
    parts = list(graph._diagram.parts)
    for (k, port), other in zip(graph._diagram.inputs.items(), like._diagram.inputs.values(), strict=False):
        if port.adaptive and port.width is None:
            parts[k] = Part(port._replace(width=other.width))
    return Graph._from(dataclasses.replace(graph._diagram, parts=tuple(parts)))


def decibels(ratio: float) -> float:
    """An amplitude ratio in dB."""
    return -math.inf if ratio == 0 else 20 * math.log10(ratio)


def _least_lag(op: Op, read: int) -> int:
    """The whole samples by which an operation is sure to delay one of its wires. One it ignores counts 0."""
    lead = op.lead(read)
    return math.floor(lead) if lead <= op.history(read) else 0


def _greatest_lag(op: Op, read: int) -> float:
    """The samples for which an operation can hide one of a wire. A user's state counts as a delay line."""
    reach = op.reach(read)
    if reach is None:
        assert isinstance(op, Function), "no other operation remembers for ever"
        return len(op.initial)
    return float(reach)
