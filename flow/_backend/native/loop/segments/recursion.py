"""A linear loop or cascade written out as sums of real numbers, and what a segment does to its state."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Linear, Op, Term, WeightedSum
from flow._ir.fused import COPY, INPUT, Cascade, Loop
from flow._ir.net import Node, Wire, matrix

LENGTH = 32
"""Samples in a segment."""

_MOST_TERMS = 256  # in all the sums, as their operations count them
_MOST_STATE = 32  # real numbers
_DOUBLINGS = 12  # of a segment, which gives the time over which the sizes of the state's numbers are judged
_MOST_CANCELLATION = 512  # a double pole at 1 has 65
_MOST_GROWTH_IN_SINGLE = 1e8  # of rounding errors, which then stay below those of a float32


class Port(NamedTuple):
    """A wire of the recursion."""

    number: type
    elements: int
    written: bool
    depth: int | None  # samples that it holds if it is a register, and otherwise None


class Place(NamedTuple):
    """One real number of the sample that was on a `port` so long ago."""

    port: int
    element: int
    lag: int = 0


class Sum(NamedTuple):
    result: Place
    terms: tuple[Place, ...]


class Outline(NamedTuple):
    """All of a recursion but its weights. A wire that is read and written goes by its last port."""

    ports: tuple[Port, ...]
    sums: tuple[Sum, ...]  # in the order in which they are worked out
    inputs: tuple[Place, ...]
    state: tuple[Place, ...]


class Jump(NamedTuple):
    """The state after a segment is `carry` @ the state before it, plus Σ `intake`[n] @ its inputs at n."""

    carry: Array
    intake: Array
    is_accurate: bool


def written_out(node: Node[Loop] | Node[Cascade], real: type) -> tuple[Outline, Array] | None:
    """Return a recursion's outline and the weight of each term, or None unless it is small and linear."""
    op = node.item
    if isinstance(op, Loop):
        wires, members = [*op.inputs, *op.outputs], op.members
        registers = {wire: op.depth.get(wire, 0) for wire in op.carried}
    else:
        wires, members = [*node.inputs, *node.outputs], _sections(op, node.name, node.inputs[0], node.outputs)
        registers = dict.fromkeys(node.outputs[1:], op.depth)
    plain = all(wire.format.plain and wire.number is not np.int64 for wire in wires)
    if not plain or len({wire.rate for wire in wires}) > 1 or sum(map(_size, members)) > _MOST_TERMS:
        return None
    written, port = {member.outputs[0] for member in members}, {wire: k for k, wire in enumerate(wires)}
    ports = tuple(Port(x.number or real, x.shape.elements, x in written, registers.get(x)) for x in wires)
    given = [k for k in port.values() if not ports[k].written]
    inputs = tuple(Place(k, element) for k in given for element in range(ports[k].elements))
    sums, weights = _sums(members, port)
    known = set(inputs)
    for result, terms in sums:
        if not known.issuperset(term for term in terms if not term.lag):
            return None
        known.add(result)
    past = {term._replace(lag=lag) for term in _oldest(sums) for lag in range(1, term.lag + 1)}
    return (
        (Outline(ports, sums, inputs, tuple(sorted(past))), weights) if 0 < len(past) <= _MOST_STATE else None
    )


def _oldest(sums: Sequence[Sum]) -> set[Place]:
    """Return the past numbers that the sums read. A lag beyond the limit of the state is cut short."""
    return {term._replace(lag=min(term.lag, _MOST_STATE + 1)) for _, terms in sums for term in terms}


def _size(member: Node[Op]) -> float:
    op = member.item
    if isinstance(op, WeightedSum | Linear) and op.fusable and op.time_invariant and len(member.outputs) == 1:
        return op.size(member.reads, member.writes)
    return np.inf


def _sections(op: Cascade, name: str, feed: Wire, outputs: Sequence[Wire]) -> list[Node[Op]]:
    """Return a sum for each wire of a cascade."""
    size, members = len(op.recurrences), list[Node[Op]]()
    for section in range(op.sections):
        own = outputs[1 + section * size :][:size]
        for wire, recurrence in zip(own, op.recurrences, strict=True):
            parts = [
                Term(
                    size if read == INPUT else read, lag, weights.reshape(op.sections, -1)[section].squeeze()
                )
                for (read, lag), weights in recurrence.items()
            ]
            members.append(Node(name, WeightedSum(parts), [*own, feed], [wire]))
        feed = own[op.result]
    return [*members, Node(name, COPY, [feed], [outputs[0]])]


def _sums(members: Sequence[Node[Op]], port: Mapping[Wire, int]) -> tuple[tuple[Sum, ...], Array]:
    """Return a sum for each real number that the members write, and the weights of all their terms."""
    sums, weights = [], []
    for member in members:
        terms, y = matrix(member).merged(), member.outputs[0]
        where, read = terms.places(), np.array([port[x] for x in member.inputs])[terms.read]
        # A wire's own last sample is on the tightest cycle, so it is added last.
        order = np.lexsort((-where.age, read == port[y]))
        for element in range(y.shape.elements):
            mine = order[terms.row[order] == element]
            places = map(
                Place, read[mine].tolist(), where.in_element[mine].tolist(), where.age[mine].tolist()
            )
            sums.append(Sum(Place(port[y], element), tuple(places)))
            weights.append(terms.weight[mine])
    return tuple(sums), np.concatenate(weights)


def _one_sample(outline: Outline, weights: Array) -> tuple[Array, Array]:
    """Return the matrices A and B with which the next state is A·state + B·inputs."""
    given = *outline.state, *outline.inputs
    rows, factors = dict(zip(given, np.eye(len(given), dtype=weights.dtype), strict=True)), iter(weights)
    for result, terms in outline.sums:
        rows[result] = sum(
            (next(factors) * rows[term] for term in terms), np.zeros(len(given), weights.dtype)
        )
    both = np.array([rows[place._replace(lag=place.lag - 1)] for place in outline.state])
    return both[:, : len(outline.state)], both[:, len(outline.state) :]


def connections(outline: Outline) -> tuple[Array, Array]:
    """Say which numbers of the state, and which inputs, can ever reach each number of the state."""
    a, b = _one_sample(outline, np.ones(sum(len(terms) for _, terms in outline.sums), bool))
    reach = np.linalg.matrix_power(a | np.eye(len(a), dtype=bool), len(a))
    return reach, reach @ b


def jump(outline: Outline, weights: Array) -> Jump:
    """Work out what a segment does to the state, with more digits than a double has where there are such."""
    a, b = _one_sample(outline, weights.astype(np.longdouble))
    with np.errstate(all="ignore"):
        carry, intake = a, [b]
        for _ in range(LENGTH - 1):
            carry, intake = a @ carry, [a @ intake[0], *intake]
        single = all(
            port.number is np.float32 for port in outline.ports if port.written and port.depth is None
        )
        accurate = _is_accurate(carry, np.hstack(intake), single)
        return Jump(carry.astype(float), np.array(intake).astype(float), accurate)


def _is_accurate(carry: Array, intake: Array, single: bool) -> bool:
    """Whether a jump loses few more digits than going sample by sample does.

    In a direct form with several poles close together, it makes the state out of far larger terms that
    cancel. Those are compared with the sizes that white noise gives the numbers of the state.
    """
    powers, covariance = [carry], intake @ intake.T
    for _ in range(_DOUBLINGS):
        covariance = covariance + powers[-1] @ covariance @ powers[-1].T
        powers.append(powers[-1] @ powers[-1])
    sizes = np.sqrt(covariance.diagonal())
    reached = sizes != 0
    cancellation = (abs(np.array(powers)) @ sizes)[:, reached] / sizes[reached]
    first, worst = cancellation[0].max(initial=0), cancellation.max(initial=0)
    return bool(first <= _MOST_CANCELLATION or (single and first * worst <= _MOST_GROWTH_IN_SINGLE))
