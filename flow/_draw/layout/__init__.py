"""Lay a figure out with level and upright wires, as a textbook does.

The stages, each in the module of that name, are:

1. `skeleton` reduces the figure to *hubs*, where wires fork or merge, and the *edges* between them.
2. `reading` says which edges are feedback, which are delay lines, which are like branches, and which
   join the main path from the `sides`.
3. `plan` gives each edge a form. The best is a *rail*, which runs straight on along the row of its hubs.
   Other edges need a *post*, which is an upright wire, or a *cross* of two diagonals.
4. `draft`, `stacking` and `clearance` put the rows in order from top to bottom, and what stands on them in
   order from left to right.
5. `place` turns those orders into coordinates, with like things in line (`alignment`).
6. `routing` draws the symbols and the wires.

`search` begins from a few `starts`, repeats stages 3 to 5 with other forms for whole sets of like edges,
and keeps the drawing of least `cost`. A *bus* is a set of hubs that a reader sees as one thing, such as the
taps of a delay line. An edge runs *west* if its signal goes from right to left.
"""

from flow._draw.layout.routing import add_wiring
from flow._draw.layout.search import arrange

__all__ = ["add_wiring", "arrange"]
