"""The forms that an edge can be drawn in, and the upright and slanted pieces that they need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from flow._draw.layout.skeleton import Edge, Hub

LEFT, RIGHT = 0, 1
Form = Literal["rail", "upright", "diagonal", "bent", "hook", "aside"]
"""How an edge runs.

- "rail": along the row that both of its hubs lie on.
- "upright": straight up or down.
- "diagonal": slanted, as one half of a cross.
- "bent": along the row of one hub, to a post that it shares with other edges of the other hub.
- "hook": along the row of one hub, to a post of its own that carries its symbols.
- "aside": along a row of its own, with a post at each end.
"""


class Choice(NamedTuple):
    """What a plan is made from.

    The edges in `back` should run from right to left. `wishes` has the form to try first for some edges, and
    the first hub of each pair in `tiers` should lie above the second.
    """

    back: frozenset[Edge]
    wishes: Mapping[Edge, Form]
    tiers: tuple[tuple[Hub, Hub], ...] = ()


@dataclass(eq=False, repr=False)
class Post:
    """An upright wire: one upright `edge`, or a trunk of `hub` with an arm for each of several edges."""

    node: int
    hub: Hub
    edge: Edge | None = None
    arms: list[Edge] = field(default_factory=list)


@dataclass(eq=False, repr=False)
class Cross:
    """Two diagonals between two rails, as in a butterfly or a lattice."""

    node: int
    diagonals: tuple[Edge, Edge]
    rails: tuple[Edge, Edge]


@dataclass(eq=False, repr=False)
class Route:
    """How one edge runs. Where it has no post it runs along the row of its hub."""

    form: Form
    west: bool = False
    row: int = -1
    start: Post | None = None
    end: Post | None = None

    @property
    def has_row(self) -> bool:
        """Whether some of it is level, which an upright or diagonal edge is not."""
        return self.row >= 0

    @property
    def carrier(self) -> Post | None:
        """The post on which the edge's symbols stand, if they do not lie on its row."""
        return (self.start or self.end) if self.form in ("upright", "hook") else None
