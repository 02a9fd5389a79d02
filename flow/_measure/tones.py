"""Send tones through a skeleton, with no samples to store however long its delays are.

For an input exp(jωt), a wire holds exp(jωt) times a pattern that repeats with the rate changers. At
time t that pattern is Σ h·exp(−jω·lag), over the paths to it from the input. Its moment is the same sum
with each term times its lag, and the ratio of the two is the group delay. Time is in input samples.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Interpolation, Op, Shape, Terms, Transform, WeightedSum
from flow._integers import common_multiple
from flow._ir.net import Net, Node, Wire, is_loop
from flow._measure.matrices import multiplier
from flow._measure.skeleton import Envelope

_MOST_UNROLLED = 1 << 19  # terms or numbers in one period, beyond which only its mean is followed
_MOST_PHASED = 1 << 16  # terms in one period of a change of rate by any ratio
_MOST_AT_ONCE = 1 << 20  # numbers in a temporary array
_MOST_IN_LOOP = 1 << 22  # terms in one period of a feedback loop
_FINE_TURNS = 64  # consecutive samples whose turns are worked out once, for a long run of samples
_LOOP_WORK = 30  # how much longer a term takes in a loop than outside
_ROUNDED_SKEW = 1e-13  # of a lane's energy; so much may lack linear phase by rounding alone
_NOISE = 1e-22  # of the strongest lane's energy; rounding errors are smaller


class Grid(NamedTuple):
    """Frequencies from 0 to 1/2 in cycles per input sample, and the share of the band that each has."""

    frequencies: Array
    weights: Array

    @classmethod
    def coarse(cls) -> Grid:
        """Return a few frequencies that are in no simple ratio, some of them low enough for narrow filters.

        Linear phase is a property of the whole band, so a response that lacks it shows that almost anywhere.
        """
        golden = (math.sqrt(5) - 1) / 2
        spaced = (np.arange(8) + np.arange(1, 9) * golden % 1) / 16
        low = golden * np.geomspace(1e-4, 0.03, 6)
        return cls.at(np.sort(np.concatenate([low, spaced])))

    @classmethod
    def fine(cls, count: int) -> Grid:
        """Return evenly spaced frequencies, which miss the poles of integrators and resonators."""
        return cls((np.arange(count) + 0.5) / (2 * count), np.full(count, 1 / count))

    @classmethod
    def at(cls, frequencies: Array) -> Grid:
        edges = np.concatenate([[0], (frequencies[1:] + frequencies[:-1]) / 2, [0.5]])
        return cls(frequencies, 2 * np.diff(edges))


class Tones(NamedTuple):
    """What a wire holds. Both the pattern and its moment are in `values`."""

    values: Array  # of shape (samples in a period, real numbers in a sample, 2, frequencies)
    skew: float = 0.0  # the worst of any signal whose envelope this is made from

    def mean(self) -> Tones:
        """Return the part that is at the input's own frequency, without its images."""
        return self._replace(values=self.values.mean(axis=0, keepdims=True)) if len(self.values) > 1 else self


class Spectrum:
    """The response of each lane, without images, at the frequencies of a grid and their negatives."""

    def __init__(self, tones: Tones, shape: Shape, grid: Grid) -> None:
        (values,) = tones.mean().values
        both = np.concatenate([values, values.conj()], axis=-1)
        lanes = both[0::2] + 1j * both[1::2] if shape.complex else both
        self._angles = 2 * np.pi * np.concatenate([grid.frequencies, -grid.frequencies])
        self._weights = np.tile(grid.weights, 2) / 2
        self.scale = float(np.abs(lanes[:, 0]).max()) or 1.0  # what the responses have been divided by
        self._response, moment = lanes[:, 0] / self.scale, lanes[:, 1] / self.scale
        self._power = np.abs(self._response) ** 2
        self._product = (moment * self._response.conj()).real  # the power times the group delay
        self.energies = self._power @ self._weights
        self.heard = self.energies > _NOISE * self.energies.max()
        self.centers = self._product @ self._weights / np.where(self.heard, self.energies, np.inf)

    @property
    def center(self) -> float:
        """The mean group delay over all lanes, weighted by energy."""
        return float(self.centers @ self.energies / self.energies.sum())

    def scatter(self) -> float:
        """Return how far the group delay strays from `center` where the response is strong."""
        stray = (self._product - self.center * self._power) ** 2
        return math.sqrt((stray @ self._weights).sum() / (self._power**2 @ self._weights).sum())

    def simplest_center(self) -> Fraction:
        """Return the simplest fraction that is as near to `center` as that is sure."""
        center = Fraction(self.center)
        error = 4 * self.scatter() + 1e-13 * (1 + abs(self.center))
        simple = (center.limit_denominator(1 << bits) for bits in range(53))
        return next(fraction for fraction in simple if abs(fraction - center) <= error)

    def _advanced(self, delay: float | Array) -> Array:
        return np.asarray(self._response * np.exp(1j * np.multiply.outer(delay, self._angles)))

    def skew(self, delay: float | Array, *, pooled: bool = False) -> float:
        """Return the share of energy that lacks linear phase with this delay: in the worst lane, or all."""
        symmetric = np.abs(self._advanced(delay) ** 2 @ self._weights)
        rest = self.energies - symmetric - _NOISE * self.energies.max()
        if pooled and self.heard.any():
            return float(rest.sum() / self.energies.sum())
        return float((rest[self.heard] / self.energies[self.heard]).max(initial=0.0))

    def impurity(self, delay: float) -> float:
        """Return the share of the energy that is not in a plain copy of the input with this delay."""
        copies = np.abs(self._advanced(delay) @ self._weights) ** 2
        return float(1 - copies.sum() / self.energies.sum())


class Sweep:
    """The tones at the outputs of a skeleton, when one `lane` of the input `source`, or all, is fed.

    Attributes
    ----------
    outputs : dict
        The tones on each output wire that the source reaches.
    work, widest : int
        For one frequency, about how many products it took, and the most numbers on a wire.
    """

    def __init__(self, net: Net[Op], source: Wire, grid: Grid, lane: int | None = None) -> None:
        self.grid, self._unit = grid, source.rate
        self.work = self.widest = source.shape.elements
        values = np.zeros((1, source.shape.elements, 2, len(grid.frequencies)), complex)
        real_parts = values[0, :: 1 + source.shape.complex, 0]
        real_parts[slice(None) if lane is None else lane] = 1
        self._tones = {source: Tones(values)}
        unread = {wire: len(wire.readers) for wire in self._tones}
        for group in net.components():
            if any(x in self._tones for node in group for x in node.inputs):
                made = self._loop(group) if is_loop(group) else [self._through(group[0])]
                for node, tones in zip(group, made, strict=True):
                    self._tones[node.outputs[0]] = tones
                    unread[node.outputs[0]] = len(node.outputs[0].readers)
                    self.widest = max(self.widest, tones.values[:, :, 0, 0].size)
                for x in (x for node in group for x in set(node.inputs) if x in unread):
                    unread[x] -= 1
                    if not unread[x] and not x.exported:
                        del self._tones[x]
        self.outputs = {wire: self._tones[wire] for wire in net.outputs.values() if wire in self._tones}

    def spacing(self, wire: Wire) -> float:
        """Return the time from one sample of a wire to the next."""
        return 1.0 if wire.rate == self._unit else float(self._unit / wire.rate)

    def _slices(self, size: int) -> Iterator[slice]:
        """Yield so few frequencies at a time that `size` numbers for each fit in a temporary array."""
        step = max(_MOST_AT_ONCE // max(size, 1), 1)
        return (slice(first, first + step) for first in range(0, len(self.grid.frequencies), step))

    def _turns(self, times: Array, some: slice) -> Array:
        """Return exp(jωt), with a row for each time."""
        return np.asarray(np.exp(2j * np.pi * np.multiply.outer(times, self.grid.frequencies[some])))

    def _turns_of_samples(self, indices: Array, spacing: float, some: slice) -> Array:
        """Return `_turns` for the samples at some rising `indices`. Many are products from two tables."""
        if len(indices) < 4 * _FINE_TURNS or indices[-1] - indices[0] > 4 * len(indices):
            return self._turns(indices * spacing, some)
        coarse, fine = np.divmod(indices - indices[0], _FINE_TURNS)
        starts = indices[0] + _FINE_TURNS * np.arange(coarse[-1] + 1)
        turns = self._turns(starts * spacing, some).take(coarse, axis=0)
        turns *= self._turns(np.arange(_FINE_TURNS) * spacing, some).take(fine, axis=0)
        return np.asarray(turns)

    def _through(self, node: Node[Op]) -> Tones:
        op, inputs = node.item, [self._tones.get(x) for x in node.inputs]
        spacings = [self.spacing(x) for x in node.inputs]
        if inputs[0] is not None:
            if isinstance(op, Envelope):
                return self._envelope(inputs[0], node.reads[0])
            if isinstance(op, WeightedSum) and self._is_plain_filter(node, op, inputs[0]):
                return self._filtered(inputs[0], op, spacings[0])
            if isinstance(op, Transform):
                return self._transformed(inputs[0], op, node.reads[0])
            if (
                isinstance(op, Interpolation)
                and op.up * op.pieces.shape[2] * node.reads[0].elements > _MOST_PHASED
            ):
                # Its period is too long to write out, and it is made to leave no images.
                spacings = [spacings[0] / len(op.pieces)]
                return self._applied(_kernel(op, node.reads[0]), [inputs[0].mean()], spacings, 0.0)
        return self._applied(_terms(node), inputs, spacings, self.spacing(node.outputs[0]))

    def _is_plain_filter(self, node: Node[Op], op: WeightedSum, tones: Tones) -> bool:
        """Whether it is a short filter, gain or delay of one real scalar whose tones have no images."""
        short = len(op.parts) * len(self.grid.frequencies) <= _MOST_AT_ONCE
        return short and len(tones.values) == 1 and node.reads == node.writes == [Shape()]

    def _filtered(self, tones: Tones, op: WeightedSum, spacing: float) -> Tones:
        """Multiply by a plain filter's response. Long chains are made of these, and need no matrices."""
        lags = spacing * np.array([part.lag for part in op.parts])
        weights = np.array([part.weight for part in op.parts]).real
        response, moment = np.array([weights, weights * lags]) @ self._turns(-lags, slice(None))
        values = tones.values * response
        values[:, :, 1] += tones.values[:, :, 0] * moment
        self.work += len(lags) + 1
        return Tones(values, tones.skew)

    def _envelope(self, tones: Tones, shape: Shape) -> Tones:
        spectrum = Spectrum(tones, shape, self.grid)
        delayed = np.sqrt(spectrum.energies)[:, None] * self._turns(-spectrum.centers, slice(None))
        values = np.zeros_like(tones.values[:1])
        values[0, :: 1 + shape.complex] = np.stack([delayed, delayed * spectrum.centers[:, None]], axis=1)
        # Rounding blurs the center of a faint lane, so the one that all may share is tried first.
        skew = spectrum.skew(spectrum.center) if spectrum.heard.any() else 0.0
        if skew > _ROUNDED_SKEW:
            skew = spectrum.skew(spectrum.centers)
        return Tones(values * spectrum.scale, max(tones.skew, skew))

    def _transformed(self, tones: Tones, op: Transform, shape: Shape) -> Tones:
        """The transform is linear over the reals, so it takes the real and imaginary parts in turn."""
        frames = np.ascontiguousarray(np.moveaxis(tones.values.view(float), 1, -1))
        result = np.ascontiguousarray(op.apply(frames.view(complex) if shape.complex else frames)).view(float)
        self.work += 2 * len(frames) * shape.elements
        return tones._replace(values=np.ascontiguousarray(np.moveaxis(result, -1, 1)).view(complex))

    def _applied(
        self, terms: Terms, inputs: Sequence[Tones | None], spacings: Sequence[float], out_spacing: float
    ) -> Tones:
        """Return the tones that a matrix makes of its inputs, of which those that are None are silent."""
        given = {read: tones for read, tones in enumerate(inputs) if tones is not None}
        periods = [
            len(tones.values) // math.gcd(len(tones.values), terms.down[k]) for k, tones in given.items()
        ]
        repeats = math.lcm(*periods)
        if repeats * max(len(terms.row), terms.rows) > _MOST_UNROLLED:
            given = {read: tones.mean() for read, tones in given.items()}
        elif repeats > 1:
            terms = terms.repeated(repeats)
        self.work += len(terms.row) + terms.rows
        (elements,), averaged = terms.out_elements, terms.up > 1 and terms.rows > _MOST_UNROLLED
        times = np.arange(terms.up) * out_spacing
        values = np.zeros((1 if averaged else terms.up, elements, 2, len(self.grid.frequencies)), complex)
        for read, tones in given.items():
            mine = (terms.read == read) & (terms.weight != 0)
            columns, column = np.unique(terms.column[mine], return_inverse=True)
            shape, reals = (terms.rows, len(columns)), 4 * len(self.grid.frequencies)
            multiply = multiplier(terms.weight[mine], terms.row[mine], column, shape, reals)
            index, element = np.divmod(columns, terms.in_elements[read])
            indices, which = np.unique(index, return_inverse=True)
            for some in self._slices(max(shape)):
                # A lag is the time of the output less that of the input, so each end is turned by its own.
                x = tones.values[index % len(tones.values), element, :, some]
                if index.any():
                    x[:, 1] -= (index * spacings[read])[:, None] * x[:, 0]
                    x *= self._turns_of_samples(indices, spacings[read], some)[which, None]
                product = multiply(np.ascontiguousarray(x).view(float).reshape(len(x), 4 * x.shape[-1]))
                y = product.view(complex).reshape(terms.up, elements, 2, -1)
                if terms.up > 1:
                    y *= self._turns_of_samples(np.arange(terms.up), -out_spacing, some)[:, None, None]
                    y[:, :, 1] += times[:, None, None] * y[:, :, 0]
                if len(given) == 1 and y.shape == values.shape:  # new memory costs as much as the sums
                    values = y
                else:
                    values[..., some] += y.mean(axis=0) if averaged else y
        return Tones(values, max((tones.skew for tones in given.values()), default=0.0))

    def _loop(self, nodes: Sequence[Node[Op]]) -> list[Tones]:
        """Solve for the tones round a feedback loop, over one period of it."""
        matrices = {node: _terms(node) for node in nodes}
        forced = {}  # what each wire of the loop gets from outside it
        for node, terms in matrices.items():
            inputs, (y,) = [self._tones.get(x) for x in node.inputs], node.outputs
            forced[y] = self._applied(terms, inputs, [*map(self.spacing, node.inputs)], self.spacing(y))
        own_period = common_multiple([terms.up / node.outputs[0].rate for node, terms in matrices.items()])
        period = common_multiple([own_period, *(len(tones.values) / y.rate for y, tones in forced.items())])
        density = sum(len(terms.row) * node.outputs[0].rate / terms.up for node, terms in matrices.items())
        if density * period > _MOST_UNROLLED:
            period, forced = own_period, {y: tones.mean() for y, tones in forced.items()}
        if density * period > _MOST_IN_LOOP:
            raise ValueError(f"the loop through '{nodes[0].name}' has too long a period to be followed")

        # The unknowns are the numbers on each wire in that period, one wire after another.
        unknowns: dict[Wire, range] = {}
        given, first = [], 0
        for y, tones in forced.items():
            samples = np.arange(int(period * y.rate)) % len(tones.values)
            given.append(tones.values[samples].reshape(-1, *tones.values.shape[2:]))
            unknowns[y] = range(first, first + len(given[-1]))
            first = unknowns[y].stop
        entries = [e for node, terms in matrices.items() for e in self._fed_back(node, terms, unknowns)]
        solution = self._solved(np.concatenate(given), *map(np.concatenate, zip(*entries, strict=True)))
        skew = max(tones.skew for tones in forced.values())
        return [
            Tones(solution[own.start : own.stop].reshape(-1, y.shape.elements, *solution.shape[1:]), skew)
            for y, own in unknowns.items()
        ]

    def _fed_back(self, node: Node[Op], terms: Terms, unknowns: dict[Wire, range]) -> Iterator[list[Array]]:
        """Yield the rows, columns, weights and lags of a node's terms on each wire of its own loop."""
        (y,) = node.outputs
        terms = terms.repeated(len(unknowns[y]) // terms.rows)
        for read, x in enumerate(node.inputs):
            if x in unknowns:
                own = terms.select(terms.read == read)
                written, taken = own.row // y.shape.elements, own.column // x.shape.elements
                lag = written * self.spacing(y) - taken * self.spacing(x)
                column = unknowns[x].start + own.column % len(unknowns[x])
                yield [unknowns[y].start + own.row, column, own.weight, lag]

    def _solved(self, given: Array, row: Array, column: Array, weight: Array, lag: Array) -> Array:
        """Return y = given + A·y, in which A has these entries. Many frequencies share one sparse system."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.work += _LOOP_WORK * (len(row) + len(given))
        solution = np.empty_like(given)
        for some in self._slices(len(row) + len(given)):
            entries = weight[:, None] * self._turns(-lag, some)
            first = len(given) * np.arange(entries.shape[1])  # the first unknown of each frequency
            places = (row[:, None] + first).ravel(), (column[:, None] + first).ravel()
            shape = (len(given) * len(first),) * 2
            gains = sparse.csc_array((entries.ravel(), places), shape)
            moments = sparse.coo_array(((entries * lag[:, None]).ravel(), places), shape)
            try:
                factors = splu(sparse.eye_array(shape[0], format="csc") - gains)
            except RuntimeError:
                raise ValueError("a loop has a pole on the unit circle") from None
            pattern = factors.solve(given[:, 0, some].T.ravel())
            moment = factors.solve(given[:, 1, some].T.ravel() + moments @ pattern)
            solution[..., some] = np.reshape([pattern, moment], (2, len(first), -1)).transpose(2, 0, 1)
        return solution


def _terms(node: Node[Op]) -> Terms:
    terms = node.item.terms(node.reads, node.writes)
    if terms is None:
        raise ValueError(f"'{node.name}' has too long a period to be followed round a loop")
    return terms


def _kernel(op: Interpolation, shape: Shape) -> Terms:
    """Return an interpolator's response in continuous time, as taps that lie one piece apart."""
    taps = op.pieces[:, 0].T.reshape(-1, 1) / len(op.pieces)
    numbers, number = Shape(shape.elements), np.arange(shape.elements)
    return Terms.of([numbers], numbers, number, -np.arange(len(taps))[:, None], number, taps)
