"""How a signal passes through a user's own function, which cannot say so and has to be tried.

The function is run alone, in Python, on short signals.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Function, Samples, Shape, Terms

_SIZES = (1.0, 1e3, 1e6, 1e12, 1e-3, 1e-6)  # of the impulses, tried in turn until one comes out
_MOST_LANES = 8  # that are run, where each has parameters of its own
_MOST_SAMPLES = 1 << 17  # in one run
_MOST_CALLS = 1 << 14  # to find the matrix of a linear function of whole frames
_SPARE_SAMPLES = 16  # beyond those that the state could hold
_ROUNDING = 1e-9  # relative
_NEARLY_ALL = 0.99  # of a response's energy


class UntraceableError(Exception):
    """The function has no finite response to stand in for it. The message completes "the block ..."."""


class Traced(NamedTuple):
    """A linear map from all the inputs to one output. If it is `even`, it maps their sizes."""

    terms: Terms
    even: bool = False


class Trials:
    """Runs of one function on wires of the shapes `reads` and `writes`, the last of which is its state."""

    def __init__(self, op: Function, reads: Sequence[Shape], writes: Sequence[Shape]) -> None:
        self._reads, self._output = list(reads), writes[0]
        self._op, self._tried_reads, self._tried_writes = op, list(reads), list(writes)
        self._tried_lane = np.arange(self._output.lanes)  # for each lane, the one that is run in its place
        if not op.frames:
            rows = np.atleast_2d(op.parameters)
            count = min(len(rows), _MOST_LANES)
            self._tried_lane = self._tried_lane * count // self._output.lanes
            self._op = dataclasses.replace(op, parameters=rows[np.arange(count) * len(rows) // count])
            self._tried_reads = [Shape(count, x.complex) for x in reads]
            y = Shape(count, self._output.complex)
            self._tried_writes = [y] * (len(writes) - 1) + [op.state_shape(y)]
        held = len(op.initial) // (min(x.lanes for x in reads) if op.frames else 1)
        longest = held if op.memory is None else op.memory
        self._length = min(3 * longest + _SPARE_SAMPLES, _MOST_SAMPLES) if len(op.initial) else 1

    def traced(self, write: int, carriers: Sequence[int]) -> Traced:
        """Return what stands in for one output. The `carriers` are the inputs that may hold its signal.

        They are in order of preference. Any other input is taken for a gain, and held at 1.
        """
        matrix_calls = self._length * sum(x.elements for x in self._reads) if self._op.frames else 0
        if len(carriers) == len(self._reads) and matrix_calls <= _MOST_CALLS and self._is_linear(write):
            matrix = self._matrix(write)
            if len(matrix.row):  # a gate that opens on any signal seems linear, but lets no impulse through
                return Traced(matrix)
        # If nothing comes of any carrier alone they are factors, and the first is the signal.
        for signals in (carriers, carriers[:1]):
            found = {read: self._passing(write, read, signals) for read in signals}
            if passing := {read: taps for read, taps in found.items() if taps is not None}:
                break
        else:
            if self._length > 1:
                raise UntraceableError("lets no test signal through")
            passing = {carriers[0]: _Taps(np.ones((1, 1)), even=False)}
        if len(passing) == 1:  # with nothing to be added to, the size of the response does not matter
            ((read, taps),) = passing.items()
            passing[read] = taps._replace(weights=taps.weights / _largest(taps.weights))
        return Traced(self._lane_by_lane(passing), all(taps.even for taps in passing.values()))

    def _run(self, write: int, inputs: Sequence[Array]) -> Array:
        given = [Samples(x, shape) for x, shape in zip(inputs, self._tried_reads, strict=True)]
        outputs = [Samples(self._zeros(y)[:0], y) for y in self._tried_writes]
        try:
            with np.errstate(all="ignore"):
                y = self._op.evaluate(given, outputs, np.arange(self._length))[write]
        except Exception as error:  # it is the user's code, which may raise anything
            raise UntraceableError(f"raises {error!r:.80} on a test signal") from None
        return np.asarray(np.nan_to_num(y, posinf=0, neginf=0))

    def _zeros(self, shape: Shape) -> Array:
        return np.zeros((self._length, shape.lanes), complex if shape.complex else float)

    def _is_linear(self, write: int) -> bool:
        """Whether it is time-invariant, and a sum of signals of any sizes gives the sum of what each does."""
        random = np.random.default_rng(0)
        first, second = ([self._zeros(x) for x in self._tried_reads] for _ in range(2))
        for x in (*first, *second):
            random.standard_normal(out=x.view(float))
        a, b = self._run(write, first), self._run(write, second)
        for p, q in ((-1e6, 1.0), (1.0, 1.0), (1e-9, 1e-9)):
            mixed = self._run(write, [p * x + q * other for x, other in zip(first, second, strict=True)])
            if not np.abs(mixed - p * a - q * b).max() < _ROUNDING * np.abs(mixed).max():
                return False
        later = self._run(write, [np.pad(x, ((1, 0), (0, 0)))[:-1] for x in first])
        return bool(np.allclose(later[1:], a[:-1], rtol=0, atol=_ROUNDING * np.abs(a).max()))

    def _matrix(self, write: int) -> Terms:
        """Return the matrix of a linear function, from its response to each number that it reads."""
        y, pieces = self._output, []
        for read, x in enumerate(self._reads):
            for element in range(x.elements if self._op.frames else 1 + x.complex):
                inputs = [self._zeros(shape) for shape in self._tried_reads]
                # A function of one lane is given the impulse on all its lanes at once.
                step = x.elements if self._op.frames else 1 + x.complex
                inputs[read].view(float)[0, element::step] = 1
                response = _ended(self._run(write, inputs))[:, self._tried_lane]
                numbers = np.ascontiguousarray(response).view(float)
                lag, row = np.nonzero(numbers)
                lane = 0 if self._op.frames else row // (1 + y.complex) % x.lanes
                column = lane * (1 + x.complex) + element - lag * x.elements
                pieces.append((row, np.full_like(row, read), column, numbers[lag, row]))
        row, source, column, weight = map(np.concatenate, zip(*pieces, strict=True))
        elements = tuple(x.elements for x in self._reads)
        return Terms(row, source, column, weight, 1, (1,) * len(elements), (y.elements,), elements)

    def _passing(self, write: int, read: int, signals: Sequence[int]) -> _Taps | None:
        """Return the taps through which a nonlinear function passes one input, if anything comes out."""
        rest = [self._zeros(x) + (k not in signals) for k, x in enumerate(self._tried_reads)]
        silence = self._run(write, rest)

        def response(size: float, width: int) -> Array:
            inputs = [x.copy() for x in rest]
            inputs[read][:width] = size
            return np.asarray(self._run(write, inputs) - silence)

        # A median lets no impulse through, but it does a burst.
        for width in dict.fromkeys([1, max(self._length // 3, 1)]):
            for size in _SIZES:
                if (y := response(size, width)).any():
                    even = np.allclose(response(-size, width), y, rtol=1e-3, atol=0)
                    return _Taps(_taps_of(y / size, width), even)
        return None

    def _lane_by_lane(self, passing: dict[int, _Taps]) -> Terms:
        """Return the map in which each lane passes through its taps. Unequal widths wrap round."""
        y, pieces = self._output, []
        for read, (weights, _) in passing.items():
            lanes = np.arange(max(y.lanes, self._reads[read].lanes))
            lag = np.flatnonzero(weights.any(axis=1))[:, None]
            weight = weights[lag, self._tried_lane[lanes % y.lanes] % weights.shape[1]]
            fields = np.broadcast_arrays(lanes % y.lanes, -lag, lanes % self._reads[read].lanes, weight, read)
            pieces.append([values.ravel() for values in fields])
        out_lane, index, in_lane, weight, source = map(np.concatenate, zip(*pieces, strict=True))
        return Terms.of(self._reads, y, out_lane, index, in_lane, weight, read=source)


class _Taps(NamedTuple):
    weights: Array  # of shape (lags, lanes)
    even: bool  # the response is the same for an input of the other sign


def _taps_of(response: Array, width: int) -> Array:
    """Return taps for the response to a burst of this `width`. What is nearly a delay becomes just that."""
    energy = np.abs(response) ** 2
    silent = ~energy.any(axis=0)  # such lanes are gated more strictly, and pass what the others do
    response = np.where(silent, response[:, [energy.sum(axis=0).argmax()]], response)
    energy = np.abs(response) ** 2
    lags = np.arange(len(response))[:, None]
    if width > 1:
        # The burst's end tells the delay, since a gate may be slow to open at its start.
        passed = np.abs(_ended(response)) > np.abs(response).max(axis=0) / 2
        delay = np.maximum((lags * passed).max(axis=0) - (width - 1), 0)
        return np.asarray(1.0 * (lags == delay))
    if (energy.max(axis=0) >= _NEARLY_ALL * energy.sum(axis=0)).all():
        return np.where(lags == energy.argmax(axis=0), response, 0)
    return _ended(response)


def _ended(response: Array) -> Array:
    if (
        len(response) > 1
        and np.abs(response[-_SPARE_SAMPLES // 2 :]).max() > _ROUNDING * np.abs(response).max()
    ):
        raise UntraceableError("has a response that does not end, like that of a recursive filter")
    return response


def _largest(weights: Array) -> Array:
    """Return the weight of each lane that is largest in size."""
    return np.take_along_axis(weights, np.abs(weights).argmax(axis=0)[None], axis=0)
