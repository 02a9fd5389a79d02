"""Rounding a graph's coefficients to a word length."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from blocks import Block, Delay, Gain, Quantizer, Resonator
from blocks.model import Array, Formula, Linear, Op, Rounding, WeightedSum
from flow._check.flatten import Flat
from flow._errors import warn
from flow._graph import Graph
from flow._ir.net import Node, apply_rule
from flow._wire.names import BlockNames
from flow._wire.signal import Signal
from flow.rewrite._edit import finished, opened
from flow.rewrite._equations import is_filter, maps, operations
from flow.rewrite._expand import open_block
from flow.rewrite._rebuild import splice

_ROUNDING: dict[str, Callable[[Array], Array]] = {
    "nearest": np.rint,
    "away": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "floor": np.floor,
    "zero": np.trunc,
}


def round_coefficients(
    graph: Graph | Block,
    bits: int,
    full_scale: float = 1.0,
    *,
    rounding: str = "nearest",
    blocks: Sequence[str] | None = None,
) -> Graph:
    """Round coefficients to multiples of full_scale / 2^(bits − 1), real and imaginary parts apart.

    Nothing saturates: a coefficient beyond `full_scale` is taken to have the integer bits it needs.
    A recursive filter is first scaled to a[0] = 1. A resonator is opened, since its rounded pole
    leaves the unit circle; K and p are rounded, or K·p and p if `expand` is applied first.

    Parameters
    ----------
    graph : Graph or Block
        What to round.
    bits : int
        The length of a word, sign included.
    full_scale : float
        With `bits`, it sets the step.
    rounding : {"nearest", "away", "floor", "zero"}
        As for `Quantizer`.
    blocks : sequence of str, optional
        Round only the blocks, or nested graphs, with these names.

    Examples
    --------
    >>> from blocks import FIR
    >>> round_coefficients(FIR([0.3, 1.7]), 3).run([1, 0]).tolist()
    [0.25, 1.75]
    """
    step = word_step(Quantizer(bits, full_scale, rounding=rounding))
    net = opened(graph, loops=False)
    chosen = set(net.nodes) if blocks is None else _named(net, blocks)

    def rounded(values: Array) -> Array:
        parts = np.ascontiguousarray(values).view(float)
        return (_ROUNDING[rounding](parts / step) * step).view(values.dtype).reshape(values.shape)

    def rule(node: Node[Block]) -> str | None:
        if node not in chosen:
            return None
        if not is_filter(node):
            constant = not all(map(_is_exact, operations(node)))
            return f"left the constants inside '{node.name}' as they are" if constant else None
        if (block := _rounded(node, rounded)) is not None:
            return _changed(node.name, {node: block})
        before = set(net.nodes)
        if not (
            splice(net, node, _factored(node.item))
            if isinstance(node.item, Resonator)
            else open_block(net, node)
        ):
            return f"left the constants inside '{node.name}' as they are"
        parts = {
            part: _rounded(part, rounded) for part in net.nodes if part not in before and is_filter(part)
        }
        return (
            _changed(node.name, {part: new or part.item for part, new in parts.items()})
            or f"opened '{node.name}'"
        )

    return finished(net, apply_rule(net, rule))


def word_step(word: Quantizer) -> float:
    """The step of a word that all lanes share."""
    if word.bits.ndim or word.full_scale.ndim:
        raise ValueError("bits and full_scale must be single numbers; wire a Quantizer for per-lane words")
    return float(word.full_scale / 2 ** (word.bits - 1))


def _named(net: Flat, names: Sequence[str]) -> set[Node[Block]]:
    """Return the nodes of the blocks with these names, or the copies of them that each frame was given."""
    known, chosen = BlockNames(net.diagram), set()
    for name in [names] if isinstance(names, str) else names:
        paths = known.paths(name) if isinstance(name, str) else []
        if len(paths) > 1:
            warn(f"'{name}' is ambiguous, so all of these are rounded; say which: {', '.join(paths[:8])}")
        chosen.update(net.node_at[address] for path in paths or [name] for address in known.blocks(path))
    return {node for node in net.nodes if node in chosen or chosen.intersection(node.fused)}


def _is_exact(op: Op) -> bool:
    """Whether an operation of a block that is no filter is free of constants to round."""
    return isinstance(op, WeightedSum | Linear | Rounding) or (isinstance(op, Formula) and not op.parameters)


def _factored(block: Resonator) -> Callable[[Graph, Signal], Signal]:
    """The wiring of y = p·z⁻¹·(y + K·x), in which K and p are separate gains."""
    pole, gain = np.broadcast_arrays(np.exp(2j * np.pi * block.frequency / block.fs), block.gain)

    def wiring(graph: Graph, x: Signal) -> Signal:
        y = graph.feedback()
        y.close((y + (x >> Gain(gain, name="K"))) >> Delay(1) >> Gain(pole, name="p"))
        return y

    return wiring


def _multipliers(node: Node[Block], block: Block) -> Array:
    """The weights in the equations of `block`, were it in the place of `node`."""
    return np.hstack([[], *(op.weights for op in maps(Node(node.name, block, node.inputs, node.outputs)))])


def _parts(block: Block) -> Array:
    """The sizes of the real and imaginary parts of its coefficients, other than zero."""
    parts = np.hstack([np.ravel(values).view(float) for values in block.coefficients().values()])
    return np.asarray(np.abs(parts[parts != 0]))


def _rounded(node: Node[Block], rounded: Callable[[Array], Array]) -> Block | None:
    """The block with its coefficients rounded, if they are the numbers that it multiplies by."""
    block, exact = node.item, node.item.coefficients()
    if (offered := block.rounded(rounded)) is not None:
        return offered
    if not exact or type(block).expanded is not Block.expanded:
        return None
    if not np.isin(_parts(block), np.abs(_multipliers(node, block))).all():
        return None
    block = block.replace(**{key: rounded(values) for key, values in exact.items()})
    left = _multipliers(node, block)
    on_grid = np.isclose(rounded(left), left, 1e-15, 0) | np.isin(np.abs(left), np.r_[1, _parts(block)])
    return block if on_grid.all() else None


def _changed(name: str, blocks: dict[Node[Block], Block]) -> str | None:
    """Put in the rounded blocks, and say how far their coefficients moved."""
    moved, vanished = 0.0, 0
    for node, block in blocks.items():
        exact = (node.item.rounded(np.array) or node.item).coefficients()
        pairs = [(exact[key], new) for key, new in block.coefficients().items() if (exact[key] != new).any()]
        if pairs:
            node.item = block
            moved = max(moved, *(np.abs(new - old).max() for old, new in pairs))
            vanished += sum(int(((old != 0) & (new == 0)).sum()) for old, new in pairs)
    if not moved:
        return None
    return f"rounded '{name}' by up to {moved:.2g}" + (f"; {vanished} became zero" if vanished else "")
