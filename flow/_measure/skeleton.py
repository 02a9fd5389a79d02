"""A graph's linear skeleton: the paths that its signals take, without whatever only changes their size.

Quantizers and thresholds become wires, side chains are cut, tables stay at the row that silence picks,
and mixers stand still. What is left has the graph's timing at any signal level.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import (
    Array,
    Carrier,
    Formula,
    Function,
    Linear,
    MovingTap,
    Op,
    OrderStatistic,
    Role,
    Rounding,
    Samples,
    Shape,
    Table,
    Term,
    Terms,
    WeightedSum,
)
from flow._errors import GraphError
from flow._ir.interpreter import interpret_wires
from flow._ir.net import Net, Node, Wire, is_loop
from flow._ir.queries import remembers
from flow._measure.custom import Traced, Trials, UntraceableError
from flow._measure.passage import Kind, Trace, formula_passage
from flow._measure.side_streams import only_moves, part_making, side_streams

_MOST_ROUNDS = 8  # of a feedback loop, while what its wires hold is still changing
_STEADY_SAMPLES = 64  # for which a control must ignore noise, to be taken for a constant
_CONSTANT = Trace()


class Envelope(WeightedSum):
    """The size of a signal, lane by lane. It has the signal's delay, but neither its band nor its phase."""


class Obstacle(NamedTuple):
    """Why a block has no one delay, and the `case` in which it has the skeleton's, if there is one."""

    block: str
    reason: str
    case: str | None = None


class Variant(NamedTuple):
    """Ways to make a skeleton, for graphs whose delay the usual one hides.

    Attributes
    ----------
    passing : float
        The gain of every nonlinear operation. Any but 1 shows paths that would otherwise cancel, as in
        the difference of a signal and its words.
    mixing : bool
        Mixers go on turning, as those must that take a band down and bring it back.
    bare_bands : bool
        Below the outputs' rate a level has the phase of the signal that it is taken of, and one that is
        added to a signal is left out. A synthesis needs the phase of its bands, whatever is done to them.
    """

    passing: float = 1.0
    mixing: bool = False
    bare_bands: bool = False


class Skeleton(Net[Op]):
    """A net of linear operations with one output each."""

    def __init__(self, name: str | None) -> None:
        super().__init__(name)
        self.origins: dict[str, Wire | None] = {}  # for each output, the input whose signal it carries
        self.obstacles: dict[Wire, Obstacle] = {}
        self.has_levels = False  # some wire holds an envelope, or a level that is added to a signal
        self.added_levels: dict[Wire, str] = {}  # the sums of a signal and a level, and their blocks


class _StandIn(NamedTuple):
    """What makes one wire of the skeleton: a linear `op` of some wires, or nothing."""

    trace: Trace
    op: Op | None = None
    reads: Sequence[Wire] = ()
    obstacle: Obstacle | None = None


def skeleton_of(net: Net[Op], variant: Variant) -> Skeleton:
    """Return the skeleton of a net, which is left as it is."""
    tracer = _Tracer(net, variant)
    skeleton = Skeleton(net.name)
    twin = {wire: Wire(wire.name, wire.rate, wire.shape) for wire in net.wires()}
    for y, (trace, op, reads, obstacle) in tracer.stand_ins.items():
        assert y.source is not None
        if obstacle is not None:
            skeleton.obstacles[twin[y]] = obstacle
        if op is not None:
            inputs = [twin[x] for x in reads]
            for read, x in enumerate(reads):
                given, bare = tracer.trace(x).kind, tracer.is_bare(y)
                if trace.kind < Kind.SIGNAL == given and not bare:
                    inputs[read], skeleton.has_levels = twin[x].twin(), True
                    skeleton.add(y.source.name, Envelope([Term(0, 0, 1.0)]), [twin[x]], [inputs[read]])
                elif Kind.CONSTANT < given < Kind.SIGNAL == trace.kind and not tracer.is_fed_back(x, y):
                    skeleton.added_levels[twin[y]], skeleton.has_levels = y.source.name, True
                    if bare:
                        inputs[read] = twin[x].twin()  # nothing makes this wire, so it is silent
            skeleton.add(y.source.name, op, inputs, [twin[y]])
    skeleton.inputs = {name: twin[wire] for name, wire in net.inputs.items()}
    for name, wire in net.outputs.items():
        trace = tracer.trace(wire)
        skeleton.export(name, twin[wire])
        skeleton.origins[name] = twin[tracer.inputs[trace.origin]] if trace.kind > Kind.CONSTANT else None
    skeleton.prune()
    return skeleton


class _Tracer:
    """Follows the inputs through a net, and finds what stands in for the operation that makes each wire."""

    def __init__(self, net: Net[Op], variant: Variant) -> None:
        self._net, self._passing, self._mixing = net, variant.passing, variant.mixing
        self._bare_below = max(y.rate for y in net.outputs.values()) if variant.bare_bands else 0
        self._loop: set[Node[Op]] = set()  # the feedback loop that is being visited
        self._loops: dict[Node[Op] | None, set[Node[Op]]] = {}  # that of each node that is in one
        self._tried: dict[tuple[Node[Any], int, tuple[int, ...]], Traced | Obstacle] = {}
        self.stand_ins: dict[Wire, _StandIn] = {}
        # Of two inputs that are multiplied, the slower is the gain, or else the later.
        self.inputs = sorted(net.inputs.values(), key=lambda wire: -wire.rate)
        sides = side_streams(net)
        self._traces = {
            wire: Trace(Kind.CHOICE if wire in sides else Kind.SIGNAL, origin)
            for origin, wire in enumerate(self.inputs)
        }
        for group in net.components():
            self._loop = set(group) if is_loop(group) else set()
            self._loops.update(dict.fromkeys(self._loop, self._loop))
            for _ in range(len(group) + _MOST_ROUNDS if self._loop else 1):
                changed = [self._visit(node) for node in group]
                if not any(changed):
                    break

    def trace(self, wire: Wire) -> Trace:
        trace, fed_back = self._traces.get(wire, _CONSTANT), wire.source in self._loop
        return trace if trace.fed_back == fed_back else trace._replace(fed_back=fed_back)

    def is_bare(self, wire: Wire) -> bool:
        """Whether a wire holds a band in which levels are to be disregarded."""
        return bool(self._bare_below) and wire.rate < self._bare_below

    def is_fed_back(self, x: Wire, y: Wire) -> bool:
        """Whether two wires are in one feedback loop."""
        return x.source in self._loops.get(y.source, ())

    def _visit(self, node: Node[Op]) -> bool:
        """Find the stand-ins for a node's outputs, and say whether any now holds another kind of thing."""
        rule = _RULES.get(type(node.item), _Tracer._linear if node.item.linear else None)
        if rule is None:
            raise GraphError(f"it is not known how a signal passes through '{node.name}'", [node.name])
        changed = False
        for y, stand_in in zip(node.outputs, rule(self, node), strict=False):  # a state needs none
            new, old = stand_in.trace, self.trace(y)
            self.stand_ins[y] = stand_in
            if (new.kind, new.origin, new.gated) != (old.kind, old.origin, old.gated):
                filters = not only_moves(node) and any(remembers(node, x) for x in node.inputs)
                self._traces[y], changed = new._replace(steps=new.steps + filters), True
        return changed

    def _weighted(self, trace: Trace, reads: Sequence[Wire], weights: Sequence[Any]) -> _StandIn:
        """Return the stand-in that adds up the present samples of some wires."""
        parts = [Term(read, 0, _plain(weight * self._passing)) for read, weight in enumerate(weights)]
        return _StandIn(trace, WeightedSum(parts), reads) if parts else _StandIn(Trace())

    def _linear(self, node: Node[Op]) -> list[_StandIn]:
        trace = max(map(self.trace, node.inputs), key=Trace.rank_in_sum)
        if trace.kind == Kind.PHASE and not _acts_on_each_sample(node):
            trace = trace._replace(kind=Kind.LEVEL, phase_of=None)
        if len(node.outputs) == 1:
            return [_StandIn(trace, node.item, node.inputs)]
        terms, stand_ins, first = node.item.terms(node.reads, node.writes), [], 0
        assert terms is not None
        for y in node.writes:
            own = terms.select((terms.row >= first) & (terms.row < first + terms.up * y.elements))
            own = dataclasses.replace(own, row=own.row - first, out_elements=(y.elements,))
            stand_ins.append(_StandIn(trace, Linear(own), node.inputs))
            first += own.rows
        return stand_ins

    def _carrier(self, node: Node[Op]) -> list[_StandIn]:
        if node.item.role(0) is Role.CLOCK:
            return [_StandIn(Trace())]
        op = node.item if self._mixing else WeightedSum([Term(0, 0, 1.0)])
        return [_StandIn(self.trace(node.inputs[0]), op, node.inputs)]

    def _rounding(self, node: Node[Op]) -> list[_StandIn]:
        return [self._weighted(self.trace(node.inputs[0]), node.inputs, [1.0])]

    def _table(self, node: Node[Op]) -> list[_StandIn]:
        trace = self.trace(node.inputs[0])
        return [self._weighted(trace._replace(kind=min(trace.kind, Kind.CHOICE)), node.inputs, [1.0])]

    def _order_statistic(self, node: Node[OrderStatistic]) -> list[_StandIn]:
        """Any lane of a run may be the one that comes out, so their mean stands in."""
        (x,), (y,), size = node.reads, node.writes, node.item.size
        out_lane = np.arange(y.lanes)[:, None]
        in_lane = out_lane // len(node.item.ranks) * size + np.arange(size)
        mean = Linear(Terms.of([x], y, out_lane, 0, in_lane, self._passing / size))
        trace = self.trace(node.inputs[0])
        return [_StandIn(trace._replace(steps=trace.steps + 1), mean, node.inputs)]

    def _formula(self, node: Node[Formula]) -> list[_StandIn]:
        def resting(read: int) -> Array:
            wire = node.inputs[read]
            chosen = self.trace(wire).kind == Kind.CHOICE and self._passing == 1
            return self._resting(wire) if chosen else np.ones(())

        trace, weights = formula_passage(node.item, [self.trace(x) for x in node.inputs], resting)
        reads = [node.inputs[read] for read in weights]
        if trace.kind == Kind.PHASE:
            trace = trace._replace(phase_of=trace.phase_of or _complex_behind(reads[0]))
            if node.writes[0].complex and trace.phase_of is not None:  # back from polar form
                signal = trace._replace(kind=Kind.SIGNAL, phase_of=None)
                return [self._weighted(signal, [trace.phase_of], [1.0])]
        stand_in = self._weighted(trace, reads, list(weights.values()))
        if isinstance(stand_in.op, WeightedSum) and node.item.lags:
            lags = [node.item.lags[read] for read in weights]
            parts = [part._replace(lag=lag) for part, lag in zip(stand_in.op.parts, lags, strict=True)]
            return [stand_in._replace(op=WeightedSum(parts))]
        return [stand_in]

    def _moving_tap(self, node: Node[MovingTap]) -> list[_StandIn]:
        op, (x, control), lanes = node.item, node.inputs, node.writes[0].lanes
        delays = np.clip(np.nan_to_num(self._resting(control)), op.shortest, op.longest)
        obstacle = None
        if op.shortest < op.longest and not self._is_steady(control):
            delays = np.rint(delays)
            obstacle = Obstacle(node.name, f"has a delay that varies with '{control.name}'", "on silence")
        around = np.arange(-op.order - 1, op.order + 2)
        lags = np.unique(np.maximum(delays.astype(np.int64)[:, None] + around, 0))
        held = Samples(np.broadcast_to(delays, (lags[-1] + 1, len(delays))), control.shape)
        impulse, output = Samples(np.ones((1, 1)), Shape()), Samples(np.zeros((0, lanes)), Shape(lanes))
        (taps,) = op.evaluate([impulse, held], [output], lags)
        parts = [Term(0, int(lag), _plain(tap)) for lag, tap in zip(lags, taps, strict=True) if tap.any()]
        return [_StandIn(self.trace(x), WeightedSum(parts), [x], obstacle)]

    def _function(self, node: Node[Function]) -> list[_StandIn]:
        traces = [self.trace(x) for x in node.inputs]
        order = sorted(range(len(traces)), key=lambda read: traces[read].rank_in_product(), reverse=True)
        trace = traces[order[0]]._replace(steps=traces[order[0]].steps + 1)
        carriers = tuple(read for read in order if traces[read].kind == trace.kind)
        return [self._function_output(node, write, trace, carriers) for write in range(len(node.outputs) - 1)]

    def _function_output(
        self, node: Node[Function], write: int, trace: Trace, carriers: tuple[int, ...]
    ) -> _StandIn:
        if trace.kind == Kind.CONSTANT:
            return _StandIn(trace)
        key = node, write, carriers
        if key not in self._tried:
            try:
                self._tried[key] = Trials(node.item, node.reads, node.writes).traced(write, carriers)
            except UntraceableError as error:
                self._tried[key] = Obstacle(node.name, str(error))
        found, level = self._tried[key], trace._replace(kind=min(trace.kind, Kind.LEVEL))
        if isinstance(found, Obstacle):
            return _StandIn(level, obstacle=found)  # whatever multiplies by it takes it for a gain
        terms, used = _without_unread(found.terms)
        op = Linear(terms.weighted(terms.weight * self._passing))
        return _StandIn(level if found.even else trace, op, [node.inputs[read] for read in used])

    def _interpreted(
        self, wire: Wire, samples: int, make: Callable[[tuple[int, int]], Array]
    ) -> Array | None:
        """Return so many samples of a wire, for inputs that `make` makes; None if a table refuses them."""
        sizes = [(math.ceil(samples * x.rate / wire.rate), x.shape.lanes) for x in self._net.inputs.values()]
        try:
            return interpret_wires(part_making(self._net, [wire]), [*map(make, sizes)])[wire].values
        except ValueError:
            return None

    def _resting(self, wire: Wire) -> Array:
        """Return the value of each lane of a wire while the inputs are silent."""
        values = self._interpreted(wire, 2, np.zeros)
        return np.ones(1) if values is None else np.asarray(values[-1])

    def _is_steady(self, wire: Wire) -> bool:
        random = np.random.default_rng(0)
        values = self._interpreted(wire, _STEADY_SAMPLES, random.standard_cauchy)
        return values is not None and bool((values == self._resting(wire)).all())


def _complex_behind(wire: Wire) -> Wire:
    """Return the complex wire that this one is a part of, or else itself."""
    part = wire
    while not part.shape.complex:
        node = part.source
        if node is None or len(node.inputs) > 1 or not _acts_on_each_sample(node):
            return wire
        (part,) = node.inputs
    return part


def _acts_on_each_sample(node: Node[Op]) -> bool:
    """Whether an operation takes the present sample of some input, and keeps the lanes apart."""
    op = node.item
    at_once = op.time_invariant and any(map(op.instant, range(len(node.inputs))))
    return at_once and op.lanewise(node.reads, node.writes)


def _without_unread(terms: Terms) -> tuple[Terms, list[int]]:
    """Return the same map of only those inputs that it has terms for, and which those are."""
    used, read = np.unique(terms.read, return_inverse=True)
    down, elements = (tuple(values[k] for k in used) for values in (terms.down, terms.in_elements))
    return dataclasses.replace(terms, read=read, down=down, in_elements=elements), used.tolist()


def _plain(weight: Any) -> Any:
    """Return a weight as a `Term` holds it: a number, or an array with one for each lane."""
    return np.asarray(weight).item() if np.size(weight) == 1 else weight


_RULES: dict[type[Op], Callable[[_Tracer, Node[Any]], list[_StandIn]]] = {
    Carrier: _Tracer._carrier,
    Formula: _Tracer._formula,
    Function: _Tracer._function,
    MovingTap: _Tracer._moving_tap,
    OrderStatistic: _Tracer._order_statistic,
    Rounding: _Tracer._rounding,
    Table: _Tracer._table,
}
"""How each operation passes a signal on, other than a linear one that stands for itself."""
