"""Solve a sparse linear system exactly: in signal order, and inside each loop by eliminating unknowns."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import networkx as nx

from flow.algebra._ring import Ratio, Ring

Unknown = TypeVar("Unknown", bound=Hashable)
Row = dict[int, Ratio]
"""A sum of gains times unknowns, which go by number."""

_WORK_PER_UNKNOWN = 30


class SingularError(Exception):
    """The equations of these `unknowns` have no unique solution."""

    def __init__(self, unknowns: Sequence[Any]) -> None:
        self.unknowns = unknowns


def solve(
    ring: Ring,
    wanted: Iterable[Unknown],
    equation: Callable[[Unknown], Mapping[Unknown, Ratio]],
    is_input: Callable[[Unknown], bool],
) -> dict[Unknown, dict[Unknown, Ratio]]:
    """Return each `wanted` unknown as a sum of inputs. Only the equations that matter are asked for."""
    unknowns = list(dict.fromkeys(wanted))
    number, count = {unknown: k for k, unknown in enumerate(unknowns)}, len(unknowns)
    rows: dict[int, Row] = {}
    values: dict[int, Row] = {}
    for k, unknown in enumerate(unknowns):  # the list grows as more are met
        ring.spend(_WORK_PER_UNKNOWN)
        if is_input(unknown):
            values[k] = {k: ring.one}
            continue
        rows[k] = {}
        for other, gain in equation(unknown).items():
            if not gain.numerator.is_zero():
                if other not in number:
                    number[other] = len(unknowns)
                    unknowns.append(other)
                rows[k][number[other]] = gain

    graph = nx.DiGraph()
    graph.add_nodes_from(rows)
    graph.add_edges_from((source, k) for k, row in rows.items() for source in row if source in rows)
    groups = nx.condensation(graph)
    for group in nx.topological_sort(groups):
        members = groups.nodes[group]["members"]
        own = {k: _substituted(ring, rows[k], values) for k in sorted(members)}
        read = {k for k in members if k < count or not members.issuperset(graph.successors(k))}
        try:
            values |= _loop(ring, own, read) if len(own) > 1 or any(k in own[k] for k in own) else own
        except SingularError:
            raise SingularError([unknowns[k] for k in own]) from None
    return {unknowns[k]: {unknowns[x]: gain for x, gain in values[k].items()} for k in range(count)}


def _substituted(ring: Ring, row: Row, values: Mapping[int, Row]) -> Row:
    """Return the row with the `values` put in for the unknowns that have one."""
    sums: dict[int, list[Ratio]] = {}
    for source, gain in row.items():
        if source not in values:
            sums.setdefault(source, []).append(gain)
            continue
        is_one = gain.denominator is None and gain.numerator.is_one()
        ring.spend(len(values[source]))
        for other, further in values[source].items():
            sums.setdefault(other, []).append(further if is_one else ring.multiply(gain, further))
    totals = {source: ring.sum(terms) for source, terms in sums.items()}
    return {source: total for source, total in totals.items() if not total.numerator.is_zero()}


def _loop(ring: Ring, rows: dict[int, Row], read: set[int]) -> dict[int, Row]:
    """Solve the `rows` of one loop for the unknowns that are `read` from outside it.

    The unknown whose removal makes the fewest new gains goes first (Markowitz's rule), and those that are
    read go last, so that little is left to substitute back.
    """
    readers: dict[int, set[int]] = {k: set() for k in rows}
    for k, row in rows.items():
        for source in row.keys() & readers.keys():
            readers[source].add(k)

    def cost(k: int) -> tuple[bool, bool, int, int]:
        return k in rows[k], k in read, len(readers[k]) * len(rows[k]), k

    waiting, stuck, solved = sorted(map(cost, rows)), [], dict[int, Row]()
    while waiting:
        k = (noted := heapq.heappop(waiting))[-1]
        if cost(k) > noted:
            heapq.heappush(waiting, cost(k))
            continue
        if k in rows[k]:
            try:
                scale = ring.inverse(ring.subtract(ring.one, rows[k][k]))
            except ZeroDivisionError:  # other eliminations may yet change its gain
                stuck.append(k)
                continue
            rows[k] = {source: ring.multiply(gain, scale) for source, gain in rows[k].items() if source != k}
        solved[k] = rows.pop(k)
        for reader in sorted(readers.pop(k) & rows.keys()):
            rows[reader] = _substituted(ring, rows[reader], {k: solved[k]})
            for source in solved[k].keys() & readers.keys():
                readers[source].add(reader)
        for source in solved[k].keys() & readers.keys():
            readers[source].discard(k)
        while stuck:
            heapq.heappush(waiting, cost(stuck.pop()))
    if stuck:
        raise SingularError(stuck)

    needed = set(read)
    for k, row in solved.items():
        if k in needed:
            needed.update(row)
    values: dict[int, Row] = {}
    for k in reversed(solved):
        if k in needed:
            values[k] = _substituted(ring, solved[k], values)
    return values
