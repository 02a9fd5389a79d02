"""The delay that a header states."""

from __future__ import annotations

from fractions import Fraction

from blocks.model import Op
from flow._backend.c.text import quoted
from flow._ir.net import Net
from flow._ir.sums import as_map
from flow._measure.latency import Timing

_MOST_NODES = 5000  # in a larger graph, measuring the delay would take longer than writing the code
_MOST_PRODUCTS = 1 << 22  # likewise, in one period of all its linear maps
_NEARLY_ALL = 0.9  # of the energy
_UNKNOWN = "that of the blocks as drawn, for which no single figure was found"


def delay_of(net: Net[Op]) -> tuple[str, int | None]:
    """Return the delay in words, and as a number if the one output is nearly a late copy of the input."""
    products = sum(op.size(node.reads, node.writes) for node in net.nodes if (op := as_map(node)))
    if len(net.nodes) > _MOST_NODES or products > _MOST_PRODUCTS:
        return _UNKNOWN, None
    timing, rate = Timing(net, lane=0), next(iter(net.inputs.values())).rate
    figures = []
    for output in net.outputs:
        spread, latency = timing.spread(output), timing.latency_if_any(output)
        if spread is None or not spread.ends or timing.doubt(output):
            return _UNKNOWN, None
        peak = Fraction(spread.peak * rate)
        is_copy = spread.share > _NEARLY_ALL and peak.denominator == 1 and latency in (None, spread.peak)
        if is_copy and len(net.outputs) == 1:
            return f"{peak} input samples", int(peak)
        center = float((spread.center if latency is None else latency) * rate)
        figures.append(f"{round(center, 1) + 0:.10g} input samples")
    if len(set(figures)) > 1:
        figures = [f"{figure} at {quoted(name)}" for figure, name in zip(figures, net.outputs, strict=True)]
    return f"about {', '.join(dict.fromkeys(figures))}, to the center of the impulse response's energy", None
