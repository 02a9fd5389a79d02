"""Wiring that the multirate banks share."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from blocks import FIR, Decimator, Interpolator
from blocks.model import Array
from flow import Graph, Signal, check_reconstruction
from graphs._common import flag, label, total
from graphs.design._multirate.fidelity import Fidelity

POOR_DB = -30.0
"""A round trip with a larger error draws a warning."""

MAGNIFIED = "the synthesis inverts the analysis, but it is so ill-conditioned that rounding is magnified"

_MOST_VALUES = 1 << 25


def measured(round_trip: Graph, floor: float = 0.0) -> Fidelity:
    """What `check_reconstruction` finds. A gain no larger than `floor` counts as silence."""
    report = check_reconstruction(round_trip)
    gain = complex(report.gain) if abs(report.gain) > floor else 0j
    return Fidelity.of(report.delay, gain, report.error_db, report.perfect)


def measured_filters(
    analysis: Sequence[Array], factors: Sequence[int], synthesis: Sequence[Array]
) -> Fidelity:
    """The same for the sum over k of h_k, ↓n_k, ↑n_k, f_k."""
    length = max(map(len, analysis)) + max(map(len, synthesis)) - 1
    if max(factors) * length > _MOST_VALUES:
        raise ValueError(
            f"a round trip of {length:,} taps at a factor of {max(factors):,} is too large to build "
            "filter by filter; use a bank with structure, such as channelizer, pqmf or wavelet_tree"
        )
    graph = Graph()
    graph.output("y", synthesize(analyze(graph.input("x"), analysis, factors), synthesis, factors))
    most = sum(np.linalg.norm(h) * np.linalg.norm(f) for h, f in zip(analysis, synthesis, strict=True))
    return measured(graph, 1e-15 * float(most))


def flagged(name: str, fit: Fidelity, reason: str, depth: int = 1) -> str:
    """The bank's note. A poor round trip also warns the factory's caller, `depth` calls further up."""
    if fit.error_db > POOR_DB:
        flag(f"the {name} bank", fit.note(reason), depth + 1)
    return fit.note(reason)


def analysis_graph(name: str, real: bool = False) -> tuple[Graph, Signal]:
    """An empty analysis graph and its input."""
    graph = Graph(f"{name} analysis")
    return graph, graph.input("x", real=real)


def synthesis_graph(name: str, width: int, hop: int) -> tuple[Graph, Signal]:
    """An empty synthesis graph and its vector input."""
    graph = Graph(f"{name} synthesis")
    return graph, graph.input("channels", width=width, rate=Fraction(1, hop))


def analyze(x: Signal, filters: Sequence[Array], factors: Sequence[int]) -> list[Signal]:
    """Fan out, filter with H_k(z), and decimate."""
    bands = [x >> FIR(taps, name=label("H", k)) for k, taps in enumerate(filters)]
    return [band >> Decimator(n) if n > 1 else band for band, n in zip(bands, factors, strict=True)]


def synthesize(bands: Sequence[Signal], filters: Sequence[Array], factors: Sequence[int]) -> Signal:
    """Insert zeros, filter with F_k(z), and add."""
    bands = [band >> Interpolator(n) if n > 1 else band for band, n in zip(bands, factors, strict=True)]
    return total([bands[k] >> FIR(taps, name=label("F", k)) for k, taps in enumerate(filters)])
