"""What a reader would hold against a drawing, counted in crossings."""

from __future__ import annotations

from collections.abc import Collection

from flow._draw.layout.draft import Draft
from flow._draw.layout.forms import Route
from flow._draw.layout.place import Places
from flow._draw.layout.plan import Plan
from flow._draw.layout.skeleton import Edge

_BENDS = {"rail": 0, "diagonal": 0, "upright": 0.2, "bent": 0.3, "hook": 0.55, "aside": 0.6}

# So many points of wire, of height and of width are each as bad as one crossing.
_WIRE, _HEIGHT, _WIDTH = 1000, 300, 1500
_STRETCH = 100  # and so many by which an inset is pulled apart

# The cost of each fault.
_POST = 0.1
_STRANGER_IN_A_FRAME = 2
_BLOCKED = 1000
_OUTPUT_OFF_THE_INPUTS_ROW = 0.7
_CORNER_AT_A_PORT = 0.3
_LOST_RAIL_AT_A_JUNCTION = 0.3
_LOST_RAIL = 1.5
_UPRIGHT_GAIN = 0.2
_UPRIGHT_BLOCK = 0.45
_TURNED_FORWARD = 0.1  # or turned either way, to suit what the author has placed
_TURNED_BACK = 0.7
_TERMINAL_TURNED_BACK = 2
_HEAD_ON = 0.6

# The cost of each further look among edges that should look alike.
_UNLIKE_BLOCKS = 1.2
_UNLIKE_WIRES = 0.3
_UNLIKE_FORMS = 0.2
_UNLIKE_BRANCH = 0.6  # for every branch of the bank


def cost(draft: Draft, start: Plan) -> float:
    """The cost of a draft that was reached from the plan `start`, whose rails it should keep."""
    plan, places = draft.plan, Places(draft, best=False)
    size = places.length / _WIRE + max(places.y.values()) / _HEIGHT + max(places.x.values()) / _WIDTH
    faults = draft.crossings + draft.disorder + _STRANGER_IN_A_FRAME * draft.strangers
    faults += _BLOCKED * len(draft.blocked)
    wiring = sum(_of_edge(plan, edge, route, start.routes[edge]) for edge, route in plan.routes.items())
    if ends_are_level(start) and not ends_are_level(plan):
        faults += _OUTPUT_OFF_THE_INPUTS_ROW
    for box in (box for box in draft.skeleton.boxes if box.heights):
        given = [places.y[draft.row_of(hub)] for hub in box.heights]
        faults += (max(given) - min(given) - max(box.heights.values()) + min(box.heights.values())) / _STRETCH
    for hub in (hub for hub in plan.row if hub.symbol in plan.pins):  # it should be just one circle
        posts = [plan.routes[edge].end for edge in hub.ins] + [plan.routes[edge].start for edge in hub.outs]
        faults += len({plan.x.find(post.node) for post in posts if post}) - 1
    return size + faults + wiring + _HEAD_ON * _head_on(plan) + _unlikeness(plan) + _POST * len(plan.posts)


def ends_are_level(plan: Plan) -> bool:
    """Whether the first input and the first output lie on one row."""
    return len({plan.y.find(plan.row[hubs[0]]) for hubs in plan.reading.terminals if hubs}) < 2


def _of_edge(plan: Plan, edge: Edge, route: Route, first: Route) -> float:
    """The cost of an edge's `route`, given the one that it had `first`."""
    reading, total = plan.reading, float(_BENDS[route.form])
    if route.form == "upright" and (edge.source.box or edge.target.box):
        total += _CORNER_AT_A_PORT
    if first.form == "rail" and route.form != "rail":
        total += _LOST_RAIL_AT_A_JUNCTION if len(edge.source.outs) + len(edge.target.ins) > 2 else _LOST_RAIL
    if route.carrier:
        if edge not in reading.ladders and edge not in reading.carriers:  # blocks lie along their branch
            each = sum(_UPRIGHT_GAIN if block.kind == "gain" else _UPRIGHT_BLOCK for block in edge.blocks)
            total += each + len(edge.blocks[1:])
    elif route.west != first.west or (route.west and edge not in plan.choice.back):
        if plan.pins or not route.west:
            total += _TURNED_FORWARD
        else:
            total += _TERMINAL_TURNED_BACK if edge.terminal else _TURNED_BACK
    return total


def _head_on(plan: Plan) -> int:
    """Count the hubs where two signals along the row meet head on, or part. A delay line's are let off."""
    count = 0
    for hub in plan.reading.skeleton.hubs:
        if plan.reading.bus[hub] not in plan.reading.lines:
            arriving = sum(plan.routes[e].end is None and plan.routes[e].has_row for e in hub.ins)
            leaving = sum(plan.routes[e].start is None and plan.routes[e].has_row for e in hub.outs)
            if max(arriving, leaving) > 1:
                count += 1
    return count


def _unlikeness(plan: Plan) -> float:
    """The cost of drawing like edges in different ways."""
    likes = plan.reading.likes

    def further_looks(edges: Collection[Edge]) -> int:
        routes = [plan.routes[edge] for edge in edges]
        return len({"upright" if r.carrier else (r.form == "diagonal", r.west) for r in routes}) - 1

    twins = [edges for units in likes.units for edges in zip(*units, strict=True)]
    total = sum(
        (_UNLIKE_BLOCKS if edges[0].blocks else _UNLIKE_WIRES) * further_looks(edges)
        for edges in likes.stages
    )
    total += sum(_UNLIKE_BLOCKS * further_looks(edges) for edges in twins)
    total += sum(_UNLIKE_FORMS * (len({plan.routes[e].form for e in edges}) - 1) for edges in likes.stages)
    return total + sum(_UNLIKE_BRANCH * len(edges) * further_looks(edges) for edges in likes.banks)
