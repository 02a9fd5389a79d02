"""Wire, check, run, analyze and draw signal-flow graphs."""

import importlib
from types import ModuleType

from flow import _analysis, io, rewrite
from flow._analysis import *  # noqa: F403
from flow._errors import DelayFreeLoopError, GraphError, RateError
from flow._graph import Graph
from flow._run.stream import Stream
from flow._wire.signal import Feedback, Signal

__all__ = [
    "DelayFreeLoopError",
    "Feedback",
    "Graph",
    "GraphError",
    "RateError",
    "Signal",
    "Stream",
    "io",
    "rewrite",
]
__all__ += _analysis.__all__


def __getattr__(name: str) -> ModuleType:
    if name in ("distributed", "plot"):  # they need Dask and matplotlib
        return importlib.import_module(f"flow.{name}")
    raise AttributeError(f"module 'flow' has no attribute '{name}'")
