"""From a compiled schedule to a figure."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

from flow._draw.build import relative
from flow._draw.figure import Figure, Line, Symbol

_MOST_NAMES = 3


def schedule_figure(schedule: Any) -> Figure:
    """One box per step, numbered in running order, with its kernel and the blocks it stands for."""
    lines: dict[str, Line] = defaultdict(Line)
    symbols = [Symbol("input", name, [], [lines[wire]], "input") for name, wire in schedule.inputs.items()]
    rates = dict.fromkeys(schedule.inputs.values(), 1)
    wanted = {wire for step in schedule.steps for wire in step.reads if wire not in step.writes}
    wanted.update(schedule.outputs.values())
    for number, step in enumerate(schedule.steps, 1):
        names = list(step.blocks)
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES - 1 :] = [f"and {len(names) - _MOST_NAMES + 1:,} more"]
        # A step's own past, and whatever no other step reads, stays inside its box.
        reads = [wire for wire in dict.fromkeys(step.reads) if wire not in step.writes]
        writes = [wire for wire in dict.fromkeys(step.writes) if wire in wanted]
        box = Symbol("box", f"{number}. {step.kernel}", [lines[w] for w in reads], [lines[w] for w in writes])
        box.family, box.caption = step.kernel.partition(" ")[0], "\n".join(names)
        box.tip = f"{step.kernel} at rate {step.rate}\n{', '.join(step.blocks):.2000}"
        if any(rates.get(wire) != step.rate for wire in reads):
            for line in box.outputs:
                line.rate = relative(step.rate)
        rates.update(dict.fromkeys(writes, step.rate))
        symbols.append(box)
    symbols += [
        Symbol("output", name, [lines[wire]], [], "output") for name, wire in schedule.outputs.items()
    ]
    symbols += [Symbol("input", wire, [], [line]) for wire, line in lines.items() if wire not in rates]
    return Figure("schedule", symbols)
