"""Inserting quantizers, so that a graph runs as fixed-point hardware would."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Sequence

import numpy as np

from blocks import Block, Gain, Quantizer
from blocks.model import Array, LinearMap, Rounding
from flow._check.lower import wire_shapes
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire, apply_rule
from flow._measure.side_streams import side_streams_of_blocks
from flow._wire.names import wire_named
from flow.rewrite._coefficients import word_step
from flow.rewrite._edit import finished, given_name, opened, substitute, through, total
from flow.rewrite._equations import equations, gain_of, has_memory, is_filter
from flow.rewrite._expand import left_closed, open_block
from flow.rewrite._ruin import check_overflow, check_silence, without_addends


def quantize(
    graph: Graph | Block,
    bits: int,
    full_scale: float = 1.0,
    *,
    rounding: str = "nearest",
    overflow: str = "saturate",
    products: str = "each",
    wires: Sequence[str] | None = None,
    inputs: bool = True,
) -> Graph:
    """Insert `Quantizer` blocks for a bit-true simulation of fixed-point arithmetic.

    Filters are opened as by `expand`. Summers in series form one accumulator with guard bits, and
    overflow acts where a value leaves it. A product by a whole number is exact. Transforms, mixers
    and multipliers are rounded once, at the output. Coefficients are kept; see `round_coefficients`.
    Nothing is scaled. It warns if that silences a block, or lets a tone reach 16 times the full scale.

    Parameters
    ----------
    graph : Graph or Block
        What to quantize.
    bits : int
        The length of a word, sign included.
    full_scale : float
        A word spans ±`full_scale`.
    rounding : {"nearest", "away", "half_up", "floor", "zero"}
        As for `Quantizer`.
    overflow : {"saturate", "wrap", "none"}
        What happens to a value that does not fit.
    products : {"each", "sum"}
        Round each real product, four to a complex one; or round once per accumulator.
    wires : sequence of str, optional
        Quantize only these named wires, ports or block outputs, and open nothing.
    inputs : bool
        Quantize the graph's inputs too, other than those that index a `Lookup` or set a `VariableDelay`.

    Examples
    --------
    >>> from blocks import FIR
    >>> quantize(FIR([0.3, 0.3]), 4).run([0.5, 0.5]).tolist()
    [0.125, 0.25]
    """
    word = Quantizer(bits, full_scale, rounding=rounding, overflow=overflow)
    word_step(word)
    if products not in ("each", "sum"):
        raise ValueError(f"products must be 'each' or 'sum', not {products!r}")
    net = opened(graph)
    owners = {node: node.name for node in net.nodes}  # the user's block that each node is a part of
    # An input that is not quantized here may have been scaled for ±1, or for the words.
    levels = [full_scale] if inputs and wires is None else [full_scale, 1.0]
    if wires is not None:
        chosen = {wire_named(net, name): name for name in ([wires] if isinstance(wires, str) else wires)}
        check_silence(net, max(levels), {_insert(net, wire, word) for wire in chosen}, owners)
        check_overflow(Graph.of(graph), word, min(levels), list(chosen.values()))
        return finished(net, [f"quantized '{name}' to {bits} bits" for name in chosen.values()])

    def open_and_note(node: Node[Block]) -> str | None:
        step = open_block(net, node)
        parts = itertools.takewhile(lambda part: part not in owners, reversed(net.nodes))
        owners.update(dict.fromkeys(list(parts), node.name))
        return step

    steps = apply_rule(net, open_and_note)
    notes = [f"{note}, so only its outputs are rounded" for note in left_closed(net)]
    if products == "each":
        steps += apply_rule(net, lambda node: _split_complex(net, node))
    sides = side_streams_of_blocks(net)
    plan = {
        wire: quantizer
        for node in net.nodes
        for wire in node.outputs
        if wire not in sides and (quantizer := _word_after(net, node, wire, word, products))
    }
    inserted = [_insert(net, wire, quantizer) for wire, quantizer in plan.items()]
    words = {node for node in inserted if node.item is word}
    stored = len(words)
    if len(plan) > stored:
        steps.append(f"rounded {len(plan) - stored} product(s) on their way into an accumulator")
    if stored:
        steps.append(f"stored {stored} result(s) in {bits}-bit words")
    for name, wire in net.inputs.items():
        if inputs and wire not in sides:
            _insert(net, wire, word)
            steps.append(f"quantized input '{name}' to {bits} bits")
    check_silence(net, max(levels), without_addends(net, words), owners)
    check_overflow(Graph.of(graph), word, min(levels), None)
    return finished(net, steps, notes)


def _insert(net: Net[Block], wire: Wire, word: Quantizer) -> Node[Block]:
    rounded = Wire(wire.name, wire.rate, wire.shape)
    net.redirect(wire, rounded)
    return net.add("Quantizer", word, [wire], [rounded])


def _split_complex(net: Net[Block], node: Node[Block]) -> str | None:
    """Draw (a + jb)·x as a·x + jb·x, in which each part of each term is one real product."""
    gain = gain_of(node)
    if gain is None or _is_whole(gain) or not node.reads[0].complex or not (gain.real * gain.imag).any():
        return None
    halves = {".re": gain.real, ".im": 1j * gain.imag}
    terms = [through(net, node.inputs[0], Gain(g), name=given_name(node, key)) for key, g in halves.items()]
    substitute(net, node, total(net, terms))
    return f"split complex gain '{node.name}' into its real products"


class _Action(enum.Enum):
    """What a block does with words."""

    MOVES = enum.auto()  # what comes out is a word too
    NEGATES = enum.auto()  # that can overflow, but needs no rounding
    ADDS = enum.auto()  # likewise, and it can be part of an accumulator
    COMPUTES = enum.auto()  # anything more


def _action(node: Node[Block]) -> _Action:
    found = equations(node)
    if all(isinstance(each.op, Rounding) for each in found):
        return _Action.MOVES
    maps = [(each.op, each.reads, each.writes) for each in found if isinstance(each.op, LinearMap)]
    if len(maps) < len(found) or is_filter(node):
        return _Action.COMPUTES
    shapes = wire_shapes(found, node.reads, node.writes)
    matrices = [
        op.terms([shapes[x] for x in reads], [shapes[y] for y in writes]) for op, reads, writes in maps
    ]
    addends = max(np.bincount(terms.row[terms.weight != 0], minlength=1).max() for terms in matrices)
    if addends > 1 or node.item.symbol == "summer":
        return _Action.ADDS
    return _Action.NEGATES if any((terms.weight < 0).any() for terms in matrices) else _Action.MOVES


def _is_whole(gain: Array) -> bool:
    return bool((gain == np.round(gain)).all())


def _word_after(
    net: Net[Block], node: Node[Block], output: Wire, word: Quantizer, products: str
) -> Quantizer | None:
    """What an output of a block goes through: the `word` itself, its rounding alone, or nothing."""
    action, gain = _action(node), gain_of(node)
    if action is _Action.MOVES:
        return None
    is_product = gain is not None
    keeps_steps = action is not _Action.COMPUTES or (gain is not None and _is_whole(gain))
    if _goes_into_accumulator(net, output):
        return None if keeps_steps or (is_product and products == "sum") else word.replace(overflow="none")
    # A sum needs rounding unless each of its products has been rounded already.
    needs_rounding = not keeps_steps or (not is_product and products == "sum")
    return word if needs_rounding or word.overflow != "none" else None


def _goes_into_accumulator(net: Net[Block], wire: Wire) -> bool:
    """Whether `wire` goes nowhere but into an adder, and so need not be stored."""
    while len(wire.readers) == 1 and not wire.exported and wire not in net.labels.values():
        (reader,) = wire.readers
        block, action = reader.item, _action(reader)
        if action is _Action.COMPUTES or block.rate != 1 or has_memory(reader):
            return False
        is_wiring = action is _Action.MOVES and block.outputs == 1 and block.lanewise and block.linear
        if not is_wiring or reader.writes[0].complex:
            return action is _Action.ADDS
        (wire,) = reader.outputs  # it only took the real or the imaginary part
    return False
