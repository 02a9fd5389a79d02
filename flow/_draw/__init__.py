"""Diagrams as a textbook draws them.

A diagram becomes a figure of symbols and lines (`build`), is opened into lanes (`lanes`), has its
chains stood upright (`ladders`) and its like branches left out (`elide`). `layout` puts it on a
grid and wires it, and Graphviz only inks the result (`dot`, `render`).
"""

from flow._draw.pictures import draw, draw_schedule, notebook_svg, svg, to_dot

__all__ = ["draw", "draw_schedule", "notebook_svg", "svg", "to_dot"]
