"""A graph as a list of steps, for inputs of which some are complex."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from blocks.model import Op, Rounding
from flow._backend.torch.coefficients import Ledger, Trainable, lower_traced
from flow._backend.torch.formulas import OF_RULES
from flow._backend.torch.kernels import step_for
from flow._backend.torch.loops import (
    Stretches,
    block_linear_loops,
    period_of,
    separate_initial_values,
    split_long_inputs,
    stretches,
)
from flow._backend.torch.maps import fuse_maps, keep_delays, make_maps
from flow._backend.torch.recursion import Recursion
from flow._backend.torch.run import (
    Builder,
    Memory,
    Numbers,
    Run,
    Step,
    ceiling,
    cut,
    exporting,
    joined,
    remember,
)
from flow._check.flatten import Flat
from flow._errors import quoted
from flow._ir.cycles import LONG
from flow._ir.net import Net, Node, histories, is_loop
from flow._ir.queries import in_loops

_EXACT_BITS = 54  # of a word in a double, sign included
_MOST_LAYOUTS = 2**24 - 3  # a prime, so that every input counts, and exact in single precision


class _Wide:
    """Runs a step in double precision."""

    def __init__(self, step: Step) -> None:
        self.step = step

    def __call__(self, run: Run) -> None:
        dtype, run.dtype = run.dtype, torch.float64
        self.step(run)
        run.dtype = dtype


class _Loop:
    """Goes round a feedback loop one stretch at a time, in double precision."""

    def __init__(self, plan: Stretches, steps: list[Step], memories: list[Memory], builder: Builder) -> None:
        self.steps, self.passes = steps, plan.passes
        self.ticks = int(plan.duration * builder.ticks_per_unit)
        members = set(plan.nodes)
        written = dict.fromkeys(y for node in plan.nodes for y in node.outputs)
        read = dict.fromkeys(x for node in plan.nodes for x in node.inputs)
        self.inputs = [builder.port(x) for x in read if x not in written]
        self.outputs = [builder.port(y) for y in written if y.exported or not members.issuperset(y.readers)]
        order = {node: k for k, node in enumerate(plan.nodes)}
        self.fed_back = [
            builder.port(y)
            for node in plan.nodes
            for y in node.outputs
            if any(reader in order and order[reader] <= order[node] for reader in y.readers)
        ]
        self.histories = memories
        self.states = [step.memory.slot for step in steps if isinstance(step, Recursion)]

    def __call__(self, run: Run) -> None:
        # One split serves all stretches. A slice for each would give each a gradient as long as the signal.
        inputs = [run.now[x.slot].split(self.ticks // x.spacing, 1) for x in self.inputs]
        outputs: list[list[Tensor]] = [[] for _ in self.outputs]
        past = run.past
        for number in range(ceiling(int(run.ticks), self.ticks)):
            start = number * self.ticks
            part = run.part(start, min(self.ticks, int(run.ticks) - start), torch.float64)
            part.past = past
            for port, pieces in zip(self.inputs, inputs, strict=True):
                part.now[port.slot] = pieces[number]
            for port in self.fed_back:
                part.now[port.slot] = part.zeros(part.count(port), port.elements)
            for _ in range(min(self.passes, part.ticks)):
                for step in self.steps:
                    step(part)
            remember(part, self.histories)
            past = part.after or {}
            for port, found in zip(self.outputs, outputs, strict=True):
                found.append(part.now[port.slot])
        for port, found in zip(self.outputs, outputs, strict=True):
            run.now[port.slot] = joined(found, 1)
        if run.after is not None:
            inner = [memory.slot for memory in self.histories if memory.slot not in run.now]
            for slot in (*inner, *self.states):
                run.after[slot] = past[slot]


class _Evaluation(NamedTuple):
    """One step of the rule from coefficients to weights."""

    function: str
    arguments: list[Numbers]


class Program:
    """The steps of a graph, which hold no tensors, and the `constants` that they need.

    Attributes
    ----------
    period : int
        The ticks in which every step goes through whole periods.
    memories : list of Memory
        What a stream keeps from one call to the next, after its clock and its `layout`.
    layout : int
        A number above 0 that says which inputs are complex, since the memories depend on that.
    cautions : list of str
        What the user should be warned of.
    """

    def __init__(self, flat: Flat, trainables: Sequence[Trainable]) -> None:
        ledger = Ledger(trainables)
        separate_initial_values(flat)
        net = lower_traced(flat, trainables, ledger.tape)
        net.kept.clear()  # only a retune would read those samples
        self.cautions = _long_words(net)
        self.exact = any(isinstance(node.item, Rounding) for node in net.nodes)
        wide = _optimize(net, ledger)
        builder = Builder(net.wires(), ledger, self.exact)
        self.inputs = [builder.port(wire) for wire in net.inputs.values()]
        self.outputs = [builder.port(wire) for wire in net.outputs.values()]
        self.layout = 1 + sum(port.complex << k for k, port in enumerate(self.inputs)) % _MOST_LAYOUTS
        self.has_lanes = [wire.shape.width is not None for wire in net.outputs.values()]
        self.period = int(period_of(list(net.nodes), list(net.inputs.values())) * builder.ticks_per_unit)

        depths = {wire: depth * wire.shape.elements for wire, depth in histories(net.nodes).items() if depth}
        kept = {wire: Memory(builder.slot(wire), int(size)) for wire, size in depths.items()}
        self.memories = list(kept.values())
        self.steps: list[Step] = []
        self.finished: list[list[int]] = []  # for each step, the wires that no later one reads
        groups = net.components()
        for group in groups:
            if is_loop(group):
                plan = stretches(group)
                read = dict.fromkeys(x for node in group for x in node.inputs)
                steps = [self._step(node, builder) for node in plan.nodes]
                self.steps.append(_Loop(plan, steps, [kept[x] for x in read if x in kept], builder))
                self.cautions += [_slow(group)] if plan.is_slow else []
            else:
                step = self._step(group[0], builder)
                self.steps.append(_Wide(step) if group[0] in wide else step)
        last_use = {x: k for k, group in enumerate(groups) for node in group for x in node.inputs}
        self.finished = [[] for _ in groups]
        for wire, k in last_use.items():
            if not wire.exported:
                self.finished[k].append(builder.slot(wire))
        self.histories = {memory.slot: memory for memory in kept.values()}
        self._keep_rule(builder)
        self.constants = builder.constants

    def _step(self, node: Node[Op], builder: Builder) -> Step:
        step = step_for(node, builder)
        if isinstance(step, Recursion):
            self.memories.append(step.memory)
        return step

    def _keep_rule(self, builder: Builder) -> None:
        self.sizes = [len(slots) for slots in builder.learned]
        if self.sizes:
            rule = builder.ledger.tape.rule(np.concatenate(builder.learned))
            self.evaluations = [_Evaluation(f, list(map(builder.numbers, slots))) for f, slots in rule.steps]
            self.rule = [builder.numbers(array) for array in (rule.constants, rule.results, rule.signs)]

    @property
    def state_size(self) -> int:
        return 2 + sum(memory.size for memory in self.memories)

    def _learned(self, constants: Sequence[Tensor], coefficients: Sequence[Tensor]) -> Sequence[Tensor]:
        """Evaluate the rule as `Rule.evaluate` does, with its indices on the device."""
        if not self.sizes:
            return []
        fixed, results, signs = (constants[numbers.position] for numbers in self.rule)
        row = torch.cat([*coefficients, fixed])
        for function, arguments in self.evaluations:
            values = [row.index_select(0, constants[slots.position]) for slots in arguments]
            row = torch.cat([row, OF_RULES[function](*values).to(row.dtype)])
        return list((row.index_select(0, results) * signs).split(self.sizes))

    def run(
        self,
        constants: Sequence[Tensor],
        coefficients: Sequence[Tensor],
        inputs: Sequence[Tensor],
        ticks: int,
        state: Tensor | None,
    ) -> tuple[list[Tensor], Tensor | None]:
        """Return the outputs for so many `ticks` of the inputs, and the next state if there is a `state`."""
        batch, dtype, device = inputs[0].shape[0], inputs[0].dtype, inputs[0].device
        learned, working = self._learned(constants, coefficients), torch.float64 if self.exact else dtype
        run = Run(constants, learned, batch, working, device, 0, ticks, None, self.period, {}, {}, None, {})
        for port, x in zip(self.inputs, inputs, strict=True):
            run.now[port.slot] = cut(x, 0, run.count(port))
        if state is not None:
            sizes = [1, 1, *(memory.size for memory in self.memories), state.shape[1] - self.state_size]
            clock, layout, *pieces, spare = state.to(torch.float64).split(sizes, 1)
            self._check_layout(layout)
            run.clock, run.after = clock.detach(), {}
            run.past = {memory.slot: piece for memory, piece in zip(self.memories, pieces, strict=True)}
        for step, finished in zip(self.steps, self.finished, strict=True):
            step(run)
            self._release(run, finished)
        outputs = [run.now[port.slot].to(dtype) for port in self.outputs]
        self._release(run, list(run.now))
        if state is None or run.after is None:
            return outputs, None
        pieces = [clock + ticks // self.period, torch.full_like(layout, self.layout)]
        pieces += [run.after[memory.slot] for memory in self.memories]
        return outputs, torch.cat([*pieces, spare], 1).to(state.dtype)

    def _check_layout(self, layout: Tensor) -> None:
        """Refuse a state that another program has left. The device checks it, so nothing is read back."""
        if not (exporting() or torch._C._are_functorch_transforms_active()):  # ONNX and vmap have no checks
            found = layout.round()  # a check of gradients nudges it
            torch._assert_async(
                ((found == 0) | (found == self.layout)).all(),
                "this stream has had both real and complex chunks of one input; make all of them complex",
            )

    def _release(self, run: Run, slots: Sequence[int]) -> None:
        """Let go of the samples of some wires, but for those that the next call needs."""
        slots = [slot for slot in slots if slot in run.now]
        remember(run, [self.histories[slot] for slot in slots if slot in self.histories])
        for slot in slots:
            del run.now[slot]


def _optimize(net: Net[Op], ledger: Ledger) -> list[Node[Op]]:
    """Rewrite a net into the form that runs. Return the nodes that were taken out of recursive filters."""
    make_maps(net)
    keep_delays(net, ledger)
    wide = split_long_inputs(net)
    fuse_maps(net, apart=[*wide, *in_loops(net)])
    block_linear_loops(net)
    fuse_maps(net, apart=wide)
    return wide


def _slow(loop: Sequence[Node[Op]]) -> str:
    return (
        f"the loop through {quoted(node.name for node in loop)} runs sample by sample in PyTorch, which is "
        f"slow. A loop is fast if it is linear with a short period, or has a delay of {LONG} samples or more"
    )


def _long_words(net: Net[Op]) -> list[str]:
    names = [n.name for n in net.nodes if isinstance(n.item, Rounding) and n.item.bits.max() > _EXACT_BITS]
    return (
        [f"in PyTorch the words of {quoted(names)} are exact only up to {_EXACT_BITS} bits"] if names else []
    )
