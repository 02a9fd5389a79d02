"""Change the coefficients of a running graph without compiling it again."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from blocks import Block
from blocks.model import Array
from flow._check.flatten import Flat, flatten
from flow._errors import GraphError
from flow._ir.net import Node
from flow._passes.optimize import Options
from flow._passes.tunable import Dial, dial_for
from flow._run.engine import Engine
from flow._run.state import State
from flow._schedule.patch import Patcher
from flow._schedule.program import build_program
from flow._wire.diagram import Diagram
from flow._wire.edit import replaced_at, retuned
from flow._wire.names import BlockNames

_MOVING = " (ramp)"


class Tuning:
    """Compiles a checked graph into an `engine`, and keeps that in step with the `diagram`."""

    def __init__(self, flat: Flat, tunable: Sequence[str], channels: int, options: Options) -> None:
        self.flat, self._diagram, self._compiled_for = flat, flat.diagram, channels
        self._changes: dict[tuple[str, str], Array] = {}  # not yet in the diagram, oldest first
        self.names = BlockNames(flat.diagram)
        self._patcher: Patcher | None = None
        self._dials = {node: dial for node, dial in dials_for(flat, tunable, as_signals=True).items() if dial}
        self._options = options._replace(
            tuned={node.name: dial.equations for node, dial in self._dials.items()}
        )
        self.engine = Engine(build_program(flat, channels, self._options), channels, options.workers)

    def _nodes(self, name: str, keys: Iterable[str] = ()) -> list[Node[Block]]:
        return [self.flat.node_at[at] for at in self.names.holders(name, set(keys))]

    def _dials_of(self, name: str, keys: Iterable[str]) -> list[tuple[Dial, int]]:
        """With the ticks between the samples of each; none unless all blocks of that name have one."""
        nodes, spacing = self._nodes(name, keys), self.engine.program.spacing
        rates: list[Fraction] = [node.outputs[0].rate for node in nodes]
        dials = [
            (self._dials[n], spacing.get(r, 1)) for n, r in zip(nodes, rates, strict=True) if n in self._dials
        ]
        return dials if len(dials) == len(nodes) else []

    @property
    def diagram(self) -> Diagram:
        # Only what was applied is forgotten, since another thread may retune meanwhile.
        for name, key in list(self._changes):
            if (values := self._changes.pop((name, key), None)) is not None:
                self._diagram = self.with_changes(self._diagram, name, {key: values})
        return self._diagram

    def with_changes(self, diagram: Diagram, name: str, changes: Mapping[str, Any]) -> Diagram:
        blocks = flatten(diagram).node_at
        places = self.names.holders(name, set(changes))
        return replaced_at(diagram, {at: retuned(blocks[at].item, name, changes) for at in places})

    def _note(self, name: str, keys: Mapping[str, Any], values: Mapping[str, Array]) -> None:
        for key in keys:
            self._changes.pop((name, key), None)
            self._changes[name, key] = values[key]

    def turn(self, name: str, changes: Mapping[str, Any], ramp: int) -> bool:
        """Retune a tunable block. False, with nothing changed, for any other or too deep a change."""
        plans = []
        for dial, spacing in self._dials_of(name, changes):
            values = dial.accept(changes) if ramp == 1 or dial.ramps else None
            if values is None or (setting := dial.setting(values)) is None:
                return False
            plans.append((dial, spacing, values, setting))
        ticks = self.engine.ticks
        for dial, spacing, values, setting in plans:
            dial.turn(setting, ramp, -(-ticks // spacing))
            dial.values = values
            self._note(name, changes, values)
        return bool(plans)

    def patch(self, name: str, changes: Mapping[str, Any]) -> bool:
        """Retune any other block by compiling just its steps. False, with nothing changed, if it cannot."""
        nodes = self._nodes(name, changes)
        if not nodes or self.engine.stand_in or any(node in self._dials for node in nodes):
            return False
        blocks = {node: retuned(node.item, name, changes) for node in nodes}
        resized = any(
            np.shape(getattr(new, key)) != np.shape(getattr(node.item, key))
            for node, new in blocks.items()
            for key in changes
        )
        self._patcher = self._patcher or Patcher(
            self.flat, self.engine.program, self._compiled_for, self._options
        )
        if resized or (kernels := self._patcher.kernels(blocks)) is None:
            return False
        self.engine.swap(kernels)
        for node, block in blocks.items():
            node.item = block
        self._note(name, changes, block.coefficients())
        return True

    def state(self) -> State:
        found = {dial.name + _MOVING: dial.state() for dial in self._dials.values()}
        return self.engine.state() | {
            name: state.reshape(1, 1, -1) for name, state in found.items() if state.any()
        }

    def stand(self, ticks: int, state: Mapping[str, Array], retuned: str | None = None) -> None:
        """Stand at `ticks` with this state, which is from before the block of that name was `retuned`."""
        fresh = (
            {node.name for node in map(self.flat.node_at.__getitem__, self.names.blocks(retuned))}
            if retuned
            else set()
        )
        for dial in self._dials.values():
            rest = np.zeros_like(dial.state())
            given = rest if dial.name in fresh else state.get(dial.name + _MOVING, rest).ravel()
            if given.shape != rest.shape or not np.isfinite(given).all():
                raise ValueError(f"the checkpoint's ramp does not fit block '{dial.name}'")
            dial.resume(given)
        self.engine.stand(ticks, state, retuned is not None)


def dials_for(flat: Flat, tunable: Sequence[str], as_signals: bool = False) -> dict[Node[Block], Dial | None]:
    """The blocks that some names stand for, with None for any that has no tunable form."""
    names = BlockNames(flat.diagram)
    chosen = dict.fromkeys(node for name in tunable for node in _inside(flat, names, name))
    tunable_nodes = set(chosen)
    return {
        node: dial_for(node.name, node.item, node.reads, _closes_loop(node, tunable_nodes), as_signals)
        for node in chosen
    }


def _inside(flat: Flat, names: BlockNames, name: str) -> list[Node[Block]]:
    """The blocks with coefficients that a name stands for, which may be that of a nested graph."""
    found = [flat.node_at[address] for address in names.blocks(name)]
    if not (found := [node for node in found if node.item.coefficients()]):
        raise GraphError(f"'{name}' has no coefficients, so it cannot be tunable", [name])
    return found


def _closes_loop(start: Node[Block], tunable: set[Node[Block]]) -> bool:
    """Whether a block has a delay that a loop relies on, even if other tunable blocks lose theirs."""
    block = start.item
    if all(block.feedthrough(k, j) for k in range(block.inputs) for j in range(block.outputs)):
        return False
    seen, todo = set(start.outputs), list(start.outputs)
    while todo:
        wire = todo.pop()
        for node in wire.readers:
            ports = [k for k, other in enumerate(node.inputs) if other is wire]
            for j, output in enumerate(node.outputs):
                if output not in seen and (
                    node in tunable or any(node.item.feedthrough(k, j) for k in ports)
                ):
                    seen.add(output)
                    todo.append(output)
    return not seen.isdisjoint(start.inputs)
