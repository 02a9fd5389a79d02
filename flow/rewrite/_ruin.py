"""Warnings for rounding that ruins a graph: it silences a block, moves a response grossly, or overflows.

None of these checks compiles or runs the graph. One that would take long, or needs a linear model where
there is none, is passed over.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from blocks import Block, Decimator, Delay, Interpolator, Quantizer
from blocks.model import Array, LinearMap, Op, Rounding, Shape, WeightedSum
from flow._analysis.model.arithmetic import Doubles
from flow._analysis.model.view import View
from flow._analysis.poles.stability import lasting
from flow._analysis.response.stages import Tone
from flow._analysis.response.tones import Tones
from flow._check.lower import wire_shapes
from flow._errors import GraphError, quoted, warn
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, is_loop
from flow._ir.queries import reachable
from flow.rewrite._diagram import signal_order
from flow.rewrite._equations import equations

_GROSS = 0.1  # the change of a response, as a share of its peak, that is warned of
_RESIDUE = 1e-12  # a tap below this is what a design routine left in place of zero
_FAR = 16  # times its full scale that a wire must reach to be warned of
_MOST_NODES = 1000  # in a graph that is analyzed
_MOST_WORK = 1 << 16  # numbers moved in one period of such a graph
_MOST_PRODUCTS = 1 << 22  # for all the frequencies that are tried
_EVEN_POINTS = 64  # frequencies that are tried besides the resonances
_OFF_THE_POLES = 1e-5  # cycles per sample by which each is moved, since poles lie at simple fractions
_MOST_BLOCKS = 32  # recursive blocks that are analyzed one by one
_MOST_INPUTS = 4  # that are each tried
_CURE = "use more bits, or let rewrite.fixed_point scale the graph"


class Change(NamedTuple):
    """A block that was rounded, as it was `before` and is `after`, and the `node` that holds it.

    The `name` is that of the user's block, of which it may be a part.
    """

    name: str
    node: Node[Block]
    before: Block
    after: Block


def check_coefficients(original: Graph, rounded: Graph, net: Net[Block], changes: Sequence[Change]) -> None:
    """Warn if the `changes` silence a block or move a response grossly. Their nodes are those of `net`."""
    looped = _looped(net)
    in_loops = any(change.node in looped for change in changes)
    # One product among many in a sum may well vanish, so those are judged by the whole graph's response.
    addends = [change for change in changes if _may_vanish(change)]
    alone = [change for change in changes if not _may_vanish(change)]
    if silenced := [change.name for change in alone if _is_silenced(change)]:
        warn(f"rounding silences {quoted(silenced)}, whose coefficients became zero; {_CURE}")
        return
    recursive = [change for change in alone if _is_recursive(change.node)]
    moves = [(change, _moved_taps(change)) for change in alone if not _is_recursive(change.node)]
    for change in recursive[:_MOST_BLOCKS]:
        moves.append((change, _moved(_alone(change.before, change.node), _alone(change.after, change.node))))
    gross = [(change.name, share) for change, share in moves if share > _GROSS]
    suspects = sorted(changes if in_loops else addends, key=_moved_taps, reverse=True)
    if not gross and suspects and (in_loops or _moved_taps(suspects[0]) > _GROSS):
        gross = [(suspects[0].name, share)] if (share := _moved(original, rounded)) > _GROSS else []
    if gross:
        name, share = max(gross, key=lambda found: found[1])
        effect = "unstable" if share == math.inf else f"differ by {share:.0%} of its peak"
        warn(f"rounding the coefficients makes the response through '{name}' {effect}; {_CURE}")
    elif term := _term_of_empty_sum(net, addends):  # this needs no linear model
        warn(f"rounding silences '{term}', and no other signal reaches the sum that it feeds; {_CURE}")


def _looped(net: Net[Block]) -> set[Node[Block]]:
    return {node for group in net.components() if is_loop(group) for node in group}


def _may_vanish(change: Change) -> bool:
    """Say whether a block gives one term of a sum, and is a gain or a polyphase branch of zero taps."""
    if not _only_feeds_sums(change.node):
        return False
    return change.before.symbol == "gain" or all(
        isinstance(op, LinearMap) and (np.abs(op.weights) < _RESIDUE).all()
        for op, *_ in change.before.equations(change.node.reads)
    )


def _only_feeds_sums(node: Node[Block]) -> bool:
    """Say whether all that a block gives ends in summers, with at most delays and rate changes between."""

    def following(wire: Wire) -> list[Wire]:
        return [y for reader in wire.readers if _passes_on(reader) for y in reader.outputs]

    return not any(map(_is_used_alone, reachable(node.outputs, following)))


def _is_used_alone(wire: Wire) -> bool:
    """Say whether a wire is an output, or is read by anything but summers, delays and rate changes."""
    return wire.exported or not all(_passes_on(x) or x.item.symbol == "summer" for x in wire.readers)


def _passes_on(node: Node[Block]) -> bool:
    return isinstance(node.item, Delay | Interpolator | Decimator)


def _term_of_empty_sum(net: Net[Block], addends: Sequence[Change]) -> str | None:
    """Name one of the `addends` of a sum that no input reaches any more, if there is such a sum."""
    silenced = {change.node: change.name for change in addends if _is_silenced(change)}

    def following(wire: Wire) -> list[Wire]:
        return [y for node in wire.readers if node not in silenced for y in node.outputs]

    reached = reachable(net.inputs.values(), following) if silenced else set()
    for node, name in silenced.items():
        cut_off = reachable(node.outputs, lambda wire: [y for y in following(wire) if y not in reached])
        if any(map(_is_used_alone, cut_off)):
            return name
    return None


def _is_addend(node: Node[Block]) -> bool:
    (y, *_), is_gain = node.outputs, node.item.symbol == "gain"
    return is_gain and not y.exported and all(reader.item.symbol == "summer" for reader in y.readers)


def _is_recursive(node: Node[Block]) -> bool:
    written: set[str] = set()
    for equation in reversed(equations(node)):
        written.update(equation.writes)
        if not written.isdisjoint(equation.reads):
            return True
    return False


def _is_silenced(change: Change) -> bool:
    """Say whether some sum of a block no longer takes anything from any wire but its own."""

    def dead_sums(block: Block) -> int:
        count = 0
        for op, reads, writes, _ in block.equations(change.node.reads):
            if isinstance(op, WeightedSum):
                count += not any(np.any(part.weight) for part in op.parts if reads[part.read] not in writes)
            elif isinstance(op, LinearMap):
                count += not op.weights.any()
        return count

    return dead_sums(change.after) > dead_sums(change.before)


def _moved_taps(change: Change) -> float:
    """Return the largest change in the spectrum of any taps, or in any gains, as a share of their peak."""
    shares, before = [0.0], change.before.coefficients()
    for key, new in change.after.coefficients().items():
        both = np.array([before[key], new - before[key]])
        if change.after.coefficient_axes.get(key) == 1:
            both = np.fft.fft(both, 2 * both.shape[-1])
        peak, moved = np.abs(both).reshape(2, -1).max(axis=1)
        shares.append(moved / peak if peak else 0.0)
    return float(max(shares))


def _alone(block: Block, node: Node[Block]) -> Graph:
    graph = Graph()
    given = [graph.input(f"x{k}", width=x.width, rate=1) for k, x in enumerate(node.reads)]
    result = given >> block
    for k, y in enumerate(result if isinstance(result, list | tuple) else [result]):
        graph.output(f"y{k}", y)
    return graph


def _moved(original: Graph, rounded: Graph) -> float:
    """Return the largest change of a response as a share of its peak: infinity if it is now unstable."""
    try:
        before = _model(View(original), None)
        if before is None:
            return 0.0
        view = View(rounded)
        view.bypass_quantizers()
        view.linear()
    except GraphError:
        return 0.0
    try:
        if lasting(view).undamped and not before.undamped:
            return math.inf
    except GraphError:  # it grows
        return math.inf
    with contextlib.suppress(GraphError):
        if (after := _model(view, None)) and after.periods == before.periods and not before.undamped:
            f = _frequencies(before)
            pairs = zip(_spectra(before, f), _spectra(after, f), strict=True)
            return max(
                (float(np.abs(b - a).max() / np.abs(a).max()) for a, b in pairs if a.any()), default=0.0
            )
    return 0.0


def _model(view: View, wires: Iterable[Wire] | None) -> Tones | None:
    """Return the model from a view's input to these `wires`, or to its outputs, unless it is too large."""
    view.bypass_quantizers()
    view.driven = [view.source]
    if wires is not None:
        view.targets = view.net.outputs = {str(k): wire for k, wire in enumerate(wires)}
        view.net.prune()
        used = {node.name for node in view.net.nodes}
        view.nonlinear = [name for name in view.nonlinear if name in used]
        view.note_edit()
    rate_period = math.lcm(*(view.rate(wire).denominator for wire in view.net.wires()))
    if len(view.net.nodes) > _MOST_NODES or view.effort * rate_period > _MOST_WORK:
        return None
    return Tones.following(view)


def _frequencies(tones: Tones) -> Array:
    """Return the frequencies at which a response is most likely to peak, as many as can be afforded."""
    resonances = tones.poles[np.argsort(tones.poles.imag)][:_EVEN_POINTS]
    even = np.random.default_rng(0).permutation(np.arange(1, _EVEN_POINTS)) / _EVEN_POINTS
    f = np.concatenate([[0], resonances.real, resonances.real + resonances.imag, even])
    return np.asarray(f[: max(_MOST_PRODUCTS // tones.effort, 1)] + _OFF_THE_POLES * bool(tones.undamped))


def _spectra(tones: Tones, f: Array) -> list[Array]:
    """Return each target's gains from the first lane of the input, by term, lane, order and frequency."""
    return tones.spectra(Tone(Doubles(), f, 1), 0)


def check_overflow(graph: Graph, word: Quantizer, level: float, wires: Sequence[str] | None) -> None:
    """Warn if a tone at this `level` drives a block, or one of the named `wires`, far past the `word`."""
    if word.overflow == "none":
        return
    peaks: dict[str, float] = {}
    for name in graph.inputs[:_MOST_INPUTS]:
        with contextlib.suppress(GraphError):
            view = View(graph, name, wires)
            stored = _stored(view, view.targets.values() if wires else view.net.wires())
            tones = _model(view, stored) if stored and name not in view.sides else None
            # Integrators that wrap may overflow, since a comb after them undoes it.
            if tones is None or (tones.undamped and word.overflow == "wrap"):
                continue
            for block, gains in zip(stored.values(), _spectra(tones, _frequencies(tones)), strict=True):
                peaks[block] = max(peaks.get(block, 0.0), float(np.abs(gains).sum(axis=0).max()))
    worst = max(peaks, key=peaks.__getitem__, default="")
    if peaks and (excess := peaks[worst] * level / float(word.full_scale)) > _FAR:
        warn(
            f"'{worst}' can overflow far: a tone of amplitude {level:g} drives it to {excess:.3g} times its "
            "full scale or more; scale the signal down before it, or let rewrite.fixed_point scale the graph"
        )


def _stored(view: View, wires: Iterable[Wire]) -> dict[Wire, str]:
    """Return those `wires` that are stored in words and have a linear model, with their blocks' names."""

    def following(wire: Wire) -> list[Wire]:
        return [y for node in wire.readers for y in node.outputs]

    bent = [node for node in view.net.nodes if not (node.item.linear or isinstance(node.item, Rounding))]
    unknown = reachable([y for node in bent for y in node.outputs], following)
    addends = {node.name for node in view.blocks.nodes if _is_addend(node)}
    named = {wire: wire.source.name for wire in wires if wire.source and wire not in unknown}
    return {wire: name for wire, name in named.items() if name not in addends or wire.exported}


def without_addends(net: Net[Block], stored: Iterable[Node[Block]]) -> set[Node[Block]]:
    """Leave out the quantizers whose silence would cost a later sum under half a step.

    Such is the one after the outermost tap of a filter in transposed form.
    """
    looped = _looped(net)
    return {node for node in stored if node in looped or not _only_feeds_sums(node)}


def check_silence(
    net: Net[Block], level: float, stored: Collection[Node[Block]], owners: Mapping[Node[Block], str]
) -> None:
    """Warn if no input within ±`level` gets a word other than zero out of one of the `stored` quantizers.

    `owners` has the name of the user's block that each node is a part of.
    """
    bounds = dict.fromkeys(net.inputs.values(), level)
    lost: set[Wire] = set()  # the wires that are zero only because of rounding

    def follow(nodes: Sequence[Node[Block]]) -> bool:
        """Work out the bounds of these nodes' outputs again, and say whether any has changed."""
        changed = False
        for node in nodes:
            given = [bounds.get(x, 0.0) for x in node.inputs]
            is_lost = (any(given) and not node.item.linear) or not lost.isdisjoint(node.inputs)
            for y, bound in zip(node.outputs, _bounds(node, given), strict=True):
                changed |= bound != bounds.get(y, 0.0)
                bounds[y] = bound
                (lost.add if is_lost and not bound else lost.discard)(y)
        return changed

    place = {node: k for k, node in enumerate(signal_order(net))}
    for group in net.components():
        follow(nodes := sorted(group, key=place.__getitem__))
        if is_loop(group) and follow(nodes) and follow(nodes):  # something goes round, and has no bound here
            bounds |= {y: math.inf for node in group for y in node.outputs}
            continue
        for node in nodes:
            if node in stored and node.outputs[0] in lost and (source := node.inputs[0].source):
                warn(
                    f"quantizing silences '{owners.get(source, source.name)}': for any input within "
                    f"±{level:g}, all that it is given rounds to zero; {_CURE}"
                )
                return


def _bounds(node: Node[Block], given: Sequence[float]) -> list[float]:
    """Return how large each output of a block can be, from how large its inputs can."""
    found = equations(node)
    shapes, bounds = wire_shapes(found, node.reads, node.writes), {f"x{k}": x for k, x in enumerate(given)}
    for op, reads, writes, _ in found:
        sizes = [bounds.get(x, math.inf) for x in reads]
        bound = _bound(op, sizes, [shapes[x] for x in reads], [shapes[y] for y in writes])
        bounds |= dict.fromkeys(writes, bound)
    return [bounds[f"y{k}"] for k in range(len(node.outputs))]


def _bound(op: Op, given: Sequence[float], reads: Sequence[Shape], writes: Sequence[Shape]) -> float:
    if isinstance(op, Rounding):  # rounding down makes a step of anything negative, but that is no signal
        limit = math.inf if op.overflow == "none" else float(op.full_scale.max())
        step = float(op.step.min())
        return 0.0 if given[0] < step / 2 else min(given[0] + step, limit)
    if not isinstance(op, LinearMap):
        return math.inf if any(given) or not op.linear else 0.0
    terms = op.terms(reads, writes)
    live = terms.weight != 0
    sizes = np.abs(terms.weight[live]) * np.array(given)[terms.read[live]]
    return float(np.bincount(terms.row[live], sizes, 1).max())
