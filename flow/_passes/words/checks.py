"""Find where words cannot be kept exact. Each check adds to the findings of the net."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from blocks.model import DOUBLE_BOUND, Format, Linear, NotWordsError, Op, Rounding, longest_like
from flow._ir.findings import Finding, Kind
from flow._ir.fused import Quantize, Tuned
from flow._ir.lowered import Lowered
from flow._ir.net import Node, Wire
from flow._ir.queries import upstream

_MOST_REMEMBERED = 1024  # answers to whether tunable weights of some lengths leave room in a double


def check_outputs(net: Lowered, real: type) -> None:
    """Find the outputs whose words have more digits than the type `real`."""
    digits = np.finfo(real).nmant + 1
    for name, wire in net.outputs.items():
        found, source = wire.format, wire.source
        if source is None or not found.origin or not 2.0**digits < found.bound < np.inf:
            continue
        if isinstance(source.item, Rounding) and source.inputs[0].source is None:
            continue  # rounding an input gives it no more digits than it had
        figures = {"output": name, "bits": found.bits, "most": digits + 1}
        kind = Kind.OUTPUT_NEEDS_DOUBLE if found.bound <= DOUBLE_BOUND else Kind.OUTPUT_TOO_LONG
        net.findings.append(Finding(kind, found.origin, figures))


def check_quantizers(net: Lowered, quantizers: Sequence[Node[Op]]) -> None:
    """Find those that do more than shift the words before them, and those whose words nothing limits."""
    for node in quantizers:
        (x,), (y,) = node.inputs, node.outputs
        if x.source and x.format.scale != y.format.scale:
            net.findings.append(Finding(Kind.OTHER_SCALE, node.name))
        if not y.format.sure:
            net.findings.append(Finding(Kind.UNLIMITED, node.name))


def check_lengths(net: Lowered, quantizers: Sequence[Node[Op]]) -> None:
    """Find the nodes that round words to a double on their way to a quantizer."""
    feeding = upstream(x for node in quantizers for x in node.inputs)
    for node in net.nodes:
        if _adds_long_words_in_doubles(node) or (not feeding.isdisjoint(node.outputs) and _loses_bits(node)):
            net.findings.append(Finding(Kind.TOO_LONG, node.name))


def _needs_integers(found: Format) -> bool:
    return found.exact and found.bound > DOUBLE_BOUND


def _fits_nothing(found: Format) -> bool:
    return found.whole and found.fixed and not found.exact


def _adds_long_words_in_doubles(node: Node[Op]) -> bool:
    op = node.item
    if not isinstance(op, Quantize):
        return False
    inexact = [part for part, exact in zip(op.total.parts, op.exact, strict=True) if not exact]
    return any(_needs_integers(node.inputs[part.read].format) for part in inexact)


def _loses_bits(node: Node[Op]) -> bool:
    """Whether a node is the first on its path to make words too long to hold, or fractions of long ones."""
    given, result = [x.format for x in node.inputs], node.outputs[0].format
    if _fits_nothing(result):
        return not any(map(_fits_nothing, given))
    return not result.whole and any(map(_needs_integers, given))


def check_tunable(net: Lowered, asked: Sequence[Node[Op]], quantizers: Sequence[Node[Op]]) -> None:
    """Set up the search for tunable blocks whose words are too long for a double."""
    varying = [node for node in asked if not node.outputs[0].format.fixed]
    if varying:
        feeding = upstream(x for node in quantizers for x in node.inputs)
        net.rechecks.append(_TunableWords([node for node in varying if node.outputs[0] in feeding]))


class _TunableWords:
    """The nodes from the tunable blocks up to the next quantizers, as they were drawn and in order."""

    def __init__(self, nodes: Sequence[Node[Op]]) -> None:
        self._nodes = [Node(node.name, node.item, list(node.inputs), list(node.outputs)) for node in nodes]
        self._tuned = [node.item for node in nodes if isinstance(node.item, Tuned)]
        self._weights = [op.present for op in self._tuned]
        self._have_room = functools.lru_cache(_MOST_REMEMBERED)(self._work_out_room)

    def __call__(self) -> list[Finding]:
        """Return the findings for the weights that they have now.

        Each retune asks, so the formats are worked out only if longer weights are not known to fit.
        """
        if self._have_room(*map(longest_like, self._weights)):
            return []
        formats = self._formats({})
        tunable: dict[Wire, str] = {}  # the block that each of the formats depends on
        findings: dict[str, Finding] = {}
        for node in self._nodes:
            (y,) = node.outputs
            name = tunable[y] = next((tunable[x] for x in node.inputs if x in tunable), node.name)
            if DOUBLE_BOUND < formats[y].bound < np.inf:
                findings.setdefault(name, Finding(Kind.TUNABLE_TOO_LONG, name, {"bits": formats[y].bits}))
        return list(findings.values())

    def _work_out_room(self, *longest: float | None) -> bool:
        """Say whether doubles would hold every word if each tuned map had the `longest` for every weight."""
        if None in longest:
            return False
        worst, least = (self._formats(self._filled(each)) for each in (longest, [1.0] * len(longest)))
        # A wire that has no words even with the shortest weights has none to lose.
        return all(found.bound <= DOUBLE_BOUND or not least[y].whole for y, found in worst.items())

    def _filled(self, weights: Sequence[float | None]) -> dict[Op, Op]:
        """Return for each tuned map a fixed one, all of whose terms have the one weight."""
        return {
            op: Linear(op.matrix.weighted(np.full(len(op.matrix.row), weight)))
            for op, weight in zip(self._tuned, weights, strict=True)
        }

    def _formats(self, instead: Mapping[Op, Op]) -> dict[Wire, Format]:
        formats: dict[Wire, Format] = {}
        for node in self._nodes:
            (y,), given = node.outputs, [formats.get(x, x.format) for x in node.inputs]
            try:
                formats[y] = instead.get(node.item, node.item).word_format(given, node.reads, node.writes)
            except NotWordsError:
                formats[y] = Format()
        return formats
