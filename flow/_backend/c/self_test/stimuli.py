"""The trials of a self-test: how long they last, how loud they are, and the very numbers in them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Carrier, Formula, MovingTap, Op, Rounding, Table, is_any_order
from flow._backend.c.interface import Interface, Port
from flow._backend.c.module import parts_of
from flow._backend.c.text import BYTES
from flow._ir.net import Net, is_loop
from flow._measure.side_streams import index_inputs

KEY_SHIFT = 40
"""Each input of each trial has a key of its own, which is shifted by this and added to a number's place."""

HELD_BITS = 4
"""The highest bits of each number, which a trial may hold for many samples to make low frequencies."""

FULL_GAIN, LEAST_GAIN = 4096, 256
"""Noise that swells is multiplied by a whole number between these, and divided by the first."""

_FEWEST_SAMPLES = 2048  # of the first input, once every delay is full
_SAMPLES_FOR_PEAKS = 1 << 14  # in a nonlinear graph, whose limits may be reached only by rare peaks
_NUMBERS_FOR_PEAKS = 1 << 19  # the most that are spent on that, in one trial
_FEWEST_ON_ANY_WIRE = 64
_LOOP_PASSES = 3  # times that a sample must have been round every loop
_TURNS_OF_A_ROW = 16  # how often each row of a table is due, so that chance misses none
_LONGEST_CARRIER = 4096  # samples; beyond a period of this, the code has no table to be gone through
_LONGEST_PERIOD = 1 << 17  # samples that are spent on going through the phases of any other operation
_MOST_NUMBERS = 1 << 25  # at all ports together, in all trials

_FLOAT_BITS = 24  # of a floating-point number, so that either precision holds it
_LONGEST_WORD = 44  # bits; the stream takes its input as doubles, in any full scale
_LONGEST_UNLIMITED = 24  # bits to which a word that nothing limits may grow, so that its sums still fit
_SHORTEST_WORD = 2
_OCTAVES_APART = 2  # between the levels of one trial and the next
_QUIETEST, _LOUDEST, _FURTHEST = -10, 6, 24  # octaves from full scale; the graph's constants widen the range


class Range(NamedTuple):
    """The numbers of an input are `scale` times the sum of `lowest` and so many random `bits`.

    Unless `rise` is 0, they swell to that size over so many samples, and are then faint for as many.
    """

    bits: int
    lowest: int
    scale: float
    rise: int


class Trial(NamedTuple):
    """A run from reset, with one range for each input. The highest bits last for 2^`hold` samples."""

    key: int
    hold: int
    ranges: tuple[Range, ...]


class _Level(NamedTuple):
    """How many `octaves` above full scale a trial is at its loudest, and what kind of noise it has."""

    octaves: int
    hold: int = 0
    signed: bool = True
    swells: bool = False


def scrambled(places: Array) -> Array:
    """Return 64 random bits for each whole number, by Steele, Lea and Flood's SplitMix64."""
    z = (places.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ z >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ z >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(z ^ z >> np.uint64(31))


def steps_of(port: Port) -> Array:
    """What 1 stands for in each number of a sample."""
    shape = port.wire.shape
    return np.repeat(np.broadcast_to(1.0 if port.step is None else port.step, shape.lanes), parts_of(shape))


class Stimuli:
    """The inputs for a graph, whose operations as `drawn` are a net.

    Attributes
    ----------
    count : int
        The samples of the first input in each trial.
    span : int
        How many of those it takes to get through every delay once.
    rules : dict
        For each input that takes indices, which may come first, and then which may follow each.
    """

    def __init__(self, drawn: Net[Op], interface: Interface) -> None:
        self._drawn, self._interface, self._base = drawn, interface, interface.module.clock.base
        self.real = np.float32 if interface.kind == "float" else np.float64
        self.rules = {name: _without_dead_ends(rule) for name, rule in index_inputs(drawn).items()}
        self.span = math.ceil(_longest_way(drawn, 1) * self._base)
        levels, ports = _levels(drawn), (*interface.inputs, *interface.outputs)
        numbers_per_sample = sum(port.wire.rate / self._base * port.wire.shape.elements for port in ports)
        lengths = [_FEWEST_SAMPLES, self.span, math.ceil(max(_times_to_cover(drawn)) * self._base)]
        if len(levels) > 1:
            lengths.append(min(_SAMPLES_FOR_PEAKS, _NUMBERS_FOR_PEAKS // numbers_per_sample))
        wanted = math.ceil(_longest_way(drawn, _LOOP_PASSES) * self._base) + max(lengths)
        room = _MOST_NUMBERS / numbers_per_sample
        self.count = max(1, min(wanted, math.floor(room)))
        settings = dict.fromkeys(
            (level.hold, tuple(self._range(port, level) for port in interface.inputs)) for level in levels
        )
        trials = [Trial(k * len(interface.inputs), *setting) for k, setting in enumerate(settings)]
        self.trials = trials[: max(1, math.floor(room / self.count))]

    def _range(self, port: Port, level: _Level) -> Range:
        words = [
            node.item for node in self._drawn.inputs[port.name].readers if isinstance(node.item, Rounding)
        ]
        is_limited = all(word.overflow != "none" for word in words)
        length = int(min((word.bits.min() for word in words), default=1))
        octaves = level.octaves if is_limited else min(level.octaves, max(_LONGEST_UNLIMITED - length, 0))
        if port.step is None:
            full_scale = min((float(word.full_scale.min()) for word in words), default=1.0)
            bits, scale = _FLOAT_BITS, 2.0 ** (math.ceil(math.log2(full_scale)) + octaves + 1 - _FLOAT_BITS)
        else:
            length = max(_SHORTEST_WORD, min(length + octaves, 8 * BYTES[self._interface.kind]))
            bits = min(length, _LONGEST_WORD)
            stays_exact = is_limited and (np.frexp(port.step)[0] == 0.5).all()
            scale = 2.0 ** (length - bits) if stays_exact else 1.0
        # Both the rise and the fall must have time to get through every delay.
        rise = self.samples(port, max((self.count - self.span) // 2, 1)) if level.swells else 0
        if level.signed:
            return Range(bits, -(1 << (bits - 1)), scale, rise)
        return Range(bits - 1, 0, scale, rise)

    def samples(self, port: Port, count: int) -> int:
        """How many samples a port has in the time of a `count` of the first input's."""
        return math.ceil(count * port.wire.rate / self._base)

    def inputs(self, trial: Trial) -> list[Array]:
        """Return what the stream is fed in a trial, which stands for just what the C generates."""
        chunks = []
        for k, port in enumerate(self._interface.inputs):
            shape, samples = port.wire.shape, self.samples(port, self.count)
            key = (trial.key + k) << KEY_SHIFT
            if port.name in self.rules:
                values = np.zeros((samples, shape.elements), self.real)
                values[:, :: parts_of(shape)] = _indices(self.rules[port.name], key, samples)[:, None]
            else:
                noise = _noise(key, trial.hold, trial.ranges[k], samples, shape.elements)
                values = (noise * steps_of(port)).astype(self.real)
            if shape.complex:
                values = values.view(np.result_type(self.real, np.complex64))
            chunks.append(values if shape.width else values[:, 0])
        return chunks


def _longest_way(net: Net[Op], passes: int) -> Fraction:
    """The longest time from an input to any wire, going so many times through all the delays of each loop."""
    late = dict.fromkeys(net.inputs.values(), Fraction())
    for group in net.components():
        reads = [
            (x, Fraction(node.item.history(k), x.rate)) for node in group for k, x in enumerate(node.inputs)
        ]
        time = max((late[x] + delay for x, delay in reads if x in late), default=Fraction())
        if is_loop(group):
            time += passes * sum(delay for x, delay in reads if x not in late)
        late.update({y: time for node in group for y in node.outputs})
    return max(late.values())


def _times_to_cover(net: Net[Op]) -> Iterator[Fraction]:
    """Yield how long each operation takes to use all of its phases or rows."""
    yield Fraction()
    for node in net.nodes:
        op = node.item
        if isinstance(op, Table):
            samples = _TURNS_OF_A_ROW * (len(op.rows) if is_any_order(op.follows) else int(op.follows.sum()))
        else:
            samples = min(2 * op.period, _LONGEST_CARRIER if isinstance(op, Carrier) else _LONGEST_PERIOD)
        yield max(samples, _FEWEST_ON_ANY_WIRE) / node.outputs[0].rate


def _levels(net: Net[Op]) -> list[_Level]:
    """One level shows all of a linear graph. Any other gets many, the most telling first."""
    if all(node.item.linear for node in net.nodes):
        return [_Level(0)]
    sizes = np.abs(
        np.concatenate([[1.0], *(np.ravel(c) for node in net.nodes for c in _constants(node.item))])
    )
    octaves = np.log2(sizes[np.isfinite(sizes) & (sizes > 0)])
    lowest = max(min(math.floor(octaves.min()), _QUIETEST), -_FURTHEST)
    highest = min(max(math.ceil(octaves.max()) + _OCTAVES_APART, _LOUDEST), _FURTHEST)
    ladder = sorted((k for k in range(lowest, highest + 1) if k % _OCTAVES_APART == 0), key=abs)
    # Loud, steady noise has the best chance of a rare peak that makes something overflow.
    steady = [_Level(k) for k in range(0, _LOUDEST + 1, _OCTAVES_APART)]
    # Its envelope is steady too, so only a swell crosses a threshold on an envelope, such as a gate's.
    swelling = [_Level(k, swells=True) for k in ladder]
    # Held numbers get through a lowpass filter at full size, and positive ones through a logarithm.
    special = [_Level(0, hold=6), _Level(0, signed=False), _Level(_OCTAVES_APART, hold=8)]
    return [*steady[:2], *swelling[:2], *special, *swelling[2:], *steady[2:]]


def _constants(op: Op) -> list[Array | float]:
    """The sizes at which an operation may begin to act differently."""
    if isinstance(op, Formula):
        return [
            *op.parameters,
            *(leaf.position for leaf in op.expression.walk() if leaf.function == "integer"),
        ]
    if isinstance(op, MovingTap):
        return [op.longest]
    if isinstance(op, Table):
        return [len(op.rows)]
    return [op.full_scale] if isinstance(op, Rounding) else []


def _noise(key: int, hold: int, within: Range, samples: int, elements: int) -> Array:
    """Rows of real numbers, as the C function `noise` makes them."""
    time, element = np.ogrid[:samples, :elements]
    word = scrambled(key + time * elements + element)
    if hold:
        held = scrambled(~(key + (time >> hold) * elements + element)) >> np.uint64(64 - HELD_BITS)
        word = held << np.uint64(64 - HELD_BITS) | word >> np.uint64(HELD_BITS)
    numbers = (word >> np.uint64(64 - within.bits)).astype(np.int64) + within.lowest
    if within.rise:
        phase = time % (2 * within.rise)
        gain = LEAST_GAIN + np.where(phase < within.rise, (FULL_GAIN - LEAST_GAIN) * phase // within.rise, 0)
        numbers = np.sign(numbers) * (np.abs(numbers) * gain // FULL_GAIN)  # C divides towards zero
    return np.asarray(numbers * within.scale)


def _without_dead_ends(follows: Array) -> Array:
    """Allow only indices that something may follow for ever, and put a line for the start on top."""
    if is_any_order(follows):
        return np.broadcast_to(True, (len(follows) + 1, len(follows)))
    usable = np.ones(len(follows), bool)
    while (still := (follows & usable).any(axis=1) & usable).any() and (still != usable).any():
        usable = still
    return np.vstack([usable, follows & usable])


def _indices(rule: Array, key: int, samples: int) -> Array:
    """A random walk, as the C function `next_index` takes it. Each trial starts at another index."""
    rows = rule.shape[1]
    draws = (scrambled(key + np.arange(samples)) >> np.uint64(32)).astype(np.int64)
    if is_any_order(rule):
        return np.asarray(draws % rows)
    draws[0] = key >> KEY_SHIFT
    choices = [np.flatnonzero(line).tolist() or [0] for line in rule]
    walk = [-1]
    for draw in draws.tolist():
        allowed = choices[walk[-1] + 1]
        walk.append(allowed[draw % len(allowed)])
    return np.array(walk[1:])
