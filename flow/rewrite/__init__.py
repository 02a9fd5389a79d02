"""Rewrites: each takes a graph or block and returns a new graph, whose `steps` say what was done."""

from flow.rewrite._coefficients import round_coefficients
from flow.rewrite._expand import expand
from flow.rewrite._fixed.convert import fixed_point
from flow.rewrite._limit_cycles import LimitCycles, limit_cycles
from flow.rewrite._noble import noble
from flow.rewrite._polyphase import polyphase
from flow.rewrite._quantize import quantize
from flow.rewrite._solve import solve_loops
from flow.rewrite._transpose import transpose

__all__ = [
    "LimitCycles",
    "expand",
    "fixed_point",
    "limit_cycles",
    "noble",
    "polyphase",
    "quantize",
    "round_coefficients",
    "solve_loops",
    "transpose",
]
