"""Change the coefficients of a running graph without compiling it again."""

from __future__ import annotations

import threading
from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from blocks import Block
from blocks.model import Array
from flow._check.flatten import Flat
from flow._errors import GraphError, warn
from flow._integers import ceil_div
from flow._ir.net import Node
from flow._passes.optimize import Options
from flow._passes.tunable import tunable_blocks, why_not_tunable
from flow._run.engine import Engine
from flow._run.state import State
from flow._run.tuned_block import TunedBlock
from flow._schedule.patch import Patcher
from flow._schedule.program import build_program
from flow._wire.diagram import Diagram
from flow._wire.edit import replaced_at, retuned
from flow._wire.names import Address, BlockNames

_RAMP = " (ramp)"  # follows a block's name, in the state that a checkpoint holds


class _Use(NamedTuple):
    """One of the blocks that a retune is meant for."""

    address: Address
    node: Node[Block]
    tuned: TunedBlock | None  # None if it is not tunable
    spacing: int  # ticks from one of its output samples to the next


class Tuning:
    """Compiles a checked graph into an `engine`, and keeps that in step with the `diagram`."""

    def __init__(self, flat: Flat, tunable: Sequence[str], channels: int, options: Options) -> None:
        self.flat, self._diagram, self._compiled_for = flat, flat.diagram, channels
        forms = {node: form for node, form in tunable_blocks(flat, tunable).items() if form}
        self._tuned = {node: TunedBlock(node.name, form) for node, form in forms.items()}
        self._options = options._replace(tuned={node.name: form.equations for node, form in forms.items()})
        self.engine = Engine(build_program(flat, channels, self._options), channels, options.workers)
        self._uses: dict[tuple[str, ...], list[_Use]] = {}  # by a name and some of its coefficients
        self._changed: dict[Address, _Use] = {}  # since the diagram was brought up to date
        self._called_ramp: dict[str, bool] = {}  # whether each name has a coefficient that is called "ramp"
        self._updating = threading.Lock()

    @cached_property
    def _names(self) -> BlockNames:
        return BlockNames(self.flat.diagram)

    @cached_property
    def _patcher(self) -> Patcher:
        return Patcher(self.flat, self.engine.program, self._compiled_for, self._options)

    def _meant(self, name: str, keys: Mapping[str, Any]) -> list[_Use]:
        """Return the blocks that a retune of these coefficients is meant for."""
        uses = self._uses.get((name, *keys))
        if uses is None:
            uses = []
            for address in self._names.holders(name, set(keys)):
                node = self.flat.node_at[address]
                spacing = self.engine.program.spacing.get(node.outputs[0].rate, 1)
                uses.append(_Use(address, node, self._tuned.get(node), spacing))
            self._uses[(name, *keys)] = uses
        return uses

    @property
    def diagram(self) -> Diagram:
        """The graph with the coefficients that it has now."""
        with self._updating:
            # Each is forgotten before it is read, so a retune from another thread is never lost.
            changed = [self._changed.pop(address) for address in list(self._changed)]
            self._diagram = replaced_at(self._diagram, {use.address: _block_now(use) for use in changed})
            return self._diagram

    def diagram_after(self, name: str, changes: Mapping[str, Any]) -> Diagram:
        """Return the graph as this retune would leave it."""
        uses = self._meant(name, changes)
        return replaced_at(self.diagram, {u.address: retuned(_block_now(u), name, changes) for u in uses})

    def told_apart(self, name: str, ramp: Any, changes: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return the ramp and the changes that a retune means, where a coefficient may be called "ramp"."""
        known = self._called_ramp.get(name)
        if known is None:
            blocks = [self.flat.node_at[address].item for address in self._names.blocks(name)]
            known = self._called_ramp[name] = any("ramp" in block.coefficients() for block in blocks)
        if not known:
            return ramp, changes
        if "ramp_" in changes:
            return ramp, {"ramp" if key == "ramp_" else key: values for key, values in changes.items()}
        if not changes:
            return None, {"ramp": ramp}
        warn(f"ramp= is taken as the length of the ramp; to set the coefficient of '{name}', write ramp_=")
        return ramp, changes

    def move(self, name: str, changes: Mapping[str, Any], ramp: int) -> bool:
        """Retune a tunable block. Return False, with nothing changed, for any other or too deep a change."""
        plans = []
        for use in self._meant(name, changes):
            tuned = use.tuned
            if tuned is None or (ramp > 1 and not tuned.ramps) or (change := tuned.plan(changes)) is None:
                return False
            plans.append((use, tuned, change))
        ticks = self.engine.ticks
        for use, tuned, change in plans:
            tuned.move(change, ramp, ceil_div(ticks, use.spacing))
            self._changed[use.address] = use
        return bool(plans)

    def no_ramp(self, name: str, changes: Mapping[str, Any]) -> GraphError:
        """Return the error that says why `move` would not ramp a block that was named as tunable."""
        reason = "coefficients must keep their shape and type, equations their terms and a loop its delay"
        cure = "pad with zeros, or leave out ramp="
        for use in self._meant(name, changes):
            if use.tuned is None or not use.tuned.ramps:
                reason = "a function's parameters change at once" if use.tuned else why_not_tunable(use.node)
                cure = "leave out ramp="
        return GraphError(f"'{name}' cannot ramp to those values, since {reason}; {cure}", [name])

    def check_replaceable(self, new: Tuning, changed: Sequence[str]) -> None:
        """Refuse a graph whose wires differ from this one's now that the blocks at some paths `changed`."""
        if changed and new.engine.program.shapes != self.engine.program.shapes:
            raise GraphError(
                f"retuning '{changed[0]}' so would change a wire's width or type, or the number of sections; "
                "compile the graph anew",
                changed,
            )

    def patch(self, name: str, changes: Mapping[str, Any]) -> bool:
        """Retune any other block by compiling just its steps. Return False, with nothing changed, if not."""
        uses = self._meant(name, changes)
        if self.engine.stand_in or any(use.tuned for use in uses):
            return False
        blocks = {use.node: retuned(use.node.item, name, changes) for use in uses}
        for node, block in blocks.items():
            old, new = node.item.coefficients(), block.coefficients()
            if any(key not in new or new[key].shape != old[key].shape for key in changes):
                return False
        kernels = self._patcher.kernels(blocks)
        if kernels is None:
            return False
        self.engine.swap(kernels)
        for use in uses:
            use.node.item = blocks[use.node]
            self._changed[use.address] = use
        return True

    def state(self) -> State:
        """Return the engine's state, and that of the ramps."""
        ramps = {tuned.name + _RAMP: tuned.state() for tuned in self._tuned.values()}
        moving = {name: state.reshape(1, 1, -1) for name, state in ramps.items() if state.any()}
        return self.engine.state() | moving

    def stand(self, ticks: int, state: Mapping[str, Array], changed: Container[str] = ()) -> None:
        """Stand at `ticks` with this state, which is from before the blocks at some paths were `changed`."""
        for tuned in self._tuned.values():
            tuned.resume(None if tuned.name in changed else state.get(tuned.name + _RAMP))
        self.engine.stand(ticks, state, bool(changed))

    def take_angles(self, other: Tuning) -> None:
        """Turn the carriers as far as retunes have turned those of a stream with the same tunable blocks."""
        for mine, theirs in zip(self._tuned.values(), other._tuned.values(), strict=True):
            for control, source in zip(mine.carriers, theirs.carriers, strict=True):
                control.take_angles(source)

    def paths(self, name: str, changes: Mapping[str, Any]) -> list[str]:
        """Return the path of each block that this retune is meant for."""
        return [use.node.name for use in self._meant(name, changes)]


def _block_now(use: _Use) -> Block:
    return use.tuned.block() if use.tuned else use.node.item
