"""Wishes that put like things in line, where the rules of a draft leave them room."""

from __future__ import annotations

import itertools
from collections.abc import Iterable

from flow._draw.layout.draft import Draft
from flow._draw.layout.likes import grouped
from flow._draw.layout.solve import Axis

# How hard each wish pulls. Shortening a wire by one point counts 1.
_INSETS_MATCH = 30
_INSETS_IN_COLUMNS = 3
_LANES_IN_COLUMNS = 2
_BLOCKS_ABREAST, _ENDS_ABREAST = 5, 0.75
_LIKES_IN_COLUMNS = 0.25
_NOTES_NEAR = 0.1
_SYMBOLS_NEAR = 0.02
CENTERED = 0.01


def line_up(draft: Draft, axis: Axis) -> None:
    """Wish, from left to right, for like symbols in columns and for each edge's own to lie well."""
    reading, routes = draft.plan.reading, draft.plan.routes

    def in_a_column(nodes: Iterable[int], weight: float) -> None:
        for upper, lower in itertools.pairwise(map(draft.x.find, nodes)):
            axis.align([upper], [lower], weight)

    for column in reading.likes.columns:
        for a, b in itertools.pairwise(item for item in column if item in draft.row):
            if draft.row[a] != draft.row[b]:
                weight = _LANES_IN_COLUMNS if a.turns else _LIKES_IN_COLUMNS
                in_a_column([draft.node[a], draft.node[b]], weight)
    for edges in reading.likes.abreast:
        lying = [edge for edge in edges if routes[edge].has_row and not routes[edge].carrier]
        for one, other in itertools.pairwise(lying):
            same_way = routes[one].west == routes[other].west
            if same_way and len(one.blocks) > 1 and draft.row_of(one) != draft.row_of(other):
                in_a_column([draft.node[one.blocks[0]], draft.node[other.blocks[0]]], _BLOCKS_ABREAST)
                if one.likeness == other.likeness and routes[one].form == routes[other].form:
                    for ends in zip(draft.plan.stretch(one), draft.plan.stretch(other), strict=True):
                        in_a_column(ends, _ENDS_ABREAST)
    for insets in reading.likes.insets:
        in_a_column((draft.node[symbol] for symbol in insets), _INSETS_IN_COLUMNS)
    for teeth in reading.combs:
        in_a_column((post.node for edge in teeth if (post := routes[edge].end)), _LANES_IN_COLUMNS)
    _along_edges(draft, axis)


def _along_edges(draft: Draft, axis: Axis) -> None:
    """Wish for notes near what they describe, symbols near each other, and side paths centered."""
    find = draft.x.find
    for edge, route in draft.plan.routes.items():
        if not route.has_row or route.carrier:
            continue
        ends = [find(node) for node in draft.plan.stretch(edge)][:: -1 if route.west else 1]
        nodes = [ends[0], *(find(draft.node[item]) for item in edge.items)]
        for item, pair in zip(edge.items, itertools.pairwise(nodes), strict=True):
            first = item is edge.items[0] and item.kind != "note"
            if not first and item.kind != "output":
                left, right = pair[::-1] if route.west else pair
                axis.shorten(left, right, _NOTES_NEAR if item.kind == "note" else _SYMBOLS_NEAR)
        blocks = [find(draft.node[item]) for item in edge.blocks]
        if blocks and edge.terminal is None and (route.west or route.form == "aside" or edge.is_link):
            axis.align([blocks[0], blocks[-1]], ends, CENTERED)


def match_insets(draft: Draft, axis: Axis) -> None:
    """Wish, from top to bottom, that all copies of a graph be pulled apart as far as any of them must be."""
    for boxes in grouped((box.symbol.family, box) for box in draft.skeleton.boxes if box.heights).values():
        rows = [[draft.row_of(hub) for hub in box.ins + box.outs] for box in boxes]
        for (top, *others), (twin_top, *twins) in itertools.pairwise(rows):
            for row, twin in zip(others, twins, strict=True):
                axis.align([row, twin_top], [twin, top], _INSETS_MATCH)
