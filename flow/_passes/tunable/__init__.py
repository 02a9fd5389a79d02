"""The coefficients of a tunable block, in memory that its kernels read as they run."""

from __future__ import annotations

from collections.abc import Sequence

from blocks import Block, LosslessResonator, Resonator
from blocks.model import Carrier, Formula, Function, Linear, Shape, WeightedSum
from flow._passes.tunable.base import Dial
from flow._passes.tunable.constants import Parameters, formula_dial, resonator_dial
from flow._passes.tunable.phases import Phases
from flow._passes.tunable.weights import Weights, scrambled

__all__ = ["Dial", "Weights", "dial_for", "scrambled"]


def dial_for(
    name: str, block: Block, reads: Sequence[Shape], closes_loop: bool, as_signals: bool
) -> Dial | None:
    """None for a kind of block that has no tunable form.

    `closes_loop` says that it must keep its delay, and `as_signals` lets coefficients become wires.
    """
    if as_signals and (type(block) is Resonator or (type(block) is LosslessResonator and not closes_loop)):
        return resonator_dial(name, block, reads)
    equations = block.equations(reads)
    if all(isinstance(op, WeightedSum | Linear) and len(writes) == 1 for op, _, writes, _ in equations):
        return Weights(name, block, reads, closes_loop)
    (op, *_), *others = equations
    if not others and isinstance(op, Carrier) and block.coefficients().keys() == {"frequency", "phase"}:
        return Phases(name, block, reads)
    if not others and isinstance(op, Function) and op.parameters is block.coefficients().get("params"):
        return Parameters(name, block, reads)
    if as_signals and not others and isinstance(op, Formula):
        values = block.coefficients().values()
        if list(map(id, op.parameters[: len(values)])) == list(map(id, values)):
            return formula_dial(name, block, reads, equations[0])
    return None
