"""The delay that a header states, from impulse responses that are worked out without compiling anything."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
from scipy import signal, sparse

from blocks.model import (
    Array,
    Carrier,
    Formula,
    Interpolation,
    Linear,
    Op,
    Rounding,
    Shape,
    Table,
    Term,
    Terms,
    Transform,
    WeightedSum,
)
from flow._backend.c import costs
from flow._backend.c.text import quoted
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire, is_loop
from flow._passes.optimize.compose import fuse_linear, size_of
from flow._passes.pipeline import Settings

_MOST_WORK = 3e7  # products in all
_MOST_IN_LOOP = 1e6
_MOST_PHASES, _MOST_RUNS, _MOST_NODES = 64, 4, 5000
_RECURSIVE = 1024  # input samples for which a recursive graph is watched
_NIL = 1e-9  # of the energy
_NEARLY_ALL = 0.9


class _Unknown(Exception):
    pass


def _terms(node: Node[Op]) -> Terms:
    op = WeightedSum([Term(0, 0, 1.0)]) if isinstance(node.item, Rounding) else node.item
    terms = op.terms(node.reads, node.writes)
    if terms is None:
        raise _Unknown
    return terms


class _Response:
    """Every wire's numbers for so many `samples` of the first input, with quantizers left out."""

    def __init__(self, net: Lowered, x: Array, samples: int) -> None:
        first = next(iter(net.inputs.values()))
        self.time = samples / first.rate
        self.values = {wire: np.zeros(self.size(wire)) for wire in net.inputs.values()} | {first: x}
        self.reached = {first}  # the other inputs are zero, which is the first row of a table
        for group in net.components():
            if any(wire in self.reached for node in group for wire in node.inputs):
                self.reached.update(wire for node in group for wire in node.outputs)
            if is_loop(group):
                self._solve(group)
            else:
                self.values[group[0].outputs[0]] = self._apply(group[0])[: self.size(group[0].outputs[0])]

    def size(self, wire: Wire) -> int:
        return math.ceil(self.time * wire.rate) * wire.shape.elements

    def _unrolled(self, node: Node[Op]) -> list[tuple[Wire, Array, Array, Array]]:
        """For each wire that a node reads, the rows, columns and weights over the whole time."""
        terms, found = _terms(node), []
        turn = np.arange(-(-self.size(node.outputs[0]) // terms.rows))[:, None]
        if len(turn) * len(terms.row) > _MOST_WORK:
            raise _Unknown
        for read, wire in enumerate(node.inputs):
            mine = terms.select((terms.read == read) & (terms.weight != 0))
            row, column = mine.row + turn * terms.rows, mine.column + turn * terms.strides[read]
            kept = (column >= 0) & (row < self.size(node.outputs[0]))
            found.append((wire, row[kept], column[kept], np.broadcast_to(mine.weight, row.shape)[kept]))
        return found

    def _apply(self, node: Node[Op]) -> Array:
        op, x = node.item, node.inputs[0]
        if isinstance(op, Transform):
            return np.ascontiguousarray(op.apply(_frames(self.values[x], x.shape))).view(float).ravel()
        if isinstance(op, Carrier) and op.mixes:
            frames = _frames(self.values[x], x.shape)
            turns = np.outer(np.arange(len(frames)), [float(f) for f in op.cycles])
            return np.asarray(
                (frames * np.exp(2j * np.pi * turns + 1j * np.array(op.phases))).view(float).ravel()
            )
        total = np.zeros(self.size(node.outputs[0]))
        if isinstance(op, WeightedSum) and _is_long_filter(node):
            taps = np.bincount(
                [part.lag for part in op.parts], [np.real(np.ravel(part.weight)[0]) for part in op.parts]
            )
            return np.asarray(signal.fftconvolve(self.values[x], taps))
        if isinstance(op, Interpolation):
            return _interpolated(
                op, self.values[x].reshape(-1, x.shape.elements), len(total) // x.shape.elements
            )
        if isinstance(op, Table) and x not in self.reached:
            return np.resize(np.ascontiguousarray(op.rows[:1]).view(float), len(total))
        if (
            isinstance(node.item, Formula)
            and node.item.factors
            and len(node.inputs) == 2
            and not self.reached.issuperset(node.inputs)
        ):
            a, b = (_frames(self.values[wire], wire.shape) for wire in node.inputs)
            return np.asarray((a * b).view(float).ravel())
        for wire, row, column, weight in self._unrolled(node):
            total += np.bincount(row, weight * self.values[wire][column], len(total))
        return total

    def _solve(self, group: Sequence[Node[Op]]) -> None:
        wires = [node.outputs[0] for node in group]
        ends = np.cumsum([0, *map(self.size, wires)])
        start, given, entries = dict(zip(wires, ends, strict=False)), np.zeros(ends[-1]), []
        for node, first in zip(group, ends, strict=False):
            for wire, row, column, weight in self._unrolled(node):
                if wire in start:
                    entries.append((weight, first + row, start[wire] + column))
                else:
                    given += np.bincount(first + row, weight * self.values[wire][column], len(given))
        weight, row, column = map(np.concatenate, zip(*entries, strict=True))
        system = sparse.eye(len(given), format="csc") - sparse.csc_array(
            (weight, (row, column)), (len(given),) * 2
        )
        # In order of time the system is nearly triangular, so its factors are hardly larger.
        times = [np.arange(self.size(w)) // w.shape.elements / float(w.rate) for w in wires]
        order, solution = np.argsort(np.concatenate(times), kind="stable"), np.zeros(len(given))
        try:
            factors = sparse.linalg.splu(system[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0)
        except RuntimeError:
            raise _Unknown from None
        solution[order] = factors.solve(given[order])
        self.values.update(zip(wires, np.split(solution, ends[1:-1]), strict=True))


def _interpolated(op: Interpolation, x: Array, count: int) -> Array:
    newest, rest = np.array([divmod(m * op.down, op.up) for m in range(count)]).T
    lags = np.arange(op.pieces.shape[2])
    past = np.pad(x, ((len(lags), 0), (0, 0)))[newest[:, None] + len(lags) - lags]
    return np.asarray(np.einsum("mk,mke->me", op.weights(rest), past).ravel())


def _frames(numbers: Array, shape: Shape) -> Array:
    return numbers.view(complex if shape.complex else float).reshape(-1, shape.lanes)


def _is_long_filter(node: Node[Op]) -> bool:
    op, shapes = node.item, {*node.reads, *node.writes}
    return (
        isinstance(op, WeightedSum) and len(op.parts) > 64 and len(node.inputs) == 1 and shapes == {Shape()}
    )


def _work(net: Lowered, nodes: Iterable[Node[Op]]) -> Fraction:
    """About how many products some nodes take for each sample of the first input."""

    def each(node: Node[Op]) -> Fraction | int:
        op, size = node.item, node.writes[0].elements
        if isinstance(op, Linear | WeightedSum) and not _is_long_filter(node):
            return size + Fraction(size_of(node), op.matrix.up if isinstance(op, Linear) else 1)
        return size * (op.pieces.shape[2] if isinstance(op, Interpolation) else 2)

    x = next(iter(net.inputs.values()))
    return sum((node.outputs[0].rate * each(node) for node in nodes), x.rate * x.shape.elements) / x.rate


def _energies(net: Lowered, memory: int | None) -> list[tuple[Array, Array]]:
    """For each output, how late each sample is after an impulse and its energy, over several phases."""
    x = next(iter(net.inputs.values()))
    period = math.lcm(*((wire.rate / x.rate).denominator for wire in net.wires()))
    slowest = math.ceil(x.rate / min(wire.rate for wire in net.wires()))
    stretch = _RECURSIVE + 16 * slowest if memory is None else memory + 1
    while math.gcd(stretch, period) > 1:  # so that each impulse comes in another phase
        stretch += 1
    if memory is not None and any(wire.rate > x.rate for wire in net.wires()):
        fuse_linear(net, Settings(np.float64, costs, False, cross_delays=False))
    work = stretch * _work(net, net.nodes)
    looping = stretch * _work(net, (node for group in filter(is_loop, net.components()) for node in group))
    if work > _MOST_WORK or (memory is None and looping > _MOST_IN_LOOP) or len(net.nodes) > _MOST_NODES:
        raise _Unknown
    phases = max(1, min(period, _MOST_PHASES, int(_MOST_WORK / 8 / work), int(_MOST_IN_LOOP / looping)))
    # The integrators of a recursive graph would grow from impulse to impulse, so each has a run of its own.
    runs, phases = (min(phases, _MOST_RUNS), 1) if memory is None else (1, phases)
    starts, responses, found = [k * slowest // runs for k in range(runs)], [], []
    for start in starts:
        impulses = np.zeros((phases, stretch, x.shape.elements))
        impulses[:, start, 0] = 1
        responses.append(_Response(net, impulses.ravel(), phases * stretch))
    for y in net.outputs.values():
        numbers = np.array([response.values[y] for response in responses])
        energy = (numbers.reshape(-1, y.shape.elements) ** 2).sum(axis=1)
        times = (np.arange(len(energy) // runs) * float(x.rate / y.rate) + _NIL) % stretch - _NIL
        late = (times - np.c_[starts]).ravel()
        lingers = memory is None and energy[late > stretch / 2].sum() > _NIL * energy.sum()
        if lingers or not 0 < energy.sum() < np.inf:
            raise _Unknown
        found.append((late.round(6), energy / energy.sum()))
    return found


def delay_of(net: Lowered, memory: int | None) -> tuple[str, int | None]:
    """The delay in words, and as a number if the one output is nearly a late copy of the input.

    This rewrites `net`.
    """
    try:
        with np.errstate(all="ignore"):
            found = _energies(net, memory)
    except _Unknown:
        return "that of the blocks as drawn, for which no single figure was found", None
    late, energy = found[0]
    peak = late[energy.argmax()]
    if len(found) == 1 and peak == round(peak) and energy[late == peak].sum() > _NEARLY_ALL:
        return f"{round(peak)} input samples", round(peak)
    figures = [f"{round(float(late @ energy), 1) + 0:.10g} input samples" for late, energy in found]
    if len(set(figures)) > 1:
        figures = [f"{figure} at {quoted(name)}" for figure, name in zip(figures, net.outputs, strict=True)]
    return f"about {', '.join(dict.fromkeys(figures))}, to the center of the impulse response's energy", None
