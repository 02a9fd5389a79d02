"""Opening mixers and oscillators into a phase accumulator and tables of words.

A carrier with a short period has a row for each of its samples, and so its exact frequency. Any other has
a phase that wraps. Its leading bits are cut into fields, each of which looks up a smaller angle than the
one before, and the carrier is the product of those. So two tables of 256 rows do the work of one of 65,536.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks import (
    FIR,
    Block,
    Decimator,
    Delay,
    Formula,
    Gain,
    Interpolator,
    Join,
    Lookup,
    Multiplier,
    Oscillator,
    Quantizer,
    Select,
    Summer,
)
from blocks.model import Array, Carrier, Shape
from flow._integers import ceil_div
from flow._ir.net import Net, Node, Wire, apply_rule, is_loop
from flow._wire.clock import Clock
from flow.rewrite._edit import add, as_width, substitute, through
from flow.rewrite._equations import operations

_INDEX_BITS = 10  # the most that one table takes
_FEWEST_ROWS = 32  # of a table of whole periods; a shorter one fills no vectors
_SHORTEST_WORD, _LONGEST_WORD = 3, 40  # bits of a table's words: enough to hold ±1, and a coefficient's most
_USUAL_PHASE = 48  # bits of an accumulator; a double holds it, and it is 10⁻⁵ radians out after 10⁹ samples
_LONGEST_PHASE = 64
_USUAL_WORD = 20  # the longest words for which the usual accumulator drifts too slowly to matter
_HALF_PHASE = 32  # bits of each of the two constants that add up to a tuning word too long for one


class _Built(NamedTuple):
    """A `carrier`, the power of its `error`, and `what` it is made of."""

    carrier: Wire
    error: float
    what: str


def open_mixers(net: Net[Block], bits: int | Mapping[str, int]) -> list[str]:
    """Replace each mixer and oscillator by one in words, and return steps that state their spurs.

    The tables have words of so many `bits`, which may be given by the name of the block. A mixer becomes a
    `Multiplier` with the same name, whose product is not rounded.
    """
    looped = {node for group in net.components() if is_loop(group) for node in group}

    def rule(node: Node[Block]) -> str | None:
        op, *others = operations(node)
        if others or not isinstance(op, Carrier):
            return None
        (x,), (y,) = node.inputs, node.writes
        word = _usable(bits[node.name] if isinstance(bits, Mapping) else bits)
        built = _carrier(net, op, _clock(net, x, delayed=not op.mixes), word, node.name, node in looped)
        if op.mixes:
            (result,) = add(net, Multiplier(), [x, built.carrier], node.name)
        else:
            result = built.carrier
            net.labels.setdefault(node.name, result)
        substitute(net, node, as_width(net, result, y.width))
        spurs = "no spurs"
        if built.error:
            spurs = f"spurs that together are {math.floor(-10 * math.log10(built.error))} dB down"
        return f"made '{node.name}' {built.what} in {word}-bit words, with {spurs}"

    return apply_rule(net, rule)


def carrier_error(bits: int) -> float:
    """Return about the power of the error in a carrier whose tables have words of so many bits."""
    word = _usable(bits)
    roundings = 2 * ceil_div(word, _INDEX_BITS) - 1  # of each table, and of each product
    return _phase_error(word) + roundings * _rounding_error(word)


def _usable(bits: int) -> int:
    return min(max(bits, _SHORTEST_WORD), _LONGEST_WORD)


def _step(bits: int) -> float:
    """Return the step of a word that spans ±2, as it must to hold +1."""
    return 2.0 ** (2 - bits)


def _rounding_error(bits: int) -> float:
    return 2 * _step(bits) ** 2 / 12


def _phase_error(bits: int) -> float:
    """Return the power of the error that comes of keeping only so many bits of the phase."""
    return (2 * math.pi / 2.0**bits) ** 2 / 12


def _clock(net: Net[Block], x: Wire, delayed: bool) -> Wire:
    """Return a scalar at the rate of `x`. If it is `delayed`, it can be part of any loop."""
    clock = x if x.shape.width is None else through(net, x, Select(0))
    return through(net, clock, Delay(1)) if delayed else clock


def _carrier(net: Net[Block], op: Carrier, clock: Wire, bits: int, name: str, looped: bool) -> _Built:
    """Build a carrier. One that is `looped` goes sample by sample, which suits only an accumulator."""
    lanes = list(zip(op.cycles, op.phases, strict=True))
    if len(set(lanes)) == 1:
        lanes = lanes[:1]
    turns = [float(cycles - round(cycles)) for cycles, _ in lanes]
    ideal = Oscillator(turns, op.phases) if len(lanes) > 1 else Oscillator(turns[0], op.phases[0])
    one = Clock(name, f"{ideal.label()}, {bits} bit").block
    if op.period <= 1 << _INDEX_BITS and not looped:
        rows = op.at(np.arange(op.period))
        return _repeated(net, rows if len(lanes) > 1 else rows[:, 0], clock, one, bits, name)
    if len(lanes) == 1:
        return _accumulated(net, *lanes[0], through(net, clock, one, name=one.name), bits, name)
    each = [
        _carrier(net, Carrier([cycles], [phase], op.mixes), clock, bits, f"{name}/lane{k}", looped)
        for k, (cycles, phase) in enumerate(lanes)
    ]
    (joined,) = add(net, Join(len(each)), [built.carrier for built in each])
    return _Built(joined, max(built.error for built in each), f"{len(each)} oscillators")


def _words(values: Array, bits: int) -> tuple[Array, float]:
    """Return the `values` rounded, and the power of their error in the worst column."""
    words = np.round(values / _step(bits)) * _step(bits)
    errors = np.abs(words - values)
    errors[errors < 8 * np.finfo(float).eps] = 0  # a point on an axis is exact
    return words, float(np.mean(errors**2, axis=0).max())


def _whole(bits: int, rounding: str = "nearest") -> Quantizer:
    """Return a quantizer to whole numbers that wrap."""
    return Quantizer(bits, 2.0 ** (bits - 1), rounding=rounding, overflow="wrap")


def _repeated(net: Net[Block], rows: Array, clock: Wire, one: Block, bits: int, name: str) -> _Built:
    """Play the `rows` of one period over and over, as a filter's response to a train of impulses."""
    words, error = _words(np.concatenate([rows] * ceil_div(_FEWEST_ROWS, len(rows))), bits)
    table = through(
        net, clock, Decimator(len(words)), one, Interpolator(len(words)), FIR(words.T), name=f"{name}/table1"
    )
    return _Built(table, error, f"a table of its period of {len(rows)}")


def _accumulated(net: Net[Block], cycles: Fraction, start: float, ones: Wire, bits: int, name: str) -> _Built:
    """Add a tuning word to the phase at each sample. The phase at sample 0, `start`, is in the tables."""
    length = _USUAL_PHASE if bits <= _USUAL_WORD else _LONGEST_PHASE
    if (cycles * 2**length).denominator == 1:  # a shorter one may be exact too
        length = max(cycles.denominator.bit_length() - 1, 1)
    phase = _phase(net, round(cycles * 2**length) % 2**length, length, ones, name)

    kept = min(bits, length)
    tables = ceil_div(kept, _INDEX_BITS)
    error = _phase_error(kept) if kept < length else 0.0
    factors, below = [], length
    for k in range(tables):
        width = (kept + k) // tables
        below -= width
        field = through(net, phase, Gain(2.0**-below), _whole(width, "floor"), name=f"{name}/index{k + 1}")
        # The field is signed and an index is not, so the two halves of the table change places.
        index = through(net, field, Formula(f"x + {1 << (width - 1)}"))
        counts = np.roll(np.arange(1 << width), 1 << (width - 1)) * 2.0**below
        if k == tables - 1:  # the bits that are dropped are made up for by their mean
            counts += (2.0**below - 1) / 2
        rows = np.exp(2j * np.pi * counts / 2.0**length + (0 if k else 1j * start))
        words, table_error = _words(rows, bits)
        factors.append(through(net, index, Lookup(words), name=f"{name}/table{k + 1}"))
        error += table_error
    carrier = factors[0]
    for k, factor in enumerate(factors[1:], 1):
        (product,) = add(net, Multiplier(), [carrier, factor])
        carrier = through(net, product, Quantizer(bits, 2.0), name=f"{name}/product{k}")
        error += _rounding_error(bits)
    return _Built(carrier, error, f"a {length}-bit phase accumulator and {tables} table(s)")


def _phase(net: Net[Block], tuning_word: int, length: int, ones: Wire, name: str) -> Wire:
    """Return n times the tuning word at sample n, wrapped to a word of this `length`."""
    pieces = {"tuning": tuning_word}
    if length > _USUAL_PHASE:
        low = tuning_word % (1 << _HALF_PHASE)
        pieces = {"tuning": tuning_word - low, "fine tuning": low}
    following = Wire(f"{name}/phase", ones.rate, Shape())
    phase = through(net, following, Delay(1))
    steps = [
        through(net, ones, Formula("x * word", word=float(piece)), name=f"{name}/{part}")
        for part, piece in pieces.items()
    ]
    (total,) = add(net, Summer("+" * (len(steps) + 1)), [phase, *steps])
    net.add(following.name, _whole(length).replace(name=following.name), [total], [following])
    return phase
