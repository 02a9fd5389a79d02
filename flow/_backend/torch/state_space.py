"""The state-space form of some linear maps that feed each other, in a basis that rounding does not upset.

The wires are cut into periods, and each real number of a period is a *line*. Lines that no feedback joins,
such as the lanes of a bank of filters, fall into separate groups, which are the first axis of all matrices.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from blocks.model import Array, Op, Terms, ranges
from flow._backend.torch.linear import scattered
from flow._backend.torch.precise import Precise, times
from flow._ir.net import Node, Wire

DOUBLINGS = 20  # a basis suits the response over 2**20 periods
_HARMLESS_GROWTH = 8  # of a state, up to which the drawn basis is kept
UNSTABLE = 1e5  # growth in the balanced basis, from which a longer response is not looked at
_LONG_BITS = 256  # of the numbers in which a basis is changed
_MOST_VARIABLES = 320  # of a group whose basis is worth changing at that cost


def common_period(durations: Sequence[Fraction]) -> Fraction:
    """Return the shortest time that is a whole multiple of all the `durations`."""
    return Fraction(
        math.lcm(*(x.numerator for x in durations)), math.gcd(*(x.denominator for x in durations))
    )


def _ranks(groups: Array) -> Array:
    """Return for each entry how many before it are of the same group."""
    order = np.argsort(groups, kind="stable")
    ranks = np.empty(len(groups), np.int64)
    ranks[order] = np.arange(len(groups)) - np.searchsorted(groups[order], groups[order])
    return ranks


class Matrices(NamedTuple):
    """The equations of each group in its variables v = [states, inputs, inner lines].

    The inner lines are `equations` @ v, and the next states followed by the outputs are `results` @ v.
    Substituting `depth` times leaves no inner line on the right.
    """

    equations: Any
    results: Array
    depth: int


class System:
    """Some linear `nodes` with these matrices, as equations between lines.

    Attributes
    ----------
    inputs, outputs : list of Wire
        What it reads from other nodes, and what other nodes read of it.
    duration : Fraction
        Of one period.
    groups, states, inner : int
        The number of groups, and the most states and inner lines that one of them has.
    """

    def __init__(self, nodes: Sequence[Node[Op]], matrices: Sequence[Terms]) -> None:
        own = [node.outputs[0] for node in nodes]
        written, members = set(own), set(nodes)
        self.inputs = list(dict.fromkeys(x for node in nodes for x in node.inputs if x not in written))
        self.outputs = [y for y in own if y.exported or not members.issuperset(y.readers)]
        self.duration = common_period([terms.up / y.rate for terms, y in zip(matrices, own, strict=True)])
        widths = [self.width(wire) for wire in (*own, *self.inputs)]
        self._first_line = dict(zip([*own, *self.inputs], np.cumsum([0, *widths]).tolist(), strict=False))
        self._own_lines, self._lines = sum(widths[: len(own)]), sum(widths)
        self._nodes, self._matrices = nodes, matrices

    def width(self, wire: Wire) -> int:
        """Return how many lines a wire has."""
        return int(self.duration * wire.rate) * wire.shape.elements

    @property
    def size(self) -> int:
        """About how many terms one period has. Ask before `analyzed`, which writes them all out."""
        repeats = (
            self.width(node.outputs[0]) // m.rows for node, m in zip(self._nodes, self._matrices, strict=True)
        )
        return self._lines + sum(n * len(m.row) for n, m in zip(repeats, self._matrices, strict=True))

    def analyzed(self) -> System:
        """Find the groups and their states, and return itself."""
        self._target, source, self._lag, self._weights = self._terms()
        inside = source < self._own_lines
        links = np.ones(inside.sum()), (self._target[inside], source[inside])
        count, self._group = csgraph.connected_components(
            sparse.coo_array(links, (self._own_lines,) * 2), False
        )
        # A group has a chain of states for each line whose past it reads.
        keys = self._group[self._target].astype(np.int64) * self._lines + source
        keys, self._chain = np.unique(keys, return_inverse=True)
        self._chain_group, self._chain_line = np.divmod(keys, self._lines)
        self._depths = np.zeros(len(keys), np.int64)
        np.maximum.at(self._depths, self._chain, self._lag)
        self.groups, self.inner = int(count), int(np.bincount(self._group).max())
        self.states = max(int(np.bincount(self._chain_group, self._depths, 1).max()), 1)
        return self

    def _terms(self) -> tuple[Array, Array, Array, Any]:
        """Return for each term the line written, the line read, how many periods ago, and the weight."""
        pieces = []
        for node, terms in zip(self._nodes, self._matrices, strict=True):
            terms = terms.repeated(self.width(node.outputs[0]) // terms.rows)
            period, line = np.divmod(terms.column, terms.strides[terms.read])
            source = line + np.array([self._first_line[x] for x in node.inputs], np.int64)[terms.read]
            pieces.append((terms.row + self._first_line[node.outputs[0]], source, -period, terms.weight))
        target, source, lag, weights = map(np.concatenate, zip(*pieces, strict=True))
        return target, source, lag, weights

    def input_lines(self) -> Array:
        """Return the lines that each group reads, counted through all inputs. Spare places hold line 0."""
        is_input = self._chain_line >= self._own_lines
        group = self._chain_group[is_input]
        rank = _ranks(group)
        lines = np.zeros((self.groups, rank.max(initial=0) + 1), np.int64)
        lines[group, rank] = self._chain_line[is_input] - self._own_lines
        return lines

    def _output_lines(self) -> Array:
        return np.concatenate([self._first_line[y] + np.arange(self.width(y)) for y in self.outputs])

    def output_places(self) -> tuple[Array, Array]:
        """Return the group of each line of the outputs, and its place among the outputs of that group."""
        group = self._group[self._output_lines()]
        return group, _ranks(group)

    def matrices(self) -> Matrices:
        known = self.states + self.input_lines().shape[1]
        inner = _ranks(self._group)
        # The variable that holds the present value of each chain's line, and that of its first state.
        is_input = self._chain_line >= self._own_lines
        present = np.empty(len(is_input), np.int64)
        present[is_input] = self.states + _ranks(self._chain_group[is_input])
        present[~is_input] = known + inner[self._chain_line[~is_input]]
        before = np.cumsum(self._depths) - self._depths
        first = before - before[np.searchsorted(self._chain_group, self._chain_group)]

        read = np.where(self._lag == 0, present[self._chain], first[self._chain] + self._lag - 1)
        group, target = self._group[self._target], inner[self._target]
        shape = self.groups, self.inner, known + self.inner
        equations = scattered(self._weights, shape, group, target, read)

        output_group, output_rank = self.output_places()
        results = np.zeros((self.groups, self.states + output_rank.max() + 1, known + self.inner))
        chain, state = np.repeat(np.arange(len(first)), self._depths), ranges(first, self._depths)
        results[
            self._chain_group[chain], state, np.where(state == first[chain], present[chain], state - 1)
        ] = 1
        results[output_group, self.states + output_rank, known + inner[self._output_lines()]] = 1
        return Matrices(equations, results, self._longest_path())

    def _longest_path(self) -> int:
        """Return how many terms can follow one another from inner line to inner line within a period."""
        source = self._chain_line[self._chain]
        at_once = (self._lag == 0) & (source < self._own_lines)
        source, target, depth = source[at_once], self._target[at_once], 0
        while len(source):
            goes_on = np.isin(source, target)
            source, target, depth = source[goes_on], target[goes_on], depth + 1
        return depth


def solved(equations: Any, results: Any, depth: int) -> Any:
    """Return [[A, B], [C, D]] for each group, from `Matrices` that are arrays, tensors or `Precise`."""
    known = equations.shape[2] - equations.shape[1]
    given, of_inner = equations[:, :, :known], equations[:, :, known:]
    inner = given
    for _ in range(depth):
        inner = given + times(of_inner, inner)
    return results[:, :, :known] + times(results[:, :, known:], inner)


def balanced(matrices: Matrices, states: int) -> Precise:
    """Change the basis of the states, so that no power of A is much above 1 if the system is stable.

    As drawn, a narrow filter's states are nearly equal, and its powers of A have large entries that cancel.
    Rounding those would move the poles. The change itself cancels as badly, so it is made in long numbers.
    """
    if matrices.equations.shape[2] > _MOST_VARIABLES:
        return Precise.of(solved(*matrices))
    system: Precise = solved(Precise.of(matrices.equations), Precise.of(matrices.results), matrices.depth)
    basis = basis_for(system.high[:, :states, :states])
    for k in np.flatnonzero((basis != np.eye(states)).any(axis=(1, 2))):
        rows, columns = np.eye(system.shape[1]), np.eye(system.shape[2])
        rows[:states, :states] = columns[:states, :states] = basis[k]
        own = Matrices(matrices.equations[k], matrices.results[k], matrices.depth)
        system.high[k], system.low[k] = _changed(own, rows, columns)
    return system


def same_section(a: Array) -> Array:
    """Say of each two states of each group whether both feed each other, through the matrices `a`."""
    sections = np.array([csgraph.connected_components(each != 0, connection="strong")[1] for each in a])
    return np.asarray(sections[:, :, None] == sections[:, None, :])


def basis_for(a: Array) -> Array:
    """Return for each group a square root of Σ Aᵏ·Aᵏᵀ, or the identity if no power of A is large.

    Each section of a cascade gets a basis of its own.
    """
    power = np.where(same_section(a), a, 0)
    identity = np.eye(a.shape[1])
    basis, drawn, grows = np.broadcast_to(identity, a.shape), power, np.zeros(len(a), bool)
    for _ in range(DOUBLINGS):
        grows |= np.abs(drawn).max(axis=(1, 2)) > _HARMLESS_GROWTH
        drawn = np.where(grows[:, None, None], 0, drawn @ drawn)
        power = np.where(np.abs(power).max(axis=(1, 2), keepdims=True) < UNSTABLE, power, 0)
        root = np.linalg.cholesky(identity + power @ power.mT)
        basis, power = basis @ root, np.linalg.solve(root, power @ root)
        power = power @ power
    return np.where(grows[:, None, None], basis, identity)


def _changed(matrices: Matrices, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Return `rows`⁻¹ @ `solved` @ `columns` for one group, rounded, and what that rounding has lost."""
    import flint

    def long(matrix: Array) -> Any:
        return flint.arb_mat(matrix.tolist())

    def rounded(matrix: Any) -> Array:
        return np.array([float(x.mid()) for x in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())

    equations, results, known = matrices.equations, matrices.results, len(columns)
    with flint.ctx.workprec(_LONG_BITS):
        given, of_inner = long(equations[:, :known]), long(equations[:, known:])
        inner = given
        for _ in range(matrices.depth):
            inner = given + of_inner * inner
        system = long(results[:, :known]) + long(results[:, known:]) * inner
        inverse = long(rows).solve(long(np.eye(len(rows))), algorithm="approx")
        system = inverse * system * long(columns)
        high = rounded(system)
        return high, rounded(system - long(high))
