"""Opening fast transforms into stages of butterflies and twiddles, each of which can have its own word.

The FFT is Stockham's, which needs no reordering at either end (C. Van Loan, *Computational Frameworks for
the Fast Fourier Transform*, 1992). Real transforms and the DCT-IV of even size use one of half their size.
"""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from blocks import Block, Conjugate, Fold, Gain, Imaginary, Join, Real, Select
from blocks.model import Array, Term, Transform, WeightedSum
from flow._errors import blaming
from flow._ir.net import Net, Node, Wire, apply_rule
from flow.rewrite._edit import add, as_width, substitute, through
from flow.rewrite._equations import operations

# Radix 4 comes first since it rounds half as often as radix 2, and its butterflies need no products either.
# A size with a larger prime factor is done by Bluestein's method.
_RADICES = (4, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61)


class _Stage(NamedTuple):
    """Lane k of the output is the sum over p of `weights[p, k]` times lane `picks[p, k]` of the input."""

    picks: Array
    weights: Array

    def times(self, gain: Array | complex) -> _Stage:
        """Return the stage with a gain after it, which may have one value for each lane."""
        return _Stage(self.picks, self.weights * gain)

    def lanes(self, kept: Array) -> _Stage:
        """Return the stage that gives only these lanes, in this order."""
        return _Stage(self.picks[:, kept], self.weights[:, kept])


def open_transforms(net: Net[Block]) -> list[str]:
    """Replace each transform by its stages, and return the steps that were taken.

    A stage of butterflies is a `Select`, a `Gain` and a `Fold`, of which the last is called "name/stage1"
    and so on. The `Gain` between two such stages is called "name/twiddles1". Nothing is rounded.
    """

    def rule(node: Node[Block]) -> str | None:
        op = _transform_of(node)
        if op is None:
            return None
        wiring = _Wiring(net, node.name)
        with blaming(node.name):
            y = as_width(net, wiring.transform(op, node.inputs[0]), node.writes[0].width)
        substitute(net, node, y)
        net.labels.setdefault(node.name, y)
        return f"opened '{node.name}' into {wiring.counts.total()} stage(s)"

    return apply_rule(net, rule)


def _transform_of(node: Node[Block]) -> Transform | None:
    """Return the transform that a block consists of, apart from making its input complex."""
    *before, last = operations(node)
    if not isinstance(last, Transform) or len(node.inputs) > 1 or len(node.outputs) > 1:
        return None
    only_copies = all(
        isinstance(op, WeightedSum) and np.ndim(op.parts[0].weight) == 0 and list(op.parts) == [Term(0, 0, 1)]
        for op in before
    )
    return last if only_copies and len(before) <= 1 else None


class _Wiring:
    """Adds the stages of the transform called `name` to a net, and numbers them."""

    def __init__(self, net: Net[Block], name: str) -> None:
        self._net, self._name = net, name
        self.counts = Counter[str]()

    def transform(self, op: Transform, x: Wire) -> Wire:
        net, size = self._net, op.size
        if op.kind == "dct4":
            return self._stages(x, _dct4(size, op.scale))
        if op.kind == "irfft":  # the stages work on real numbers, since their result is real
            parts = add(net, Join(2), [through(net, x, Real()), through(net, x, Imaginary())])[0]
            return self._stages(parts, _inverse_real(size, op.scale))
        if op.kind == "rfft" and size % 2 == 0:
            even = 2 * np.arange(size // 2)
            packing = _Stage(np.array([even, even + 1]), np.repeat([[1], [1j]], size // 2, axis=1))
            z = self._stages(x, [packing, *_fft(size // 2, -1)])
            both = add(net, Join(2), [z, through(net, z, Conjugate())])[0]
            return self._stages(both, [_untangling(size).times(op.scale)])
        *stages, last = _fft(size, 1 if op.kind == "ifft" else -1, op.scale)
        return self._stages(x, [*stages, last.lanes(np.arange(size // 2 + 1)) if op.kind == "rfft" else last])

    def _stages(self, x: Wire, stages: list[_Stage]) -> Wire:
        for picks, weights in stages:
            lanes = picks.shape[1]
            if not np.array_equal(picks.ravel(), np.arange(x.shape.lanes)):
                x = through(self._net, as_width(self._net, x, x.shape.lanes), Select(picks.ravel()))
            if len(picks) == 1:
                x = through(self._net, x, Gain(weights[0]), name=self._next_name("twiddles"))
            else:
                name = self._next_name("stage")
                x = through(self._net, x, Gain(weights.ravel()), name=f"{name}.weights")
                x = through(self._net, x, Fold(lanes), name=name)
        return x

    def _next_name(self, kind: str) -> str:
        self.counts[kind] += 1
        return f"{self._name}/{kind}{self.counts[kind]}"


def unit_circle(numerators: Array, denominator: int) -> Array:
    """Return exp(j2π·numerators/denominator), in which the parts 0, ±½ and ±1 are exact."""
    points = np.exp(2j * np.pi * (numerators % denominator) / denominator)
    parts = np.stack([points.real, points.imag])
    halves = np.rint(2 * parts) / 2
    on_a_twelfth = 12 * numerators % denominator == 0
    real, imaginary = np.where(on_a_twelfth & np.isclose(parts, halves), halves, parts) + 0.0
    return np.asarray(real + 1j * imaginary)


def _twiddles(weights: Array) -> _Stage:
    return _Stage(np.arange(len(weights))[None], weights[None])


def _fft(size: int, sign: int, scale: float = 1.0) -> list[_Stage]:
    """Return the stages of y[k] = scale · Σ x[n]·exp(sign·j2πnk/size)."""
    radices, rest = [], size
    for radix in _RADICES:
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest > 1:
        return _bluestein(size, sign, scale)
    if size == 1:
        return [_twiddles(np.array([complex(scale)]))]
    stages, done = [], 1
    for radix in sorted(radices, key=lambda radix: radix == 4):
        # So far lane k·(size/done) + m holds bin k of the transform of x[m :: size/done].
        left = size // done // radix
        if done > 1:
            k, p, _ = np.indices((done, radix, left))
            stages.append(_twiddles(unit_circle(sign * k * p, done * radix).ravel()))
        p, q, k, m = np.indices((radix, radix, done, left)).reshape(4, radix, size)
        stages.append(_Stage((k * radix + p) * left + m, unit_circle(sign * p * q, radix)))
        done *= radix
    # The last butterflies take the part of the scale that is a shift, and the products before them the rest.
    shift = 2.0 ** math.ceil(math.log2(abs(scale))) if scale else 1.0
    stages[-1] = stages[-1].times(shift)
    products = -2 if len(stages) > 1 else -1
    stages[products] = stages[products].times(scale / shift)
    return stages


def _bluestein(size: int, sign: int, scale: float) -> list[_Stage]:
    """Return the stages of a transform of any size, as a convolution with a chirp."""
    padded = 1 << (2 * size - 2).bit_length()
    n, lane = np.arange(size), np.arange(padded)
    chirp = unit_circle(sign * n * n, 2 * size)
    kernel = np.zeros(padded, complex)
    kernel[n] = kernel[-n] = chirp.conj()
    *back, last = _fft(padded, 1, 1 / padded)
    return [
        _Stage(lane[None] % size, np.pad(chirp, (0, padded - size))[None]),
        *_fft(padded, -1),
        _twiddles(np.fft.fft(kernel)),
        *back,
        last.lanes(n),
        _twiddles(scale * chirp),
    ]


def _untangling(size: int) -> _Stage:
    """Return the stage that gives the bins of a real frame, from Z and then its conjugate side by side.

    Z is the transform of the even samples plus j times the odd ones.
    """
    half, k = size // 2, np.arange(size // 2 + 1)
    turned = 1j * unit_circle(-k, size)
    return _Stage(np.array([k % half, half + -k % half]), np.array([1 - turned, 1 + turned]) / 2)


def _on_parts(stage: _Stage) -> _Stage:
    """Return the same stage for real lanes, in which each real part is followed by its imaginary part."""
    picks = np.repeat(np.vstack([2 * stage.picks, 2 * stage.picks + 1]), 2, axis=1)
    weights = np.vstack([stage.weights, 1j * stage.weights])
    return _Stage(picks, np.ascontiguousarray(weights).view(float))


def _from_real(stage: _Stage) -> _Stage:
    """Return the same stage for a real input, giving each real part and then its imaginary part."""
    return _Stage(np.repeat(stage.picks, 2, axis=1), np.ascontiguousarray(stage.weights).view(float))


def _inverse_real(size: int, scale: float) -> list[_Stage]:
    """Return the stages from the real parts of the bins, and then their imaginary parts, to a real frame."""
    bins = size // 2 + 1

    def reading(k: Array, weights: Array, mirrored: Array | bool) -> _Stage:
        """The `weights` times the bins k, or their conjugates. The end bins have no imaginary part."""
        imaginary = np.where(mirrored, -1j, 1j) * (2 * k % size != 0)
        return _Stage(np.array([k, bins + k]), np.array([weights, weights * imaginary]))

    if size % 2:
        k = np.arange(size)
        spectrum = reading(np.minimum(k, size - k), np.ones(size), k >= bins)
        *stages, last = map(_on_parts, _fft(size, 1, scale))
        return [_from_real(spectrum), *stages, last.lanes(2 * k)]
    # The transform of half the size gives the even samples as its real parts, and the odd as its imaginary.
    k = np.arange(size // 2)
    turned = 1j * unit_circle(k, size)
    lower, upper = reading(k, 1 + turned, False), reading(size // 2 - k, 1 - turned, True)
    tangling = _Stage(np.vstack([lower.picks, upper.picks]), np.vstack([lower.weights, upper.weights]))
    return [_from_real(tangling), *map(_on_parts, _fft(size // 2, 1, scale))]


def _dct4(size: int, scale: float) -> list[_Stage]:
    """Return the stages of y[k] = 2·scale · Σ x[n]·cos(π(n + ½)(k + ½)/size).

    Their weights are real, so they serve for complex frames too.
    """
    if size % 2:
        # cos(π(n + ½)(k + ½)/size) is the real part of a padded transform with a twiddle on either side.
        n, k = np.arange(2 * size), np.arange(size)
        first = _Stage(n[None] % size, (unit_circle(-n, 4 * size) * (n < size))[None])
        *stages, last = _fft(2 * size, -1)
        ending = _twiddles(2 * scale * unit_circle(-(2 * k + 1), 8 * size))
        middle = map(_on_parts, [*stages, last.lanes(k)])
        return [_from_real(first), *middle, _on_parts(ending).lanes(2 * k)]
    # With z[n] = x[2n] + j·x[size − 1 − 2n], the outputs are paired in the same way.
    n = np.arange(size // 2)
    twiddles = unit_circle(-(8 * n + 1), 16 * size)
    first = _Stage(np.array([2 * n, size - 1 - 2 * n]), np.array([twiddles, 1j * twiddles]))
    ending = _on_parts(_twiddles(2 * scale * twiddles)).times(np.tile([1, -1], size // 2))
    k = np.arange(size)
    return [
        _from_real(first),
        *map(_on_parts, _fft(size // 2, -1)),
        ending.lanes(np.where(k % 2, size - k, k)),
    ]
