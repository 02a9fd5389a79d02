"""A graph as a system of linear equations between the components of its wires.

A wire with n samples in a period has n components. As a rule they are its polyphase components, each left
where it stands in time. A filter that stands for any filter has no simple form in those, so with such filters
they are the alias components X(z·Wᵏ), W = exp(−j2π/P), on which it acts as a plain gain.

Time is counted in ticks of the common clock, and the ring's `delay` is one tick. A complex lane and its
conjugate are separate unknowns, so that a filter with complex taps keeps its order.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from blocks.model import Op
from flow._check.rates import common_clock
from flow._errors import GraphError, quoted
from flow._ir.net import Node, Wire
from flow.algebra._elimination import SingularError, solve
from flow.algebra._generators import HIGHEST_DEGREE, Expr, degree_of
from flow.algebra._model import Model
from flow.algebra._named import AnyFilter
from flow.algebra._phases import split_by_phase
from flow.algebra._ring import Ratio, Ring, TooLargeError

_MOST_FILTER_GAINS = 2000  # values such as H(−z), each of which is a variable
_WORK_PER_PRODUCT = 10


class Component(NamedTuple):
    """One of the components of one lane of a wire, or of that lane's conjugate."""

    wire: Wire
    number: int
    lane: int
    conjugate: bool = False


class _Product(NamedTuple):
    """A term of an operation: its output at `phase` of a period has `weight` times a `sample` of an input."""

    phase: int
    read: int
    sample: int
    lane: int
    conjugate: bool
    weight: Ratio


class _RealTerm(NamedTuple):
    """An entry of an operation's matrix, for the real or the `imaginary` part of a lane of its output."""

    imaginary: bool
    read: int
    sample: int
    element: int
    weight: Expr


Row = dict[Component, Ratio]


class Arithmetic:
    """The ring and the clock that some models share.

    Attributes
    ----------
    period : int
        In samples of the first input.
    unit : int
        Ticks in one sample of the first input.
    by_alias : bool
        Whether the components are alias components.
    """

    def __init__(self, models: Sequence[Model], *, phases: int = 1, aliases: bool = False) -> None:
        names = Counter(str(symbol) for symbol in frozenset().union(*(model.symbols for model in models)))
        if clashing := sorted(name for name, count in names.items() if count > 1):
            raise GraphError(
                f"two symbols are called {clashing[0]}, and SymPy tells them apart by assumptions such as "
                "real=True; use one of them throughout"
            )
        self.period = math.lcm(phases, *(model.period for model in models))
        self.unit = common_clock({Fraction(1)}.union(*(model.rates() for model in models)))[0][Fraction(1)]
        self.by_alias = any(model.has_named_filters for model in models)
        order = self.period * self.unit if self.by_alias else self.period if aliases else 1
        weights: set[Expr] = set()
        for model in models:
            model.check_size(self.period)
            for terms in {id(terms): terms for terms in model.terms.values()}.values():
                weights.update(terms.weight.tolist())
            weights.update(self._filter_gains(model))
            if any(wire.shape.complex for wire in model.net.wires()):
                order = math.lcm(order, 4)
        if degree_of(order) > HIGHEST_DEGREE:
            raise TooLargeError
        self.ring = Ring(weights, order)

    def _filter_gains(self, model: Model) -> Iterator[Expr]:
        filters = [
            (node.item, node.outputs[0]) for node in model.net.nodes if isinstance(node.item, AnyFilter)
        ]
        counts = [int(y.rate / model.rate * self.period) for _, y in filters]
        sizes = [op.y.lanes * (op.x.lanes if op.indices == 2 else 1) for op, _ in filters]
        if sum(count * size for count, size in zip(counts, sizes, strict=True)) > _MOST_FILTER_GAINS:
            raise TooLargeError
        for (op, y), count in zip(filters, counts, strict=True):
            for lane, shift, conjugate in _indices(y.shape.lanes, count, op.complex):
                gains = op.gains(lane, Fraction(-shift, count), y.rate / model.rate, conjugate)
                yield from (gain for _, gain in gains)


def _indices(lanes: int, count: int, is_complex: bool) -> Iterator[tuple[int, int, bool]]:
    for lane in range(lanes):
        for number in range(count):
            yield from ((lane, number, conjugate) for conjugate in (False, True)[: 1 + is_complex])


def _steady_loops(model: Model) -> dict[Wire, list[Wire]]:
    """Return the wires of each time-invariant loop of several operations, under each of them."""
    loops = (
        [node.outputs[0] for node in group]
        for group in model.net.components()
        if len(group) > 1 and all(node.item.time_invariant for node in group)
    )
    return {wire: loop for loop in loops for wire in loop}


class System:
    """The equations of one model."""

    def __init__(self, model: Model, arithmetic: Arithmetic) -> None:
        self.model, self.arithmetic, self.ring = model, arithmetic, arithmetic.ring
        self._ticks = arithmetic.period * arithmetic.unit
        self._spacing: dict[Wire, int] = {}
        self._real_terms: dict[Node[Op], dict[tuple[int, int], list[_RealTerm]]] = {}
        self._products: dict[tuple[Node[Op], int, int, bool], list[_Product]] = {}

        self._steady_loops = {} if arithmetic.by_alias else _steady_loops(model)
        self._through_loops: dict[Component, Row] = {}
        self._parts: dict[tuple[Component, Component], dict[int, Ratio]] = {}

    def spacing(self, wire: Wire) -> int:
        """Return the ticks from one sample of a wire to the next."""
        if wire not in self._spacing:
            self._spacing[wire] = int(self.arithmetic.unit * self.model.rate / wire.rate)
        return self._spacing[wire]

    def count(self, wire: Wire) -> int:
        """Return how many components each lane of a wire has."""
        return self._ticks // self.spacing(wire)

    def responses(self) -> dict[Component, Row]:
        """Return the gains from the components of the inputs to those of the outputs.

        Of alias components only the first is given, Y(z) itself, since the others follow from it.
        """
        wanted = [
            Component(y, number, lane)
            for y in self.model.outputs.values()
            for lane, number, _ in _indices(
                y.shape.lanes, 1 if self.arithmetic.by_alias else self.count(y), False
            )
        ]
        driven = set(self.model.inputs.values())
        try:
            return solve(self.ring, wanted, self._row, lambda unknown: unknown.wire in driven)
        except SingularError as error:
            names = [unknown.wire.source.name for unknown in error.unknowns]
            raise GraphError(
                f"the delay-free loop through {quoted(names)} has a gain of 1, so its equations have no "
                "unique solution; put a Delay(1) in it",
                list(dict.fromkeys(names)),
            ) from None

    def _row(self, y: Component) -> Row:
        """Return the equation of one unknown: the gain from each other that it is the sum of."""
        if y.wire in self._steady_loops and self.count(y.wire) > 1:
            return self._through_loop(y, self._steady_loops[y.wire])
        return self._own_row(y)

    def _through_loop(self, y: Component, loop: list[Wire]) -> Row:
        """Solve a time-invariant loop once, at its own rate, and not for each of its phases together."""
        whole = y._replace(number=0)
        if whole not in self._through_loops:
            inside = set(loop)
            read = [x for x in loop if x.exported or any(n.outputs[0] not in inside for n in x.readers)]
            wanted = [
                Component(x, 0, k, y.conjugate and x.shape.complex)
                for x in read
                for k in range(x.shape.lanes)
            ]

            def at_one_rate(unknown: Component) -> Row:
                return self._own_row(unknown, one_phase=True)

            self._through_loops |= solve(self.ring, wanted, at_one_rate, lambda x: x.wire not in inside)
        row = {}
        for x, response in self._through_loops[whole].items():
            if (x, whole) not in self._parts:
                self._parts[x, whole] = split_by_phase(self.ring, response, self._ticks)
            for lag, part in self._parts[x, whole].items():
                row[x._replace(number=(y.number - lag // self.spacing(y.wire)) % self.count(y.wire))] = part
        return row

    def _own_row(self, y: Component, *, one_phase: bool = False) -> Row:
        """Return the equation that its own operation gives. With `one_phase`, all samples are component 0."""
        node, sums = y.wire.source, dict[Component, list[Ratio]]()
        if node is None:  # a silent input
            return {}
        if isinstance(node.item, AnyFilter):
            gains = self._through_any_filter(node.item, node.inputs[0], y)
        else:
            gains = self._by_alias(node, y) if self.arithmetic.by_alias else self._by_phase(node, y)
        for x, gain in gains:
            self.ring.spend(_WORK_PER_PRODUCT)
            sums.setdefault(x._replace(number=0) if one_phase else x, []).append(gain)
        return {x: self.ring.sum(terms) for x, terms in sums.items()}

    def _through_any_filter(self, op: AnyFilter, x: Wire, y: Component) -> Iterator[tuple[Component, Ratio]]:
        turns, rate = Fraction(-y.number, self.count(x)), x.rate / self.model.rate
        for lane, gain in op.gains(y.lane, turns, rate, y.conjugate):
            yield Component(x, y.number, lane, y.conjugate and x.shape.complex), self.ring.element(gain)

    def _by_phase(self, node: Node[Op], y: Component) -> Iterator[tuple[Component, Ratio]]:
        terms = self.model.terms[node]
        periods, phase = divmod(y.number, terms.up)
        for product in self._products_of(node, y, phase):
            x = node.inputs[product.read]
            number = (periods * terms.down[product.read] + product.sample) % self.count(x)
            gain = self._delayed(product.weight, self._lag(product, x, y.wire))
            yield Component(x, number, product.lane, product.conjugate), gain

    def _by_alias(self, node: Node[Op], y: Component) -> Iterator[tuple[Component, Ratio]]:
        """A product takes one sample in every `down`, which is the mean of so many shifted spectra."""
        ring, terms = self.ring, self.model.terms[node]
        for product in (x for phase in range(terms.up) for x in self._products_of(node, y, phase)):
            x, down = node.inputs[product.read], terms.down[product.read]
            lag, count = self._lag(product, x, y.wire), self.count(x)
            mean = self._delayed(ring.multiply(product.weight, Ratio(ring.constant(Fraction(1, down)))), lag)
            for shift in range(down):
                turns = Fraction(y.number * lag, self._ticks) - Fraction(shift * product.sample, down)
                number = (y.number + shift * count // down) % count
                yield (
                    Component(x, number, product.lane, product.conjugate),
                    ring.multiply(mean, ring.turn(turns)),
                )

    def _lag(self, product: _Product, x: Wire, y: Wire) -> int:
        return product.phase * self.spacing(y) - product.sample * self.spacing(x)

    def _delayed(self, gain: Ratio, lag: int) -> Ratio:
        return Ratio(gain.numerator * self.ring.delay**lag, gain.denominator) if lag else gain

    def _products_of(self, node: Node[Op], y: Component, phase: int) -> list[_Product]:
        """Return the complex products that give one sample, from the matrix over real numbers."""
        key = node, phase, y.lane, y.conjugate
        if key in self._products:
            return self._products[key]
        ring, sums = self.ring, dict[tuple[int, int, int, bool], list[Ratio]]()
        for out_part, read, sample, element, weight in self._terms_by_row(node).get((phase, y.lane), ()):
            gain = ring.element(weight)
            if out_part:  # y = Re y + j·Im y
                gain = ring.multiply(gain, ring.turn(Fraction(-1 if y.conjugate else 1, 4)))
            if not node.inputs[read].shape.complex:
                sums.setdefault((read, sample, element, False), []).append(gain)
                continue
            lane, in_part = divmod(element, 2)
            half = Ratio(gain.numerator / 2, gain.denominator)
            for conjugate in False, True:  # Re x = (x + x*)/2, and Im x = (x − x*)/2j
                share = (
                    ring.multiply(half, ring.turn(Fraction(1 if conjugate else -1, 4))) if in_part else half
                )
                sums.setdefault((read, sample, lane, conjugate), []).append(share)
        products = (_Product(phase, *place, ring.sum(gains)) for place, gains in sums.items())
        self._products[key] = [product for product in products if not product.weight.numerator.is_zero()]
        return self._products[key]

    def _terms_by_row(self, node: Node[Op]) -> dict[tuple[int, int], list[_RealTerm]]:
        if node not in self._real_terms:
            terms, rows = self.model.terms[node], dict[tuple[int, int], list[_RealTerm]]()
            where = terms.places()
            lanes, parts = divmod(where.out_element, 1 + node.outputs[0].shape.complex)
            columns = where.phase, lanes, parts, terms.read, where.sample, where.in_element, terms.weight
            for phase, lane, *rest in zip(*(column.tolist() for column in columns), strict=True):
                rows.setdefault((phase, lane), []).append(_RealTerm(*rest))
            self._real_terms[node] = rows
        return self._real_terms[node]
