"""`Bank`: an analysis graph, its synthesis graph, and what their round trip does."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blocks import Block
from flow import Graph, GraphError


@dataclass(frozen=True, eq=False, repr=False)
class Bank:
    """A filter bank.

    Attributes
    ----------
    analysis : Graph
        Signal in, channels out: one vector output if they share a rate, else one output each.
    synthesis : Graph or None
        Channels in, signal out.
    delay, gain : int, float or None
        The round trip gives gain · x[n − delay]. None where it is no delay at all, or absent.
    centers : array or None
        Center frequency of each channel in output order, in cycles per sample or the units of `fs`.
    exact : bool
        Whether the round trip is perfect to rounding.
    note : str
        Why it is not exact, or why there is no synthesis; otherwise empty.
    """

    analysis: Graph
    synthesis: Graph | None = None
    delay: int | None = None
    gain: float | None = None
    centers: NDArray[np.float64] | None = None
    exact: bool = field(default=False, kw_only=True)
    note: str = field(default="", kw_only=True)

    def __repr__(self) -> str:
        facts = (
            [] if self.centers is None else [f"{len(self.centers)} channel" + "s" * (len(self.centers) != 1)]
        )
        if self.delay is not None and self.gain is not None:
            facts += [f"delay {self.delay}", f"gain {self.gain:.7g}"]
        verdict = "no synthesis" if self.synthesis is None else "exact" if self.exact else "not exact"
        name = f" '{self.analysis.name.removesuffix(' analysis')}'" if self.analysis.name else ""
        note = f" ({self.note})" if self.note else ""
        return f"<{type(self).__name__}{name}: {', '.join([*facts, verdict])}{note}>"

    @cached_property
    def round_trip(self) -> Graph:
        """Analysis followed by synthesis."""
        return self.through()

    def through(self, *stages: Block | Graph) -> Graph:
        """The round trip with `stages` in series between analysis and synthesis.

        A stage with one input and one output is applied to each output of the analysis, apart
        from side streams: the outputs that have the name of one of the analysis's inputs.
        """
        if self.synthesis is None:
            why = self.note or "graphs.derive_synthesis can look for one"
            raise GraphError(f"{self.analysis!r} has no synthesis: {why}")
        graph = Graph(self.analysis.name and f"{self.analysis.name.removesuffix(' analysis')} round trip")
        inputs = [graph._sheet.input(*port) for port in self.analysis._diagram.inputs.values()]
        signals = dict(zip(self.analysis.outputs, _several(inputs >> self.analysis), strict=True))
        names = [name for name in signals if name not in self.analysis.inputs[1:]]
        for stage in stages:
            ports = Graph.of(stage)
            if len(ports.inputs) == len(ports.outputs) == 1:
                signals.update({name: signals[name] >> stage for name in names})
            elif len(ports.inputs) == len(ports.outputs) == len(names):
                signals.update(zip(names, [signals[name] for name in names] >> stage, strict=True))
            else:
                raise GraphError(f"{stage!r} must have one input and one output, or {len(names)} of each")
        for name, signal in zip(
            self.synthesis.outputs, _several([*signals.values()] >> self.synthesis), strict=True
        ):
            graph.output(name, signal)
        return graph


def _several(signals: Any) -> tuple[Any, ...]:
    return signals if isinstance(signals, tuple) else (signals,)
