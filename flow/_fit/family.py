"""The graphs that a user's function builds, seen as one structure with a vector of weights."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from blocks import Block
from blocks.model import Array, Linear, Op, Terms
from flow._analysis.model.arithmetic import EPSILON
from flow._analysis.model.lifted import Sparse, sparse, terms_of
from flow._analysis.model.view import View, end_to_end
from flow._errors import GraphError
from flow._graph import Graph
from flow._ir.net import Node

_STEP = 2.0**-17  # of a parameter's size: a central difference is then right to about 11 digits
_SMALL = 1 << 17  # weights times parameters
_MANY = 32  # weights of one operation that move together before a common scale is looked for
_OVERHEAD = 1000  # what building any graph costs, counted in weights
_NEARBY = (1e-4, 1e-8)  # distances to a neighbor, over the parameters' sizes; the second is a fallback
_LEAST_SIZE = 1e-2  # of the largest parameter, or of 1: the size at which a smaller one is stepped


class Member(NamedTuple):
    """The graph for one vector of parameters."""

    x: Array
    view: View
    weights: Array


class Slopes(NamedTuple):
    """d(weights)/dx = basis @ mixing. The factors stay sparse when a tie rescales an entire filter."""

    basis: Sparse
    mixing: Array


class _Built(NamedTuple):
    """Some parameters, and a view of the graph that they give."""

    x: Array
    view: View


class _Slot(NamedTuple):
    """Room for the terms that one operation can have, in the order of their `keys`.

    Their weights are the family's from number `first` on. `reads` names the wires that they read.
    """

    terms: Terms
    reads: list[str]
    keys: Array
    first: int

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.keys))


class Family:
    """Parameters are a flat real vector x, in which a complex one takes two places.

    Attributes
    ----------
    first, typical : Member
        The start, and a neighbor at which no weight is zero by chance.
    builds : int
        How many graphs have been built.
    small : bool
        Whether `slopes` is cheap. If not, it takes one-sided differences, right to about 5 digits.
    """

    def __init__(self, build: Callable[[Any], Any], start: Array, dtype: DTypeLike) -> None:
        self._build, self._start, self.dtype, self.builds = build, start, dtype, 0
        self.graph = self.built(np.array(start).ravel().view(float))
        self._watched: list[str] = []

    def parameters(self, x: Array) -> Array:
        """x in the shape and type of the start."""
        return np.array(x).view(self._start.dtype).reshape(self._start.shape)

    def built(self, x: Array, *, quiet: bool = True) -> Graph:
        """The user's graph. What it warns of is of no interest until the parameters are final."""
        self.builds += 1
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            if quiet:
                warnings.simplefilter("ignore")
            made = self._build(self.parameters(x))
        if not isinstance(made, Graph | Block) and not hasattr(made, "analysis"):
            raise TypeError(f"build must return a graph, a block or a bank, not {type(made).__name__}")
        return made.analysis if getattr(made, "synthesis", True) is None else end_to_end(made)

    def settle(self, names: Sequence[str]) -> None:
        """Find the structure, as far as these wires and the rest of the linear part need it."""
        x = np.array(self._start).ravel().view(float)
        self._watched = [*names, *_linear_ends(View(self.graph, dtype=self.dtype))]
        start, neighbors = self._view(x), list(self._neighbors(x))
        self._form = _form(neighbors[-1].view)
        if _form(neighbors[0].view) != self._form or _mixer_periods(start.view) != _mixer_periods(
            neighbors[0].view
        ):
            raise _changed()
        # A start with some weight at zero may have lost a part of the structure. A neighbor then stands in.
        views = [start, *neighbors] if _form(start.view) == self._form else neighbors
        self._slots: dict[str, _Slot] = {}
        self.size = 0
        tables = [{node.outputs[0].name: node for node in view.net.nodes} for _, view in views]
        for name in dict.fromkeys(name for table in tables for name in table):
            self._slots[name] = _slot([table[name] for table in tables if name in table], self.size)
            self.size += len(self._slots[name].keys)
        self.small = len(x) * (self.size + _OVERHEAD) < _SMALL
        self._first_blocks: dict[str, Block] = {}
        self._first_weights = np.zeros(self.size)
        self.first, self.typical = (self._member(*views[k]) for k in (0, -1))
        self._first_blocks = {node.name: node.item for node in self.first.view.blocks.nodes}
        self._first_weights = self.first.weights

    def _view(self, x: Array) -> _Built:
        """Build the graph at x, and view the wires that matter."""
        return _Built(x, View(self.built(x), None, self._watched, self.dtype))

    def _neighbors(self, x: Array) -> Iterator[_Built]:
        """A graph on each side of x, or on the one side on which `build` accepts the parameters."""
        move = sizes(x) * np.random.default_rng(0).uniform(0.5, 1, len(x))
        found, failure = 0, None
        for direction in move, -move, -move * np.sign(x):
            if found == 2:
                break
            for distance in _NEARBY:
                try:
                    yield self._view(x + distance * direction)
                except (ValueError, ArithmeticError) as error:
                    failure = error
                else:
                    found += 1
                    break
        if not found:
            raise GraphError(
                f"build fails as soon as the parameters move ({failure}); they must be free to vary "
                "smoothly, so keep lengths, delays and rate factors out of them"
            )

    def _member(self, x: Array, view: View) -> Member:
        """Gather the weights of a graph. Only blocks that differ from the start's are looked at."""
        if _form(view) != self._form:
            raise _changed()
        weights = self._first_weights.copy()
        changed = {node.name for node in view.blocks.nodes if self._first_blocks.get(node.name) != node.item}
        for node in view.net.nodes:
            if node.name in changed:
                slot, terms = self._slots.get(node.outputs[0].name), terms_of(node)
                if slot is None or terms.up != slot.terms.up:
                    raise _changed()
                keys = _keys(terms, node, slot.reads)
                place = np.searchsorted(slot.keys, keys)
                if (np.append(slot.keys, -1)[place] != keys).any():
                    raise _changed()
                weights[slot.span] = np.bincount(place, terms.weight, len(slot.keys))
        return Member(x, view, weights)

    def member(self, x: Array) -> Member | None:
        """The graph at x, or None if `build` refuses x or gives another structure."""
        try:
            return self._member(*self._view(x))
        except (ValueError, ArithmeticError):
            return None

    def numbered(self, view: View) -> list[Node[Op]]:
        """The operations of a view, with each weight replaced by 1 + its place among the weights."""
        wires, nodes = {wire.name: wire for wire in view.net.wires()}, list[Node[Op]]()
        for node in view.net.nodes:
            slot = self._slots[node.outputs[0].name]
            terms = slot.terms.weighted(1.0 + slot.first + np.arange(len(slot.keys)))
            reads = [wires.get(name) or node.outputs[0].twin() for name in slot.reads]
            nodes.append(Node(node.name, Linear(terms), reads, node.outputs))
        return nodes

    def slopes(self, at: Member, tick: Callable[[], None]) -> Slopes:
        """How the weights depend on x. Only `build` is differenced, which is exact for linear ties."""
        count, columns = len(at.x), []
        scales: dict[str, Array] = {}  # for an operation, how much each parameter rescales all its weights
        for k, step in enumerate(_STEP * 2.0 ** np.floor(np.log2(sizes(at.x)))):
            tick()
            move = step * (np.arange(count) == k)
            up = self.member(at.x + move) or at
            both_sides = self.small or up is at
            down = (self.member(at.x - move) or at) if both_sides else at
            slope = (up.weights - down.weights) / (up.x[k] - down.x[k] or 1)
            noise = 16 * EPSILON * np.abs(at.weights) / step
            if np.count_nonzero(slope) > _MANY:
                for name, slot in self._slots.items():
                    if scale := _take_scale(slope[slot.span], at.weights[slot.span], noise[slot.span]):
                        scales.setdefault(name, np.zeros(count))[k] = scale
            columns.append((np.flatnonzero(slope), slope[slope != 0]))
        for span in (self._slots[name].span for name in scales):
            columns.append((np.arange(span.start, span.stop), at.weights[span]))
        row, value = map(np.concatenate, zip(*columns, strict=True))
        column = np.repeat(np.arange(len(columns)), [len(rows) for rows, _ in columns])
        basis = sparse(value, row, column, (self.size, len(columns)))
        return Slopes(basis, np.vstack([np.eye(count), *scales.values()]))


def _take_scale(slope: Array, weights: Array, noise: Array) -> float:
    """Take a multiple of the weights off `slope` and return it, if that leaves few entries."""
    if np.count_nonzero(slope) <= _MANY or not weights.any():
        return 0.0
    scale = float(np.median(slope[weights != 0] / weights[weights != 0]))
    rest = slope - scale * weights
    rest[np.abs(rest) <= noise] = 0
    if 2 * np.count_nonzero(rest) > np.count_nonzero(slope):
        return 0.0
    slope[:] = rest
    return scale


def sizes(x: Array) -> Array:
    """How large each parameter is, for choosing steps in it."""
    return np.asarray(np.maximum(np.abs(x), _LEAST_SIZE * min(np.abs(x).max() or 1.0, 1.0)))


def _keys(terms: Terms, node: Node[Op], reads: list[str]) -> Array:
    """A number for the row, wire and column of each term. It is even, so that −1 is no term's."""
    try:
        read = np.array([reads.index(wire.name) for wire in node.inputs], np.int64)[terms.read]
    except ValueError:
        raise _changed() from None
    return np.asarray(2 * ((terms.column * terms.rows + terms.row) * len(reads) + read))


def _slot(nodes: Sequence[Node[Op]], first: int) -> _Slot:
    """Room for every term of these versions of one operation."""
    versions = [terms_of(node) for node in nodes]
    if len({terms.up for terms in versions}) > 1:
        raise _changed()
    inputs = {
        wire.name: (terms.down[k], terms.in_elements[k])
        for node, terms in zip(nodes, versions, strict=True)
        for k, wire in enumerate(node.inputs)
    }
    reads, like = list(inputs), versions[0]
    keys = np.unique(np.concatenate([_keys(t, n, reads) for t, n in zip(versions, nodes, strict=True)]))
    rest, read = np.divmod(keys // 2, len(reads))
    column, row = np.divmod(rest, like.rows)
    down, elements = zip(*inputs.values(), strict=True)
    terms = Terms(row, read, column, np.ones(len(keys)), like.up, down, like.out_elements, elements)
    return _Slot(terms, reads, keys, first)


def _form(view: View) -> list[Any]:
    """All that the parameters must leave alone: the wiring, rates and shapes, and the mixers' frequencies."""
    wiring = [
        (node.name, [wire.name for wire in node.inputs], node.outputs[0].rate, node.writes)
        for node in view.blocks.nodes
    ]
    return [*wiring, *_mixer_periods(view)]


def _mixer_periods(view: View) -> list[int]:
    """The period of each mixer, which the least change in its frequency alters."""
    return [node.item.period for node in view.net.nodes if node.name in view.mixers]


def _changed() -> GraphError:
    return GraphError(
        "the graph's structure changes with the parameters; they may set gains, taps and other coefficients, "
        "but not wiring, delays, rate factors or the frequencies of mixers"
    )


def _linear_ends(view: View) -> list[str]:
    """The last wires that only linear blocks lead to. Every loop before them is kept stable."""
    todo = [node for node in view.blocks.nodes if not node.item.linear]
    beyond = set(todo)
    while todo:
        new = {reader for wire in todo.pop().outputs for reader in wire.readers} - beyond
        beyond |= new
        todo += new
    wires = [wire for node in view.blocks.nodes if node not in beyond for wire in node.outputs]
    return [wire.name for wire in wires if wire.exported or beyond.intersection(wire.readers)]
