"""How large each wire of an opened net can get. A bound is on both parts of all its lanes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from blocks import Block, Imaginary, Real
from blocks.model import Array, Carrier, Expression, Formula, LinearMap, Rounding, Shape, Table
from flow._analysis.model.view import View
from flow._analysis.response.impulse import absolute_sums
from flow._errors import GraphError
from flow._ir.net import Net, Node, Wire
from flow._ir.queries import reachable
from flow.rewrite._edit import through
from flow.rewrite._fixed.simulation import Simulation, graph_of, largest_part, levels, part_of
from flow.rewrite._fixed.stimuli import Stimuli
from flow.rewrite._fixed.wires import TRUTHS, operation

_MOST_ROUNDS = 300  # of a nonlinear loop, after which a bound that still rises is that for any input
_SETTLED = 1e-9  # the relative rise below which it has stopped
_LARGEST_EXPONENT = 700  # whose exponential is still a float
_FIXED_BOUNDS = {"sin": 1, "cos": 1, "sign": 1, "arctan2": math.pi, **dict.fromkeys(TRUTHS, 1)}
_QUIET = 2.0**-6  # of the full range, for the inputs that are tried where no bound can be worked out
_GROWTH = 1.5  # from the first half of a trial to all of it, which shows that a wire has no bound
_STIMULUS_TURNS = 16  # how often a slow square wave changes sign


def worst_case(net: Net[Block], known: Mapping[Wire, float], wanted: Collection[Wire]) -> dict[Wire, float]:
    """Return a bound for each wire `wanted`, given those of the inputs and any others that are `known`.

    Through linear blocks it is Σ|h[n]|, from each input and from each nonlinear block or mixer. It is
    infinite where there is no bound, or none can be worked out.
    """
    linear = {
        node for node in net.nodes if isinstance(operation(node), LinearMap) and node.outputs[0] not in known
    }
    others = {node: operation(node) for node in net.nodes if node not in linear}
    others = {node: op for node, op in others.items() if node.outputs[0] not in known}
    targets = {*wanted, *(x for node in others for x in node.inputs)}
    shares: dict[Wire, dict[Wire, float]] = {wire: {} for wire in targets}
    bounds = {wire: 0.0 for node in others for wire in node.outputs} | dict(known)
    for source in bounds:
        for target, gain in _gains(net, linear, source, targets).items():
            shares[target][source] = gain

    def bound(wire: Wire) -> float:
        return sum(gain * bounds[source] for source, gain in shares[wire].items() if gain and bounds[source])

    for count in range(2 * _MOST_ROUNDS):
        settled = True
        for node, op in others.items():
            (y,) = node.outputs
            given = [bound(x) for x in node.inputs]
            if bound_after(op, given, node.reads) > bounds[y] * (1 + _SETTLED):
                given = given if count < _MOST_ROUNDS else [math.inf] * len(given)
                bounds[y], settled = bound_after(op, given, node.reads), False
        if settled:
            break
    return {wire: bound(wire) for wire in targets}


def _gains(net: Net[Block], linear: set[Node[Block]], source: Wire, targets: set[Wire]) -> dict[Wire, float]:
    """Return the worst-case gain from one wire to each of the `targets` that `linear` blocks take it to."""
    reached = reachable([source], lambda x: [y for node in x.readers if node in linear for y in node.outputs])
    ends = [wire for wire in net.wires() if wire in reached and wire in targets and wire is not source]
    gains = {source: 1.0} if source in targets else {}
    if not ends:
        return gains

    # The part that it reaches becomes a graph of its own, with real inputs and outputs.
    reached.remove(source)
    part, wires = part_of([node for node in net.nodes if node.outputs[0] in reached], [source])
    planes = [[Real(), Imaginary()] if wire.shape.complex else [Real()] for wire in ends]
    taps = [
        through(part, wires[wire], plane) for wire, own in zip(ends, planes, strict=True) for plane in own
    ]
    graph = graph_of(part, taps)
    try:
        with warnings.catch_warnings(action="ignore"):
            sums = [absolute_sums(View(graph, name)) for name in graph.inputs[: 1 + source.shape.complex]]
    except GraphError:  # it is unstable, or too large to follow
        return gains | dict.fromkeys(ends, math.inf)
    largest = iter(float(np.sum(each, axis=0).max()) for each in zip(*sums, strict=True))
    return gains | {wire: max(next(largest) for _ in own) for wire, own in zip(ends, planes, strict=True)}


def bound_after(op: object, given: Sequence[float], reads: Sequence[Shape]) -> float:
    """Return the bound on what an operation that is not a linear map writes."""
    if isinstance(op, Formula):
        return _bound_of(op.expression, op.parameters, given, all(x.complex for x in reads))
    if isinstance(op, Carrier):
        return given[0] * math.sqrt(1 + reads[0].complex) if op.mixes else 1.0
    if isinstance(op, Table):
        return largest_part(op.rows + 0j)
    if isinstance(op, Rounding):
        reach = given[0] + float(op.step.max())
        return reach if op.overflow == "none" else min(reach, float(op.full_scale.max()))
    return max(given)  # it picks from among its lanes


def _bound_of(tree: Expression, parameters: Sequence[Array], given: Sequence[float], complex: bool) -> float:
    """Return the bound of one function of wires and constants. It is infinite for a quotient or logarithm."""
    function = tree.function
    if function in _FIXED_BOUNDS:
        return _FIXED_BOUNDS[function]
    operands = tree.arguments[function == "where" :]
    sizes = [
        given[leaf.position] if leaf.function == "input" else largest_part(parameters[leaf.position] + 0j)
        for leaf in operands
    ]
    if function == "multiply":
        return sizes[0] * sizes[1] * (1 + complex) if all(sizes) else 0.0
    if function in ("add", "subtract"):
        return sum(sizes)
    if function in ("minimum", "maximum", "where", "abs"):
        return max(sizes)
    if function == "clip":
        return max(sizes[1:])
    if function in ("floor", "round"):
        return sizes[0] + 1
    if function == "exp":
        return math.exp(sizes[0]) if sizes[0] < _LARGEST_EXPONENT else math.inf
    return {"sqrt": math.sqrt(sizes[0]), "tanh": math.tanh(sizes[0])}.get(function, math.inf)


def tried_bounds(
    net: Net[Block], stimuli: Stimuli, sizes: Mapping[Wire, float], wires: Sequence[Wire]
) -> list[float]:
    """Return the largest value on some wires for a few hard inputs. One that goes on growing is refused."""
    simulation, peaks, early = Simulation(net, wires), np.zeros(len(wires)), np.zeros(len(wires))
    for inputs in _hard_inputs(stimuli, sizes):
        for found, length in ((peaks, 1), (early, 2)):
            heights = np.array(
                [level.peak for level in levels(simulation, [x[: len(x) // length] for x in inputs])]
            )
            np.maximum(found, np.where(np.isfinite(heights), heights, 0), out=found)
    ordinary = levels(simulation, stimuli.noise(sizes))
    for wire, peak, first_peak, level in zip(wires, peaks, early, ordinary, strict=True):
        if math.isinf(level.peak) or (peak > _GROWTH * first_peak and peak > _GROWTH * level.peak):
            raise GraphError(
                f"'{wire.name}' has no bound for inputs within their full scale, so no word can hold it; "
                "limit it, make its loop stable, or give a typical input as signal=. If it is the integrator "
                "of a CIC, put any gain that is not a whole number or a shift after the last comb",
                [wire.name],
            )
    return list(map(float, peaks))


def _hard_inputs(stimuli: Stimuli, sizes: Mapping[Wire, float]) -> Iterator[list[Array]]:
    """Yield noise, quiet noise, the extremes at random and in slow turns, and each extreme held."""
    noise, ports = stimuli.noise(sizes), stimuli.ports
    yield noise

    def changed(x: Array, wire: Wire) -> list[Array]:
        if wire in stimuli.indices:
            return [x] * 5
        top = np.full_like(x, sizes[wire] * (1 + 1j if wire.shape.complex else 1))
        turns = (-1) ** (np.arange(len(x))[:, None] * _STIMULUS_TURNS // len(x))
        return [x * _QUIET, np.sign(x.view(float)).view(x.dtype) * sizes[wire], top * turns, top, -top]

    yield from map(list, zip(*map(changed, noise, ports), strict=True))
