"""From a checked graph to everything needed to run it, short of memory."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from blocks.model import Array, Op, Shape
from flow._backend.native import costs
from flow._backend.native.emit.step import Kernel
from flow._backend.native.kernels import kernel_of
from flow._check.flatten import Flat
from flow._check.limits import lower_within_limits, remembered
from flow._check.rates import common_clock
from flow._errors import blaming
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.queries import memory
from flow._passes.optimize import Options, optimized
from flow._passes.pipeline import Settings, run_passes
from flow._passes.words import WORDS
from flow._schedule import derivation
from flow._schedule.bundles import bundle_size, widen
from flow._wire.diagram import distinct


@dataclass(eq=False)
class Program:
    """An optimized net in running order, with its kernels and its clock."""

    net: Lowered
    kernels: dict[Node[Op], Kernel]
    real: type
    tick: Fraction  # in units of 1/rate
    spacing: dict[Fraction, int]  # ticks from sample to sample at each rate
    period: int  # ticks after which all rates line up again
    memory: int | None  # ticks for which an input can affect an output; None if for ever
    history: dict[Wire, int]  # past samples that the kernels need
    state: dict[str, tuple[Wire, int]]  # past samples that the blocks as drawn remember
    shapes: list[tuple[str, Shape]]  # of the wires as drawn
    bundle: int  # channels that run side by side; each wire has that many lanes for each lane drawn
    recipes: list[derivation.Recipe]  # for the part of `state` that is not held
    earlier: dict[str, tuple[Wire, int]]  # the past that those start from
    stand_in: Callable[[], Program]  # the same graph with no arithmetic moved across a delay
    with_room: Callable[[Mapping[str, Array]], Program]  # and with words that can hold this past of its wires

    @cached_property
    def steps_of(self) -> dict[str, list[Node[Op]]]:
        """The steps that do the work of each block."""
        found: dict[str, list[Node[Op]]] = {}
        for node in self.kernels:
            for name in node.origins():
                found.setdefault(name, []).append(node)
        return found

    def number(self, wire: Wire) -> type:
        return wire.number or self.real

    def past_shape(self, wire: Wire, channels: int, depth: int = 0) -> tuple[int, int, int]:
        """How a stream's state holds a wire."""
        return channels, depth, wire.shape.elements // self.bundle

    def sample_bytes(self, wire: Wire) -> int:
        return wire.shape.elements * (4 if self.number(wire) is np.float32 else 8)


def build_program(
    flat: Flat, channels: int, options: Options, standing_in: Mapping[int, int] | None = None
) -> Program:
    """Lower a checked graph, run the passes, and get a kernel for each step.

    A stand-in must also keep the past that the program it stands in for works from. `standing_in`
    gives so many samples for each such wire, by the wire's place among those of the net.
    """
    real = options.real
    net, drawn = lower_within_limits(flat, np.dtype(real).itemsize * channels, options.tuned)
    spacing, period = common_clock({wire.rate for wire in net.wires()})
    spans = list(map(memory(net).get, net.outputs.values()))
    tick = next(1 / (rate * ticks) for rate, ticks in spacing.items())
    longest = None if None in spans else int(max(span or 0 for span in spans) / tick)
    state = _named({wire: drawn[wire] for wire in net.wires() if drawn.get(wire)})
    shapes = [(wire.name, wire.shape) for wire in net.wires()]
    bundle = options.bundle or (bundle_size(net, channels, options.workers, costs) if options.optimize else 1)
    widen(net, bundle)
    net.past = {state[name][0]: past for name, past in (options.past or {}).items()}
    run_passes(net, WORDS, Settings(real, costs, recursive=True))
    wires, operations = net.wires(), derivation.as_drawn(net)
    pinned = {wires[place]: depth for place, depth in (standing_in or {}).items()}
    for wire, depth in pinned.items():
        net.kept[wire], wire.exported = max(depth, net.kept.get(wire, 0)), True
    optimized(net, options, costs)
    recipes, needed = derivation.plan(net, operations, drawn)
    places = {place: needed[wire] for place, wire in enumerate(wires) if wire in needed}
    earlier = _named(pinned or {wires[place]: depth for place, depth in places.items()}, " (earlier)")
    net.sort()
    kernels = {}
    for node in net.nodes:
        with blaming(node.name):
            kernels[node] = kernel_of(node, real)

    def stand_in() -> Program:
        return build_program(flat, channels, options._replace(cross_delays=False), places)

    def with_room(past: Mapping[str, Array]) -> Program:
        return build_program(flat, channels, options._replace(past=past))

    return Program(
        net=net,
        kernels=kernels,
        real=real,
        tick=tick,
        spacing=spacing,
        period=period,
        memory=longest,
        history=remembered(net),
        state=state,
        shapes=shapes,
        bundle=bundle,
        recipes=recipes,
        earlier=earlier,
        stand_in=stand_in,
        with_room=with_room,
    )


def _named(depths: Mapping[Wire, int], ending: str = "") -> dict[str, tuple[Wire, int]]:
    """Each wire with its depth, under a name that no other has, as a checkpoint stores it."""
    names = distinct(wire.name for wire in depths)
    return {name + ending: item for name, item in zip(names, depths.items(), strict=True)}
