"""From a compiled schedule to a figure."""

from __future__ import annotations

import textwrap
from collections import defaultdict
from typing import Any

from flow._draw.build import relative, shown_name
from flow._draw.figure import Figure, Line, Symbol

_MOST_NAMES = 3
_LINE = 20


def schedule_figure(schedule: Any) -> Figure:
    """One box per step, numbered in running order, with its kernel and the blocks it stands for."""
    lines: dict[str, Line] = defaultdict(Line)
    symbols = [Symbol("input", name, [], [lines[wire]], "input") for name, wire in schedule.inputs.items()]
    rates = dict.fromkeys(schedule.inputs.values(), 1)
    needs = [[wire for wire in step.reads if wire not in step.writes] for step in schedule.steps]
    wanted: dict[str, int] = {}  # the first step to read each wire
    for number, wires in enumerate([*needs, schedule.outputs.values()]):
        wanted.update({wire: number for wire in wires if wire not in wanted})
    written: dict[str, tuple[int, int]] = {}
    for number, step in enumerate(schedule.steps, 1):
        names = [name.rpartition("/")[2] if len(name) > _LINE else shown_name(name) for name in step.blocks]
        if len(names) > _MOST_NAMES:
            names[_MOST_NAMES - 1 :] = [f"and {len(names) - _MOST_NAMES + 1:,} more"]
        # A step's own past, and whatever no other step reads, stays inside its box.
        reads = [wire for wire in dict.fromkeys(step.reads) if wire not in step.writes]
        writes = [wire for wire in dict.fromkeys(step.writes) if wire in wanted]
        # Wires between near steps go above those between far ones, so that they nest and do not cross.
        reads.sort(key=lambda wire: (-written.get(wire, (0, 0))[0], written.get(wire, (0, 0))[1]))
        writes.sort(key=wanted.__getitem__)
        written.update({wire: (number, port) for port, wire in enumerate(writes)})
        title = textwrap.fill(f"{number}. {step.kernel}", _LINE, break_long_words=False)
        box = Symbol("box", title, [lines[w] for w in reads], [lines[w] for w in writes])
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
