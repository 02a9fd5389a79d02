"""Order statistics: a minimum, a maximum or a median of each run of lanes."""

from __future__ import annotations

from blocks.model import OrderStatistic
from flow._backend.c import text
from flow._backend.c.module import Kernel, Module
from flow._backend.c.text import REALS, Lines, braced, cast, counted
from flow._ir.net import Node


def order_kernel(module: Module, node: Node[OrderStatistic]) -> Kernel:
    op, (x,), (y,) = node.item, node.inputs, node.outputs
    kind, runs = module.kind(x), x.shape.lanes // op.size
    sample = module.at(x, text.stepping(runs, "k", op.size), (1, "i"))

    def written(place: int, value: str) -> str:
        value = cast(value, kind, module.kind(y))
        target = module.at(y, text.stepping(runs, "k", len(op.ranks)), place)
        return f"{target} = spoiled ? NAN : {value};" if kind in REALS else f"{target} = {value};"

    body = ["int spoiled = 0;"] if kind in REALS else []
    noting = [f"spoiled |= isnan({sample}) != 0;"] if kind in REALS else []
    if op.extreme:
        beats = "<" if op.extreme == "minimum" else ">"
        body.append(f"{kind} best = {module.at(x, text.stepping(runs, 'k', op.size))};")
        body += counted("i", op.size, [f"best = {sample} {beats} best ? {sample} : best;", *noting])
        body.append(written(0, "best"))
    else:
        body += module.temporaries(kind, {"run": op.size})
        body += counted("i", op.size, [f"run[i] = {sample};", *noting])
        for place, rank in enumerate(op.ranks):
            body += [*_selection(kind, op.size, rank), written(place, f"run[{rank}]")]
    return Kernel(f"a {op.extreme or 'selection by rank'}", y.rate, text.for_each("k", runs, body))


def _selection(kind: str, size: int, rank: int) -> Lines:
    """Lines that partition `run` until the place `rank` holds the value of that rank (Hoare's FIND)."""
    swap = [f"const {kind} moved = run[up];", "run[up++] = run[down];", "run[down--] = moved;"]
    meeting = [
        *braced("while (run[up] < pivot)", ["up++;"]),
        *braced("while (pivot < run[down])", ["down--;"]),
        *braced("if (up <= down)", swap),
    ]
    return braced(
        f"for (int low = 0, high = {size - 1}; low < high;)",
        [
            f"const {kind} pivot = run[{rank}];",
            "int up = low, down = high;",
            *braced("while (up <= down)", meeting),
            f"low = down < {rank} ? up : low;",
            f"high = {rank} < up ? down : high;",
        ],
    )
