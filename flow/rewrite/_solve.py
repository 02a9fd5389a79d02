"""Solving linear delay-free loops.

A few wires u are cut to break the loop. At each instant u = M·u + r, where M is the gain round
the loop and r is what arrives at the cuts when u is held at zero. So u = (I − M)⁻¹·r.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import networkx as nx
import numpy as np

from blocks import Block, Decimator, Gain, Interpolator, Join, Matrix, Real, Split, Summer
from blocks.model import Array, Linear, short
from flow._check.loops import instant_graph
from flow._check.rates import common_clock
from flow._errors import DelayFreeLoopError
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, is_loop
from flow.rewrite._edit import add, as_width, finished, opened, through, total, zeros
from flow.rewrite._equations import has_carrier, has_memory, operations
from flow.rewrite._feedthrough import instant_matrices, separate
from flow.rewrite._symbolic_loops import symbolic_inverse

Copies = dict[Node[Block], Sequence[Wire | None]]

_MOST_UNKNOWNS = 4096
_MOST_INSTANTS = 4096
_FEWEST_INSTANTS_TRIED = 8
_MOST_CUTS_DRAWN_SINGLY = 4
_BEST_CUTS_TRIED, _BRANCH_POINTS_TRIED = 4, 12

# Relative differences below which two numbers are equal but for rounding.
_ROUNDING = 1e-14
_SINGULAR = 1e-13  # after a factorization
_SAME_GAIN = 1e-11  # after an inversion


def solve_loops(graph: Graph | Block) -> Graph:
    """Solve every linear delay-free loop algebraically, giving a graph that can run.

    Filters in a loop are split into a direct gain and a delayed rest, and no state is duplicated.
    The cost is one more pass through the loop's memoryless blocks, and one small matrix.

    Parameters
    ----------
    graph : Graph
        It may hold any number of such loops, or none.

    Raises
    ------
    DelayFreeLoopError
        If a loop is singular, holds a nonlinear block, or has a gain that a mixer keeps changing.

    Examples
    --------
    >>> graph = Graph()
    >>> x, back = graph.input("x"), graph.feedback()
    >>> y = x + 0.5 * back
    >>> back.close(y)
    >>> graph.output("y", y)
    >>> solve_loops(graph).run([1, 2]).tolist()
    [2.0, 4.0]
    """
    net = opened(graph, loops=False, symbols=True)
    steps: list[str] = []
    while True:
        tangles, taken = _tangles(net), []
        for tangle in tangles:
            for node in _nodes(tangle):
                if not node.item.linear:
                    raise _refusal(tangle, f"holds '{node.name}', which is not linear")
                if node in net.nodes and (has_memory(node) or _varies(node)):
                    if (step := separate(net, node)) is None:
                        raise _refusal(tangle, f"holds '{node.name}', which changes from sample to sample")
                    taken.append(step)
        if not taken:
            return finished(net, steps + [_solve(net, tangle) for tangle in tangles])
        steps += taken


def _varies(node: Node[Block]) -> bool:
    """Whether it has a matrix that differs between the instants at which both its sides have a sample."""
    matrices = [op.matrix for op in operations(node) if isinstance(op, Linear)]
    return any(math.gcd(terms.up, *terms.down) > 1 for terms in matrices)


def _tangles(net: Net[Block]) -> list[nx.DiGraph]:
    """The wires of each knot of delay-free loops, with an edge wherever a sample passes at once."""
    found = []
    for component in filter(is_loop, net.components()):
        found += _knots(instant_graph(component))
    return found


def _knots(graph: nx.DiGraph) -> list[nx.DiGraph]:
    """The strongly connected parts that hold a cycle, their wires in the order of `graph`."""
    part_of = {wire: k for k, part in enumerate(nx.strongly_connected_components(graph)) for wire in part}
    knots: dict[int, nx.DiGraph] = {}
    for x, y in graph.edges:
        if part_of[x] == part_of[y]:
            knots.setdefault(part_of[x], nx.DiGraph()).add_edge(x, y)
    return list(knots.values())


def _nodes(wires: Iterable[Wire]) -> list[Node[Block]]:
    return list(dict.fromkeys(wire.source for wire in wires if wire.source))


def _refusal(tangle: nx.DiGraph, problem: str) -> DelayFreeLoopError:
    names = [node.name for node in _nodes(tangle)]
    shown = ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")
    return DelayFreeLoopError(
        f"the delay-free loop through {shown} {problem}, so it cannot be solved; put a Delay(1) in it", names
    )


def _cuts(tangle: nx.DiGraph) -> list[Wire]:
    """Few and narrow wires that break every cycle, chosen greedily."""
    cuts, todo = [], [tangle]
    while todo:
        knot = todo.pop()
        # A wire that breaks every cycle lies on this one.
        start = max(knot, key=knot.degree)
        paths = nx.single_source_shortest_path(knot, start)
        cycle = min((paths[wire] for wire in knot.predecessors(start)), key=len)
        # Along an unbranched run every wire breaks the same cycles, so few need trying.
        cycle.sort(key=lambda wire: (wire.shape.elements, wire.rate, -knot.out_degree(wire)))
        branch_points = [wire for wire in cycle[_BEST_CUTS_TRIED:] if knot.degree(wire) > 2]
        tried = cycle[:_BEST_CUTS_TRIED] + branch_points[:_BRANCH_POINTS_TRIED]
        left = {wire: _knots(nx.restricted_view(knot, [wire], [])) for wire in tried}
        freed = {wire: len(knot) - sum(map(len, left[wire])) for wire in tried}
        most = freed[max(tried, key=lambda wire: freed[wire] / wire.shape.elements)]
        cuts.append(min((wire for wire in tried if freed[wire] >= most), key=lambda wire: _work(knot, wire)))
        todo += left[cuts[-1]]
    return cuts


def _work(knot: nx.DiGraph, cut: Wire) -> int:
    """Roughly the operations that solving at `cut` adds: its matrix, and a second pass where inputs reach."""
    fed = [wire for wire in knot if wire.source and any(x not in knot for x in wire.source.inputs)]
    layers = nx.bfs_layers(nx.restricted_view(knot, [], list(knot.out_edges(cut))), fed)
    return cut.shape.elements**2 + sum(wire.shape.elements for layer in layers for wire in layer)


def _solve(net: Net[Block], tangle: nx.DiGraph) -> str:
    """Replace one knot of memoryless loops by its solution, and say what was done."""
    cuts = _cuts(tangle)
    if (unknowns := sum(wire.shape.elements for wire in cuts)) > _MOST_UNKNOWNS:
        raise _refusal(tangle, f"has {unknowns:,} unknowns, above the limit of {_MOST_UNKNOWNS:,}")
    broken = nx.restricted_view(tangle, [], [edge for wire in cuts for edge in tangle.out_edges(wire)])
    order = list(nx.topological_sort(broken))
    if any(node.item.free_symbols for node in _nodes(order)):
        try:
            clock, corrections = cuts[0].rate, {1: symbolic_inverse(cuts, order)}
        except ValueError as error:
            raise _refusal(tangle, str(error)) from None
    else:
        clock, corrections = _inverses(tangle, cuts, order)
    arriving, copies = _with_cuts_at_zero(net, cuts, order)
    if not arriving:
        raise _refusal(tangle, "has no input")

    # Cuts at different rates meet on their common clock, as zero-stuffed signals.
    ratios = {wire: int(clock / wire.rate) for wire in cuts}
    fast = {wire: _changed(net, r, Interpolator, ratios[wire]) for wire, r in arriving.items()}
    shares: dict[Wire, list[Wire]] = {wire: [] for wire in cuts}
    for every, matrix in corrections.items():
        slow = {wire: _changed(net, r, Decimator, every) for wire, r in fast.items()}
        for wire, share in zip(cuts, _multiply(net, matrix, cuts, slow), strict=True):
            shares[wire].append(_changed(net, share, Interpolator, every))
    drivers = _nodes(order)
    for wire in cuts:
        net.redirect(wire, _changed(net, total(net, shares[wire]), Decimator, ratios[wire]))
    _drop_unread(net, drivers, copies)

    where = ", ".join(f"'{wire.name}'" for wire in cuts[:6]) + (", ..." if len(cuts) > 6 else "")
    step = f"solved the delay-free loop of {len(drivers)} blocks for the output of {where}"
    gain = corrections[1]
    if gain.dtype.kind == "O":
        return f"{step}: 1/(1 − loop gain) = {short(gain[0, 0])}" if gain.size == 1 else step
    if len(corrections) == 1 and np.allclose(gain, gain[0, 0] * np.eye(unknowns), 1e-12, 0):
        return f"{step}: 1/(1 − loop gain) = {short(gain[0, 0])}"
    return step


def _changed(net: Net[Block], wire: Wire, changer: type[Decimator] | type[Interpolator], factor: int) -> Wire:
    return wire if factor == 1 else through(net, wire, changer(factor))


def _drop_unread(net: Net[Block], nodes: Sequence[Node[Block]], copies: Copies) -> None:
    """Remove the blocks that are no longer needed, handing their names on to their copies."""
    named = set(net.labels.values())
    for node in reversed(nodes):
        if not any(wire.readers or wire.exported or wire in named for wire in node.outputs):
            net.remove(node)
            heir = next((wire.source for wire in copies[node] if wire is not None), None)
            if heir and node.item.name and not heir.item.name and type(heir.item) is type(node.item):
                heir.name, heir.item = (
                    node.name,
                    heir.item.replace(name=node.name)._shown_as(node.item._shown),
                )


def _inverses(tangle: nx.DiGraph, cuts: list[Wire], order: list[Wire]) -> tuple[Fraction, dict[int, Array]]:
    """The cuts' common clock, and C_d such that (I − M)⁻¹ at tick n is the sum of C_d over d dividing n."""
    rate = cuts[0].rate
    clock = rate * common_clock({wire.rate for wire in cuts})[0][rate]
    spacing, ticks = common_clock({clock, *(wire.rate for wire in order)})
    period = ticks // spacing[clock]
    if period > _MOST_INSTANTS:
        raise _refusal(tangle, f"repeats only every {period:,} samples")

    def inverse(tick: int) -> Array:
        return _inverse(tangle, _loop_gain(cuts, order, tick / clock))

    corrections: dict[int, Array] = {}
    for every in (d for d in range(1, period + 1) if period % d == 0):
        here = inverse(every % period)
        rest = here - sum(matrix for d, matrix in corrections.items() if every % d == 0)
        if every == 1 or np.abs(rest).max() > _ROUNDING * np.abs(here).max():
            corrections[every] = rest
    mixer = next(filter(has_carrier, _nodes(order)), None)
    if mixer:  # the gain is constant only if other mixers undo its work
        for tick in range(max(2 * period, _FEWEST_INSTANTS_TRIED)):
            expected = sum(matrix for d, matrix in corrections.items() if math.gcd(tick, period) % d == 0)
            if np.abs(inverse(tick) - expected).max() > _SAME_GAIN * np.abs(expected).max():
                raise _refusal(tangle, f"has a gain that mixer '{mixer.name}' changes from sample to sample")
    return clock, corrections


def _loop_gain(cuts: list[Wire], order: list[Wire], time: Fraction) -> Array:
    """M at `time`, on the real and imaginary parts of the cuts."""
    from scipy import sparse

    ends = np.cumsum([wire.shape.elements for wire in cuts])
    identity = sparse.eye_array(ends[-1], format="csr")
    read = {wire: identity[end - wire.shape.elements : end] for wire, end in zip(cuts, ends, strict=True)}
    written = {}
    for wire in order:
        node, value = wire.source, sparse.csr_array((wire.shape.elements, ends[-1]))
        assert node is not None
        if (time * wire.rate).denominator == (time * node.inputs[0].rate).denominator == 1:
            for x, matrix in zip(node.inputs, instant_matrices(node, wire, time), strict=True):
                if x in read:
                    value = value + matrix @ read[x]
        written[wire] = value
        read.setdefault(wire, value)
    return np.vstack([written[wire].toarray() for wire in cuts])


def _inverse(tangle: nx.DiGraph, gain: Array) -> Array:
    from scipy import linalg

    # Balancing keeps the verdict from depending on the units of the wires.
    balanced, identity = linalg.matrix_balance(gain, permute=False)[0], np.eye(len(gain))
    if linalg.svdvals(identity - balanced)[-1] <= _SINGULAR * (1 + np.abs(balanced).max()):
        raise _refusal(tangle, "is singular: its gain is 1, and its equations have no unique solution")
    return np.linalg.inv(identity - gain)


def _with_cuts_at_zero(
    net: Net[Block], cuts: list[Wire], order: list[Wire]
) -> tuple[dict[Wire, Wire], Copies]:
    """Copy the loop's blocks, leaving out what is silent, and give what arrives at each cut."""
    read: dict[Wire, Wire | None] = dict.fromkeys(cuts)
    copies: Copies = {}
    arriving = {}
    for wire in order:
        node = wire.source
        assert node is not None
        if node not in copies:
            copies[node] = _copy(net, node, [read.get(x, x) for x in node.inputs])
        value = copies[node][node.outputs.index(wire)]
        if wire not in read:
            read[wire] = value
        elif value is not None:
            arriving[wire] = value
    return arriving, copies


def _copy(net: Net[Block], node: Node[Block], inputs: list[Wire | None]) -> Sequence[Wire | None]:
    """Add the block again, on these `inputs`, and return its outputs. None stands for a silent wire."""
    block, live = node.item, [wire for wire in inputs if wire is not None]
    if not live:
        return [None] * len(node.outputs)
    if isinstance(block, Summer):
        signs = "".join(sign for sign, wire in zip(block.signs, inputs, strict=True) if wire is not None)
        return [as_width(net, total(net, live, signs), node.outputs[0].shape.width)]
    filled = [
        new or zeros(net, live[0], old.shape.width) for new, old in zip(inputs, node.inputs, strict=True)
    ]
    return add(net, block.replace(name=None), filled)


def _multiply(net: Net[Block], matrix: Array, cuts: list[Wire], r: dict[Wire, Wire]) -> list[Wire]:
    """`matrix` times the signals `r`, one result for each cut. A cut that is not in `r` is silent."""
    if matrix.dtype.kind == "O":
        return _multiply_by_symbols(net, matrix, cuts, r)
    # Give every lane a real and an imaginary part, so that all pieces can be treated alike.
    paired = np.concatenate([np.full(wire.shape.lanes, wire.shape.complex) for wire in cuts])
    present = np.flatnonzero(np.column_stack([np.ones_like(paired), paired]))
    full = np.zeros((2 * len(paired),) * 2)
    full[np.ix_(present, present)] = matrix
    ends = np.cumsum([2 * wire.shape.lanes for wire in cuts])
    place = {wire: np.arange(end - 2 * wire.shape.lanes, end) for wire, end in zip(cuts, ends, strict=True)}
    if len(cuts) > _MOST_CUTS_DRAWN_SINGLY and len({wire.shape.complex for wire in cuts}) == 1:
        (joined,) = add(net, Join(len(r)), list(r.values()))
        columns = np.concatenate([place[wire] for wire in r])
        product = _scaled(net, joined, full[:, columns], len(paired), cuts[0].shape.complex)
        pieces = add(net, Split([wire.shape.lanes for wire in cuts]), [product])
        return [as_width(net, piece, wire.shape.width) for piece, wire in zip(pieces, cuts, strict=True)]
    results = []
    for u in cuts:
        row = {wire: full[np.ix_(place[u], place[wire])] for wire in r}
        used = [wire for wire in r if row[wire].any()] or list(r)[:1]
        results.append(total(net, [_scaled(net, r[w], row[w], u.shape.width, w.shape.complex) for w in used]))
    return results


def _multiply_by_symbols(net: Net[Block], matrix: Array, cuts: list[Wire], r: dict[Wire, Wire]) -> list[Wire]:
    """The same for a matrix of expressions, which has a row and a column for each lane."""
    ends = np.cumsum([wire.shape.lanes for wire in cuts])
    place = {wire: slice(end - wire.shape.lanes, end) for wire, end in zip(cuts, ends, strict=True)}

    def share(u: Wire, source: Wire) -> Wire:
        weights = matrix[place[u], place[source]]
        block = Gain(weights[0, 0]) if weights.size == 1 else Matrix(weights)
        return as_width(net, through(net, r[source], block), u.shape.width)

    return [total(net, [share(u, source) for source in r]) for u in cuts]


def _scaled(net: Net[Block], x: Wire, matrix: Array, width: int | None, from_complex: bool) -> Wire:
    """`x` through a real-linear map that is given on interleaved real and imaginary parts."""

    def times(wire: Wire, weights: Array) -> Wire:
        weights = weights if weights.imag.any() else weights.real
        if weights.shape[0] == weights.shape[1] and not np.any(weights - np.diag(np.diag(weights))):
            block: Block = Gain(weights[0, 0] if width is None else np.diag(weights))
        else:
            block = Matrix(weights)
        return as_width(net, through(net, wire, block), width)

    (rr, ri), (ir, ii) = ((matrix[i::2, 0::2], matrix[i::2, 1::2]) for i in (0, 1))
    if (
        not from_complex
        or max(np.abs(rr - ii).max(), np.abs(ri + ir).max()) <= _ROUNDING * np.abs(matrix).max()
    ):
        return times(x, rr + 1j * ir)
    # Written so that a real signal stays real whenever the map allows it.
    parts = [through(net, times(x, rr - ii - 1j * ri), Real())]
    if ii.any():
        parts.append(times(x, ii))
    if ir.any():
        parts.append(times(through(net, x, Real()), 1j * ir))
    return total(net, parts)
