"""The schedule as the user sees it."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from blocks.model import printable
from flow._backend.native.emit.target import target
from flow._schedule.program import Program

_MOST_LISTED = 200  # steps, when a schedule is printed


class Step(NamedTuple):
    """One kernel call per tile: what it does, the blocks fused into it, and its wires."""

    kernel: str
    blocks: tuple[str, ...]
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    rate: Fraction


@dataclass(frozen=True, repr=False)
class Schedule:
    """What a stream runs for each tile of `tile` input samples. Printing it lists the steps.

    Attributes
    ----------
    steps : tuple
        Each has its `kernel`, its `rate`, the `blocks` in it, and the wires that it `reads` and `writes`.
    inputs, outputs : dict
        The name of the wire at each port.
    tile : int
    cpu, vector_bits : str, int
        The processor that the code is compiled for, and the size of its vector registers.
    """

    steps: tuple[Step, ...]
    inputs: dict[str, str]
    outputs: dict[str, str]
    tile: int
    cpu: str
    vector_bits: int

    def __len__(self) -> int:
        return len(self.steps)

    def draw(self, path: str | os.PathLike[str] | None = None, **options: Any) -> Any:
        """Draw the steps and their wires. `path` and the `options` width and theme are as in `Graph.draw`."""
        from flow._draw import draw_schedule

        return draw_schedule(self, path, **options)

    def _repr_mimebundle_(self, **_: object) -> Any:
        return self.draw()._repr_mimebundle_()

    def _repr_svg_(self) -> str:
        return str(self.draw()._repr_svg_())

    @printable
    def __repr__(self) -> str:
        lines = [f"{len(self)} {'step' if len(self) == 1 else 'steps'} per tile of {self.tile} input samples"]
        for number, step in enumerate(self.steps[:_MOST_LISTED], 1):
            lines.append(
                f"{number:3}. {step.kernel}, at rate {step.rate}: {_some(step.reads)} -> {_some(step.writes)}"
            )
            if len(step.blocks) > 1:
                lines.append(f"     fuses {len(step.blocks)} blocks: {_some(step.blocks, 8)}")
        if len(self) > _MOST_LISTED:
            lines.append("     ...")
        return "\n".join(lines)


def _some(names: tuple[str, ...], most: int = 4) -> str:
    return ", ".join(names if len(names) <= most else (*names[: most - 1], "...", names[-1]))


def describe(program: Program, tile: int) -> Schedule:
    net, steps = program.net, []
    for node, kernel in program.kernels.items():
        reads = [wire for wire in node.inputs if wire.source is not node]
        writes = [w for w in node.outputs if w.exported or any(reader is not node for reader in w.readers)]
        taken, given = (tuple(dict.fromkeys(wire.name for wire in wires)) for wires in (reads, writes))
        steps.append(Step(kernel.about, node.origins(), taken, given, node.outputs[-1].rate))
    inputs, outputs = ({name: wire.name for name, wire in side.items()} for side in (net.inputs, net.outputs))
    first = next(iter(net.inputs.values()))
    samples = math.ceil(Fraction(tile, program.spacing[first.rate]))
    return Schedule(tuple(steps), inputs, outputs, samples, target().name, 8 * target().vector_bytes)
