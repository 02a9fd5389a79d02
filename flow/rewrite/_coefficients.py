"""Rounding a graph's coefficients to a word length."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from blocks import Block, Delay, Gain, Quantizer, Resonator
from blocks.model import Array, Formula, LinearMap, Op, Rounding, UntraceableError
from flow._check.flatten import Flat
from flow._errors import warn
from flow._fit.fitting import listed_limits
from flow._fit.goal import Goal
from flow._graph import Graph
from flow._ir.net import Net, Node, apply_rule
from flow._measure.side_streams import side_streams_of_blocks
from flow._passes.tunable.matrices import matrix_of
from flow._passes.tunable.trace import real_numbers, trace
from flow._wire.names import BlockNames, listed
from flow._wire.signal import Signal
from flow.rewrite._edit import finished, opened
from flow.rewrite._equations import is_filter, maps, operations
from flow.rewrite._expand import open_block
from flow.rewrite._fixed.neighbors import Neighbors
from flow.rewrite._fixed.words import Parameter, put_in
from flow.rewrite._labels import marked_as_rounded
from flow.rewrite._rebuild import splice
from flow.rewrite._ruin import Change, check_coefficients

Rounder = Callable[[Array], Array]

_LAST_PLACE = 1e-15  # the relative rounding error allowed in a weight that is worked out from words


def round_coefficients(
    graph: Graph | Block,
    bits: int,
    full_scale: float = 1.0,
    *,
    rounding: str = "nearest",
    blocks: Sequence[str] | None = None,
    subject_to: Goal | Sequence[Goal] = (),
) -> Graph:
    """Round coefficients to multiples of full_scale / 2^(bits − 1), real and imaginary parts apart.

    Nothing saturates: a coefficient beyond `full_scale` is taken to have the integer bits it needs.
    A recursive filter is first scaled to a[0] = 1. A resonator is opened, since its rounded pole
    leaves the unit circle; K and p are rounded, or K·p and p if `expand` is applied first.
    The table of a `Lookup` is rounded too, unless it holds indices or delays. It warns if rounding
    silences a block, makes it unstable, or moves a response by over a tenth of its peak.

    Parameters
    ----------
    graph : Graph or Block
        What to round.
    bits : int
        The length of a word, sign included.
    full_scale : float
        With `bits`, it sets the step.
    rounding : {"nearest", "away", "half_up", "floor", "zero"}
        As for `Quantizer`.
    blocks : sequence of str, optional
        Round only the blocks, or nested graphs, with these names.
    subject_to : Goal or sequence of Goal
        From `flow.goals`, each with its `db`. Neighboring words are then searched for the least error
        against those limits, and it warns if one is still missed. Symmetric taps stay symmetric.

    Examples
    --------
    >>> from blocks import FIR
    >>> round_coefficients(FIR([0.3, 1.7]), 3).run([1, 0]).tolist()
    [0.25, 1.75]
    """
    word = Quantizer(bits, full_scale, rounding=rounding, overflow="none")
    word_step(word)
    rounded = Rounding(word.bits, word.full_scale, rounding, word.overflow).apply
    net = opened(graph, loops=False)
    chosen = set(net.nodes) if blocks is None else _named(net, blocks)
    sides = functools.cache(lambda: side_streams_of_blocks(net))
    changes: list[Change] = []

    def rule(node: Node[Block]) -> str | None:
        if node not in chosen:
            return None
        if is_filter(node):
            return _round_filter(net, node, rounded, changes)
        block = node.item.rounded(rounded)
        if block is not None and sides().keys().isdisjoint(node.outputs):
            return _changed(node.name, {node: block}, changes)
        return None if all(map(_has_no_constants, operations(node))) else _left(node)

    goals, drawn = listed_limits(subject_to), {node: node.item for node in chosen}
    steps = apply_rule(net, rule)
    if goals:
        steps.append(_search(net, drawn, rounded, word_step(word), goals))
    result = finished(net, steps)
    check_coefficients(Graph.of(graph), result, net, changes)
    return result


def _search(
    net: Flat, drawn: Mapping[Node[Block], Block], rounded: Rounder, step: float, goals: Sequence[Goal]
) -> str:
    """Give each filter that was rounded whole the words near those `drawn` that meet the goals best."""
    exact = {
        Parameter(node, key): values
        for node in net.nodes
        if node in drawn and is_filter(node) and _rounded(node, rounded) is not None
        for key, values in (drawn[node].rounded(np.array) or drawn[node]).coefficients().items()
    }
    found = Neighbors(net, exact, goals, float).words(dict.fromkeys(exact, np.array(step)))
    put_in(
        {place: rounded(values) for place, values in found.numbers.items()},
        {node: node for node in net.nodes},
    )
    outcome = f"the {found.worst.name} comes to {found.figure:.2f} dB, against {found.worst.db:.2f} dB"
    if not found.met:
        warn(f"no words were found that meet the goals: {outcome}; allow more bits")
    return f"searched the neighboring words: {outcome}"


def _left(node: Node[Block]) -> str:
    return f"left the constants inside '{node.name}' as they are"


def _round_filter(net: Net[Block], node: Node[Block], rounded: Rounder, changes: list[Change]) -> str | None:
    """Round a block's coefficients if it multiplies by those, and else open it and round its gains."""
    if (block := _rounded(node, rounded)) is not None:
        return _changed(node.name, {node: block}, changes)
    before = set(net.nodes)
    block = node.item
    is_open = splice(net, node, _factored(block)) if isinstance(block, Resonator) else open_block(net, node)
    if not is_open:
        return _left(node)
    parts = [part for part in net.nodes if part not in before and is_filter(part)]
    step = _changed(node.name, {part: _rounded(part, rounded) or part.item for part in parts}, changes)
    return step or f"opened '{node.name}'"


def word_step(word: Quantizer) -> float:
    """The step of a word that all lanes share."""
    if word.bits.ndim or word.full_scale.ndim:
        raise ValueError("bits and full_scale must be single numbers; wire a Quantizer for per-lane words")
    return float(word.full_scale / 2 ** (word.bits - 1))


def _named(net: Flat, names: Sequence[str]) -> set[Node[Block]]:
    """Return the nodes of the blocks with these names, or the copies of them that each frame was given."""
    known, chosen = BlockNames(net.diagram), set[Node[Block]]()
    names = [names] if isinstance(names, str) else names
    for name in names:
        paths = known.paths(name) if isinstance(name, str) else []
        if len(paths) > 1:
            warn(f"'{name}' is ambiguous, so all of these are rounded; say which: {listed(paths)}")
        chosen.update(net.node_at[address] for path in paths or [name] for address in known.blocks(path))
    found = {node for node in net.nodes if node in chosen or chosen.intersection(node.fused)}
    others = [node.name for node in net.nodes if node not in found and node.item.coefficients()]
    for name in names:
        namesakes = [path for path in others if f"/{name}/" in f"/{path}/"]
        if namesakes:
            warn(f"'{name}' is a full path, so these are rounded only if named too: {listed(namesakes)}")
    return found


def _has_no_constants(op: Op) -> bool:
    """Say whether an operation of a block that is no filter is free of constants to round."""
    return isinstance(op, LinearMap | Rounding) or (isinstance(op, Formula) and not op.parameters)


def _factored(block: Resonator) -> Callable[[Graph, Signal], Signal]:
    """Return the wiring of y = p·z⁻¹·(y + K·x), in which K and p are separate gains."""
    pole, gain = np.broadcast_arrays(np.exp(2j * np.pi * block.frequency / block.fs), block.gain)

    def wiring(graph: Graph, x: Signal) -> Signal:
        y = graph.feedback()
        y.close((y + (x >> Gain(gain, name="K"))) >> Delay(1) >> Gain(pole, name="p"))
        return y

    return wiring


def _rounded(node: Node[Block], rounded: Rounder) -> Block | None:
    """Return the block with its coefficients rounded, if that leaves it only words to multiply by."""
    block, exact = node.item, node.item.coefficients()
    if (offered := block.rounded(rounded)) is not None:
        return offered
    if not exact or type(block).expanded is not Block.expanded:
        return None
    if not _multiplies_by_coefficients(node):
        return None
    values = {key: rounded(array) for key, array in exact.items()}
    block = block.replace(**values)
    # Any other weight, such as 1 − a, must come out as a word too.
    weights = _weights(Node(node.name, block, node.inputs, node.outputs))
    is_copy = np.isin(weights, np.abs(np.concatenate([[1], *real_numbers(values.values())])))
    others = weights[~is_copy]
    return block if np.allclose(rounded(others), others, _LAST_PLACE, 0) else None


def _weights(node: Node[Block]) -> Array:
    """Return the sizes of the real numbers that a block multiplies by."""
    return np.asarray(np.abs(np.hstack([op.weights for op in maps(node)])))


def _multiplies_by_coefficients(node: Node[Block]) -> bool:
    """Say whether each real number of a block's coefficients, other than zero, is itself ± a weight."""
    exact = node.item.coefficients()
    numbers = np.concatenate(real_numbers(exact.values()))
    try:
        found = trace(node.item, node.reads, exact)
    except UntraceableError:  # only the present values can tell
        return bool(np.isin(np.abs(numbers[numbers != 0]), _weights(node)).all())
    with found.tape:
        linear = [equation for equation in found.equations if isinstance(equation.op, LinearMap)]
        rule = found.rule([matrix_of(equation, found.shapes).weight for equation in linear])
    return bool(np.isin(np.flatnonzero(numbers), rule.results).all())


def _changed(name: str, blocks: dict[Node[Block], Block], changes: list[Change]) -> str | None:
    """Put in the rounded blocks, add them to the `changes`, and say how far their coefficients moved."""
    moved, vanished = 0.0, 0
    for node, block in blocks.items():
        # A recursive filter is scaled before it is rounded, and that is not counted.
        before = node.item.rounded(np.array) or node.item
        exact = before.coefficients()
        for key, new in block.coefficients().items():
            if (exact[key] != new).any():
                node.item = block
                moved = max(moved, np.abs(new - exact[key]).max())
                vanished += int(np.count_nonzero((exact[key] != 0) & (new == 0)))
        if node.item is block:
            node.item = marked_as_rounded(before, block)
            changes.append(Change(name, node, before, block))
    if not moved:
        return None
    return f"rounded '{name}' by up to {moved:.2g}" + (f"; {vanished} became zero" if vanished else "")
