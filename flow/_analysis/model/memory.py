"""The last guard against requests that do not fit in memory.

Each analysis refuses at once what no ordinary machine could hold. A smaller request may still be too much
for the machine at hand, or for a limit that was set on the process.
"""

from __future__ import annotations

import functools
import gc
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from flow._analysis.model.view import View, end_to_end
from flow._errors import GraphError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

MOST_VALUES = 1 << 27
"""The numbers that the result of an analysis may hold."""

_CURE = "analyze it in parts, or on a machine with more memory"


def within_memory(analysis: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make an analysis raise a `GraphError`, which names the blocks to blame, if memory runs out."""

    @functools.wraps(analysis)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return analysis(*args, **kwargs)
        except MemoryError:
            pass  # leaving this clause frees what the analysis held
        gc.collect()  # a net's nodes and wires refer to each other
        subject = args[0] if args else kwargs.get("graph", kwargs.get("a"))
        raise _refusal(subject, f"there is not enough memory for {analysis.__name__}")

    return guarded


def _refusal(subject: Any, reason: str) -> GraphError:
    try:
        return View(end_to_end(subject)).too_large(reason, _CURE)
    except (MemoryError, TypeError, ValueError):  # too large even to look at, or an array and no graph
        return GraphError(f"{reason} of {subject!r}; {_CURE}")


def require_room(view: View, values: float, cure: str) -> None:
    """Refuse a result that would hold too many values."""
    if values > MOST_VALUES:
        raise view.too_large(f"the result would hold {values:,.0f} values", cure)
