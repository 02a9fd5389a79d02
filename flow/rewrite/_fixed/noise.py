"""What each word costs: the power of the error that it alone adds to each output.

A quantizer is taken for a source of white noise, which is fed in on its wire. The errors of coefficients
and of mixers follow the signal, so those are changed slightly, and the graph is run again.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

from blocks import Block, Summer
from blocks.model import Array
from flow._ir.net import Net, Wire, is_loop
from flow._ir.queries import reachable
from flow.rewrite._fixed.design import Design
from flow.rewrite._fixed.simulation import Simulation, numbers_per_time, power, white_noise
from flow.rewrite._fixed.words import CoefficientWord, Numbers, Word, by_parts, merged

Thing = TypeVar("Thing")

BIT_DB = 20 * math.log10(2)
"""What one more bit gains, in decibels."""

_RUNNING_BUDGET = 1 << 31  # numbers on all wires, over all the runs with noise fed in
_FEWEST_RUNS = 12
_COMPILING_BUDGET = 4000  # blocks, over all the graphs that are compiled with other coefficients
_FEWEST_COMPILED, _MOST_COMPILED = 6, 32
_PROBE_BITS, _PROBE_BITS_IN_LOOP = 4, 12  # beyond those of the ratio, for a change that acts linearly
_WRAPPING_PROBE = 2.0**-44  # of the full scale; an integrator's noise grows by most of its word


def groups(things: Sequence[Thing], most: int) -> list[Sequence[Thing]]:
    """Cut a sequence into at most so many runs of nearly one length."""
    count = min(len(things), most)
    return [things[len(things) * k // count : len(things) * (k + 1) // count] for k in range(count)]


def feed_noise_in(net: Net[Block], wires: Sequence[Wire]) -> None:
    """Give a net a further input for each of some wires, which is added to it."""
    for k, wire in enumerate(wires):
        noise, noisy = wire.twin(), wire.twin()
        net.inputs[f"noise input {k}"] = noise
        net.redirect(wire, noisy)
        net.add("Summer", Summer(), [wire, noise], [noisy])
        net.labels[f"noisy {k}"] = noisy


def noise_powers(net: Net[Block], inputs: Sequence[Array], variances: Sequence[float]) -> Array:
    """Return the power at each output, by rows, of white noise on each input that `feed_noise_in` added.

    If there are too many to run one by one, neighbors are run together and share the result equally.
    """
    ports = list(net.inputs.values())[len(inputs) :]
    duration = min(len(x) / wire.rate for x, wire in zip(inputs, net.inputs.values(), strict=False))
    random = np.random.default_rng(1)
    silence = [
        np.broadcast_to(0j if x.shape.complex else 0.0, (math.ceil(duration * x.rate), x.shape.lanes))
        for x in ports
    ]
    simulation = Simulation(net)
    quiet = simulation.run([*inputs, *silence])
    runs = max(_FEWEST_RUNS, int(_RUNNING_BUDGET / (duration * numbers_per_time(net.wires()))))
    powers = np.zeros((len(ports), len(net.outputs)))
    for group in groups([k for k, variance in enumerate(variances) if variance], runs):
        fed = list(silence)
        for k in group:
            fed[k] = white_noise(ports[k], duration, math.sqrt(3 * variances[k]), random)
        powers[list(group)] = simulation.errors([*inputs, *fed], quiet) / len(group)
    return powers


class Costs:
    """The gain from each word's `error` to the power at each output, measured near a ratio of `snr` dB."""

    def __init__(self, design: Design, inputs: Sequence[Array], snr: float) -> None:
        self._design, self._inputs, self._snr = design, inputs, snr
        self._ideal = Simulation(design.build({}).net).run(inputs)
        self._powers = np.array([power(y) for y in self._ideal])
        self.gains: dict[Word, Array] = {word: np.zeros(len(self._ideal)) for word in design.words}
        self._measure_wires()
        runs = int(
            np.clip(_COMPILING_BUDGET // len(design.net.nodes or [None]), _FEWEST_COMPILED, _MOST_COMPILED)
        )
        self._measure_coefficients(runs)
        self._measure_carriers(runs)

    def include(self, other: Costs) -> None:
        """Take each gain that was larger for another signal."""
        self.gains = {word: np.maximum(gain, other.gains[word]) for word, gain in self.gains.items()}

    def _measure_wires(self) -> None:
        design = self._design
        inexact = [word for word in design.wires if word.wire.source and not word.exact]
        words = [word for word in inexact if word.wire.readers]
        for word in inexact:
            if not word.wire.readers:  # its noise goes straight to an output
                reached = [y is word.wire for y in design.net.outputs.values()]
                self.gains[word] = word.wire.shape.elements * np.array(reached, float)
        if not words:
            return
        found = design.levels(words, self._inputs)
        squares = [level.mean_square or word.full_scale**2 for word, level in zip(words, found, strict=True)]
        variances = [
            (word.full_scale * _WRAPPING_PROBE) ** 2 if word.wraps else square * 10 ** (-self._snr / 10) / 4
            for word, square in zip(words, squares, strict=True)
        ]
        copy = design.copy({})
        feed_noise_in(copy.net, [copy.wires[word.wire] for word in words])
        copy.wires.update({word.wire: copy.net.labels[f"noisy {k}"] for k, word in enumerate(words)})
        powers = noise_powers(design.quantized(copy, {}).net, self._inputs, variances)
        for word, row, variance, square in zip(words, powers, variances, squares, strict=True):
            self._note(word, word.wire, row / variance, square)

    def _measure_coefficients(self, runs: int) -> None:
        design, random = self._design, np.random.default_rng(2)
        looping = {node for group in design.net.components() if is_loop(group) for node in group}

        def nudged(word: CoefficientWord) -> Numbers:
            """Move at random each number that rounding would move."""
            bits = round(self._snr / BIT_DB) + (_PROBE_BITS_IN_LOOP if word.node in looping else _PROBE_BITS)
            steps = word.steps(min(bits, word.most))

            def change(counts: Array) -> Array:
                return np.asarray(random.uniform(-0.5, 0.5, counts.shape) * (counts != np.rint(counts)))

            exact = word.exact_values()
            return {
                key: x + steps[key] * by_parts(change, np.asarray(x / steps[key])) for key, x in exact.items()
            }

        for group in groups(design.coefficients, runs):
            # The errors of a few coefficients may cancel by chance, so those of a loop are drawn again.
            draws = 3 if len(design.coefficients) <= runs // 2 and group[0].node in looping else 1
            powers, distances = np.zeros(len(self._ideal)), np.zeros(len(group))
            for _ in range(draws):
                values = merged(map(nudged, group))
                powers += Simulation(design.build({}, values).net).errors(self._inputs, self._ideal)
                distances += [word.distance(values) for word in group]
            for word, distance in zip(group, distances, strict=True):
                gain = powers / len(group) / distance if distance else 0 * powers
                self._note(word, word.node.outputs[0], gain, 1.0)

    def _measure_carriers(self, runs: int) -> None:
        for group in groups(self._design.carriers, runs):
            bits = min(round(self._snr / BIT_DB) + _PROBE_BITS, group[0].most - _PROBE_BITS)
            net = self._design.build(dict.fromkeys(group, bits)).net
            powers = Simulation(net).errors(self._inputs, self._ideal)
            for word in group:
                self._note(word, word.node.outputs[0], powers / len(group) / word.error(bits), 1.0)

    def _note(self, word: Word, wire: Wire, gain: Array, size: float) -> None:
        """Keep a gain. One that tells nothing is replaced: the word then needs the ratio itself.

        That happens before a threshold that the change did not cross, or if the change broke the graph.
        """
        if not gain.any() or not np.isfinite(gain).all():
            reached = reachable([wire], lambda x: [y for node in x.readers for y in node.outputs])
            gain = self._powers / size * [y in reached for y in self._design.net.outputs.values()]
        self.gains[word] = gain
