"""Diagrams as a textbook draws them.

A diagram becomes a figure of symbols and lines (`build`, `order`), is opened into lanes (`lanes`), and
has its like branches left out (`ladders`, `elide`, `stages`). A graph that occurs several times is laid out
once (`copies`, `inset`). `layout` turns the figure into a scene with everything in place, which Graphviz only
renders (`pinned`, `render`), or which is written as `svg` or `tikz`. `dot` gives the figure to Graphviz to
lay out instead.
"""

from flow._draw.pictures import Picture, draw, draw_schedule, to_graphviz

__all__ = ["Picture", "draw", "draw_schedule", "to_graphviz"]
