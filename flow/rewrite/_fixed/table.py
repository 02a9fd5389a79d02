"""`word_formats`: the table of a quantized graph's words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block, Quantizer
from blocks.model import Array, Formula, LinearMap, Rounding, Table, lowest_bits, printable
from flow._errors import GraphError
from flow._graph import Graph
from flow._ir.net import Net, Node, Wire
from flow._ir.queries import reachable
from flow._measure.side_streams import side_streams_of_blocks
from flow._wire.diagram import distinct
from flow._wire.names import resolve
from flow.rewrite._edit import opened, substitute
from flow.rewrite._equations import has_memory, operations
from flow.rewrite._fixed.noise import feed_noise_in, noise_powers
from flow.rewrite._fixed.simulation import Simulation, copied, largest_part, power
from flow.rewrite._fixed.stimuli import Stimuli, given_inputs, own_word
from flow.rewrite._fixed.wires import TRUTHS, are_shifts, function_of
from flow.rewrite._fixed.words import WIDEST_WRAP

_MOST_CHOICES = 3  # that a cell lists, of the values that lanes have


class WordFormat(NamedTuple):
    """One row of `WordFormats`. Its attributes are described there."""

    bits: int | tuple[int, ...]
    full_scale: float | tuple[float, ...]
    rounding: str
    overflow: str
    share: float
    peak: float | None
    overflows: int | None


class WordFormats(Mapping[str, WordFormat]):
    """What `word_formats` found. It prints as a table, and maps the name of each wire to its row.

    A row has the `bits`, `full_scale`, `rounding` and `overflow` of the wire's quantizer, and its `share` of
    the round-off noise at the outputs, from 0 to 1. With inputs it also has the `peak` of the real numbers
    that the quantizer was given, and how many of those were `overflows`; otherwise both are None.

    Attributes
    ----------
    coefficients : dict
        The (bits, full_scale) that holds each block's constants, or None if one of them is not a word.
    """

    def __init__(
        self, rows: Mapping[str, WordFormat], coefficients: Mapping[str, tuple[int, float] | None]
    ) -> None:
        self._rows, self.coefficients = dict(rows), dict(coefficients)

    def __getitem__(self, name: str) -> WordFormat:
        try:
            return self._rows[resolve(name, self._rows, "wire", "the table")]
        except GraphError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    @printable
    def __repr__(self) -> str:
        measured = any(row.peak is not None for row in self._rows.values())
        lines = [
            [
                "wire",
                "bits",
                "full scale",
                "rounding",
                "overflow",
                "noise",
                *(["peak", "overflows"] if measured else []),
            ]
        ]
        for name, row in self._rows.items():
            cells = [
                name,
                _listed(row.bits),
                _listed(row.full_scale),
                row.rounding,
                row.overflow,
                f"{row.share:.1%}",
            ]
            lines.append([*cells, f"{row.peak:.4g}", str(row.overflows)] if measured else cells)
        constants = [
            [name, *(["not words", ""] if word is None else map(_listed, word))]
            for name, word in self.coefficients.items()
        ]
        tables = [lines, [["coefficients", "bits", "full scale"], *constants]] if constants else [lines]
        return "\n\n".join(map(_aligned, tables))


def _listed(values: ArrayLike) -> str:
    sizes = np.unique(values)
    shown = [
        f"2^{math.log2(x):.0f}" if math.frexp(x)[0] == 0.5 and not 1 / 8 <= x <= 1024 else f"{x:g}"
        for x in sizes
    ]
    return ", ".join(shown) if len(shown) <= _MOST_CHOICES else f"{shown[0]} to {shown[-1]}"


def _aligned(lines: Sequence[Sequence[str]]) -> str:
    first, *widths = (max(map(len, column)) for column in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in lines
    )


def word_formats(graph: Graph | Block, *inputs: ArrayLike, complex: bool = False) -> WordFormats:
    """The word on each quantized wire and its share of the noise, and with inputs its peak and overflows.

    The power of each quantizer's error is measured in a bit-true run. White noise of that power is then fed
    into the graph without its quantizers, and the shares are of the sum over all outputs. The errors of
    coefficients are not part of that. A row is named after its wire, or else the block before it.

    Parameters
    ----------
    graph : Graph or Block
        A graph with `Quantizer` blocks, such as `rewrite.fixed_point` and `rewrite.quantize` give.
    *inputs : array_like
        One for each input. Without them the shares are for uniform white noise over each input's range.
    complex : bool
        True makes that noise complex.

    Examples
    --------
    >>> from blocks import Gain
    >>> word_formats(Quantizer(8) >> Gain(1.5, name="g") >> Quantizer(8), [0.25, 0.75])
    wire  bits  full scale  rounding  overflow  noise   peak  overflows
    x        8           1   nearest  saturate   0.0%   0.75          0
    y        8           1   nearest  saturate   0.0%  1.125          1
    <BLANKLINE>
    coefficients  bits  full scale
    g                3           2
    """
    graph, given = Graph.of(graph), None
    if inputs:
        given = given_inputs(graph, inputs)
        graph = given.graph
    net = opened(graph, complex_inputs=given.complex_inputs if given else [bool(complex)] * len(graph.inputs))
    net.prune()
    quantizers = [node for node in net.nodes if isinstance(node.item, Quantizer)]
    if not quantizers:
        raise GraphError(
            f"{net.diagram} has no Quantizer; flow.rewrite.fixed_point(graph, snr=80) chooses its words"
        )
    stimuli = Stimuli(net)
    sizes = {x: float(own.full_scale.max()) if (own := own_word(x)) else 1.0 for x in net.inputs.values()}
    trial = stimuli.trial_of(given.inputs) if given else stimuli.noise(sizes)
    tallies = _tallies(net, quantizers, given.inputs if given else trial)
    steering = _steering(net)
    shares = _shares(net, quantizers, steering, trial, [tally.variance for tally in tallies])

    rows = {}
    for name, node, tally, share in zip(_names(net, quantizers), quantizers, tallies, shares, strict=True):
        word = node.item
        assert isinstance(word, Quantizer)
        bits, full_scale = (
            x.item() if x.size == 1 else tuple(x.tolist()) for x in (word.bits.astype(int), word.full_scale)
        )
        measured = (tally.peak, tally.overflows) if given else (None, None)
        rows[name] = WordFormat(bits, full_scale, word.rounding, word.overflow, float(share), *measured)
    signals = [node for node in net.nodes if node.outputs[0] not in steering]
    constants = {node.name: numbers for node in signals if len(numbers := _constants(node))}
    return WordFormats(rows, {name: _word_for(numbers) for name, numbers in constants.items()})


def _names(net: Net[Block], quantizers: Sequence[Node[Block]]) -> list[str]:
    """Name each quantizer after its input port, its output or named wire, itself, or the block before it."""
    named = {wire: name for name, wire in (*net.labels.items(), *net.outputs.items())}

    def name(node: Node[Block]) -> str:
        (x,), (y,) = node.inputs, node.outputs
        if x.source is None and not node.item.name:
            return x.name
        while x not in named and x.source and x.source.inputs[0].source and _is_plumbing(x.source):
            (x,) = x.source.inputs
        return named.get(y) or (node.name if node.item.name else named.get(x, x.name))

    return distinct(map(name, quantizers))


def _is_plumbing(node: Node[Block]) -> bool:
    """Whether a block has no name, and only passes on some of its one input, as a decimator does."""
    op, *others = operations(node)
    return (
        not (node.item.name or others or node.inputs[1:] or has_memory(node))
        and isinstance(op, LinearMap)
        and op.routes
    )


class _Tally(NamedTuple):
    """What went into a quantizer, and the `variance` of its rounding error in each real number."""

    peak: float
    overflows: int
    variance: float


def _tallies(net: Net[Block], quantizers: Sequence[Node[Block]], inputs: Sequence[Array]) -> list[_Tally]:
    peaks, overflows, energies, counts = np.zeros((4, len(quantizers)))
    words = [operations(node)[0] for node in quantizers]
    for results in Simulation(net, [node.inputs[0] for node in quantizers]).pieces(inputs):
        for k, (word, x) in enumerate(zip(words, results, strict=True)):
            assert isinstance(word, Rounding)
            for part in (x.real, x.imag) if np.iscomplexobj(x) else (x,):
                rounded = Rounding(word.bits, word.full_scale, word.rounding, "none").apply(part)
                overflows[k] += np.count_nonzero((rounded < -word.full_scale) | (rounded >= word.full_scale))
                energies[k] += power(rounded - part) * len(part)
                counts[k] += rounded.size
            peaks[k] = max(peaks[k], largest_part(x))
    variances = np.nan_to_num(energies / np.maximum(counts, 1), posinf=0)
    return list(map(_Tally, peaks.tolist(), overflows.astype(int).tolist(), variances.tolist()))


def _shares(
    net: Net[Block],
    quantizers: Sequence[Node[Block]],
    steering: set[Wire],
    inputs: Sequence[Array],
    variances: Sequence[float],
) -> Array:
    """Return each quantizer's part of the noise. Those that make indices have none, and stay as they are."""
    ideal, wires, nodes = copied(net)
    sources = [k for k, node in enumerate(quantizers) if node.outputs[0] not in steering]
    for k in sources:
        node, word = nodes[quantizers[k]], quantizers[k].item
        assert isinstance(word, Quantizer)
        if word.overflow == "wrap":
            node.item = word.replace(bits=np.maximum(word.bits, WIDEST_WRAP))
    feed_noise_in(ideal, [wires[quantizers[k].outputs[0]] for k in sources])
    for k in sources:
        node, word = nodes[quantizers[k]], quantizers[k].item
        if isinstance(word, Quantizer) and word.overflow != "wrap":
            substitute(ideal, node, node.inputs[0])
    powers = np.zeros(len(quantizers))
    powers[sources] = noise_powers(ideal, inputs, [variances[k] for k in sources]).sum(axis=1)
    powers = np.nan_to_num(powers, posinf=0)
    return np.asarray(powers / (powers.sum() or 1))


def _steering(net: Net[Block]) -> set[Wire]:
    """Return the side streams, and the wires from a table's index back to its counter or its input."""
    indices = [node.inputs[0] for node in net.nodes if any(isinstance(op, Table) for op in operations(node))]

    def before(wire: Wire) -> list[Wire]:
        node = wire.source
        saturates = node is not None and isinstance(node.item, Quantizer) and node.item.overflow != "wrap"
        return [] if node is None or saturates or _is_truth(node) else node.inputs

    return reachable(indices, before) | set(side_streams_of_blocks(net))


def _is_truth(node: Node[Block]) -> bool:
    return function_of(node) in TRUTHS


def _constants(node: Node[Block]) -> Array:
    """Return the real numbers that a block multiplies by or otherwise holds, unless all are shifts."""
    found = [np.zeros(0, complex)]
    for op in operations(node):
        if isinstance(op, LinearMap):
            found.append(op.weights)
        elif isinstance(op, Table):
            found.append(op.rows.ravel())
        elif isinstance(op, Formula):
            found += map(np.ravel, op.parameters)
    numbers = np.concatenate(found).view(float)
    return numbers[:0] if are_shifts(numbers) else numbers


def _word_for(numbers: Array) -> tuple[int, float] | None:
    step = float(lowest_bits(numbers).min())
    if not step:
        return None
    bits = 1 + max(int(numbers.max() / step), int(-numbers.min() / step) - 1, 0).bit_length()
    return bits, math.ldexp(step, bits - 1)
