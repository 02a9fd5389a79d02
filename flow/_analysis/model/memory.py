"""Guards against analyses that do not fit in memory.

Each refuses at once what no ordinary machine could hold. A smaller request may still be too much for the
machine at hand, or for a limit that was set on the process.
"""

from __future__ import annotations

import gc
from typing import Any

from flow._analysis.model.view import View, end_to_end
from flow._errors import within_memory

MOST_VALUES = 1 << 27
"""The numbers that the result of an analysis may hold."""


def _heaviest(*arguments: Any, **options: Any) -> list[str]:
    """The blocks to blame in the graph that an analysis was given."""
    gc.collect()  # the failed analysis's nodes and wires refer to each other
    try:
        subject = arguments[0] if arguments else options.get("graph", options.get("a"))
        return View(end_to_end(subject)).heaviest
    except (MemoryError, TypeError, ValueError):  # too large even to look at, or an array and no graph
        return []


blaming_size = within_memory("for this analysis", "analyze the graph in parts", _heaviest)
"""The decorator of every public analysis."""


def require_room(view: View, values: float, cure: str) -> None:
    """Refuse a result that would hold too many values."""
    if values > MOST_VALUES:
        raise view.too_large(f"the result would hold {values:,.0f} values", cure)
