"""What a block's equations say about it. This is all that the rewrites know of a block."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from blocks import DCT4, FFT, FIR, IFFT, Block, Delay, Gain, Matrix, PolynomialMatrix, RealFFT, RealIFFT
from blocks.model import (
    Array,
    Carrier,
    Equation,
    Formula,
    Linear,
    Op,
    Rounding,
    Shape,
    Terms,
    Transform,
    WeightedSum,
)
from flow._errors import blaming
from flow._ir.net import Node

_MOST_WEIGHTS = 1 << 25


def equations(node: Node[Block]) -> list[Equation]:
    with blaming(node.name):
        return node.item.equations(node.reads)


def operations(node: Node[Block]) -> list[Op]:
    return [equation.op for equation in equations(node)]


def wire_shapes(node: Node[Block], found: list[Equation]) -> dict[str, Shape]:
    """The shape of every wire that the equations name."""
    shapes = {wire: each.shapes.get(wire, node.writes[0]) for each in found for wire in each.writes}
    shapes.update({f"x{k}": shape for k, shape in enumerate(node.reads)})
    return shapes | {f"y{k}": shape for k, shape in enumerate(node.writes)}


def weights(op: Op) -> Array:
    """The real numbers that a sum or a matrix multiplies by."""
    if isinstance(op, WeightedSum):
        return np.hstack([part.weight for part in op.parts]).astype(complex).view(float)
    return op.matrix.weight if isinstance(op, Linear) else np.zeros(0)


def has_memory(node: Node[Block]) -> bool:
    return any(op.history(k) for op, reads, *_ in equations(node) for k in range(len(reads)))


def is_filter(node: Node[Block]) -> bool:
    """Whether it holds products or a delay line, and does more than move, negate and add up lanes."""
    tunable = bool(node.item.coefficients())
    for op in operations(node):
        if isinstance(op, WeightedSum) and len(op.parts) > 1 and any(part.lag for part in op.parts):
            return True
        if isinstance(op, Linear) and node.item.lanewise and op.history(0) and _adds(op.matrix):
            return True
        if len(values := weights(op)) and (tunable or not np.isin(values, (-1, 0, 1)).all()):
            return True
    return False


def _adds(terms: Terms) -> bool:
    return len(np.unique(terms.row)) < len(terms.row)


def gain_of(node: Node[Block]) -> Array | None:
    """g, if all that the block does is y = g·x."""
    (op, *others), (x, *_), (y, *_) = operations(node), node.reads, node.writes
    if others or not isinstance(op, WeightedSum) or len(op.parts) > 1 or op.parts[0].lag:
        return None
    if x.lanes > y.lanes or y.complex < (x.complex or op.parts[0].complex) or not is_filter(node):
        return None
    return np.broadcast_to(op.parts[0].weight, node.item.coefficient_lanes or np.shape(op.parts[0].weight))


def stride(node: Node[Block], *, zero_stuffed: bool) -> int | str:
    """The largest N for which the block is a function of z^N, or 0 if any will do; or else why none is.

    To cross an interpolator, which is `zero_stuffed`, it must also map zero to zero.
    """
    lags = [0]
    for op in operations(node):
        if isinstance(op, WeightedSum):
            lags += [lag for _, lag, weight in op.parts if np.any(weight)]
        elif isinstance(op, Linear) and op.matrix.up == 1:
            terms = op.matrix
            lags += np.unique((terms.column // terms.strides[terms.read])[terms.weight != 0]).tolist()
        elif isinstance(op, Formula):
            count = 1 + max(leaf.position for leaf in op.expression.walk() if leaf.function == "input")
            if zero_stuffed and op.expression.evaluate([0.0] * count, op.parameters).any():
                return "it does not map 0 to 0"
        elif not (isinstance(op, Transform | Rounding) or (isinstance(op, Carrier) and op.mixes)):
            return "its equations do not show it to be time-invariant"
    return math.gcd(*lags)


class Path(NamedTuple):
    """One wire's share in another: ↑up, a filter, ↓down.

    The filter has `weights[..., k]` at `lags[k]`. The axes before the last are none if all lanes share
    the weights, (lanes,) if each has its own, and (output lanes, input lanes) for matrices.
    """

    source: str
    target: str
    lags: Array
    weights: Array
    up: int = 1
    down: int = 1
    conjugates: bool = False  # it first conjugates the source
    real: bool = False  # it then takes the real part
    adds_lanes: bool = False  # and then adds up the lanes
    first: Block | None = None  # a transform that comes before all that

    @property
    def plain(self) -> bool:
        """Whether it is the filter and rate changers alone."""
        return not (self.conjugates or self.real or self.adds_lanes or self.first)

    @property
    def taps(self) -> Array:
        """The weights at every lag from 0."""
        taps = np.zeros((*self.weights.shape[:-1], self.lags[-1] + 1), self.weights.dtype)
        taps[..., self.lags] = self.weights
        return taps

    def filter(self) -> list[Block]:
        """The filter as the simplest blocks in series."""
        if self.weights.ndim == 3:
            return [
                PolynomialMatrix(self.taps.transpose(2, 0, 1)) if self.lags[-1] else Matrix(self.taps[..., 0])
            ]
        if len(self.lags) > 1:
            return [FIR(self.taps)]
        (lag,), gain = self.lags.tolist(), self.weights[..., 0]
        blocks: list[Block] = [Delay(lag)] if lag else []
        return blocks if is_one(gain) else [*blocks, Gain(gain)]


def is_one(gain: Array) -> bool:
    """Whether a gain changes neither values, nor lanes, nor type."""
    return gain.ndim == 0 and gain.dtype.kind != "c" and bool(gain == 1)


def paths(node: Node[Block]) -> list[Path] | None:
    """A linear block as a signal-flow graph, or None if it is not made of filters and transforms."""
    found, result = equations(node), list[Path]()
    shapes = wire_shapes(node, found)
    for op, reads, (target, *_), _ in found:
        y = shapes[target]
        if isinstance(op, Transform):
            result.append(_transform_path(op, reads[0], target))
        elif isinstance(op, WeightedSum):
            result += [
                _sum_path(op, k, Path(x, target, *_NOTHING), shapes[x], y) for k, x in enumerate(reads)
            ]
        elif isinstance(op, Linear) and all(math.gcd(op.matrix.up, down) == 1 for down in op.matrix.down):
            for k, x in enumerate(reads):
                with blaming(node.name):
                    result += _matrix_paths(op.matrix, k, Path(x, target, *_NOTHING), shapes[x], y, node.item)
        else:
            return None
    return result


_NOTHING: tuple[Array, Array] = np.zeros(1, int), np.ones(1)


def _transform_path(op: Transform, source: str, target: str) -> Path:
    kinds: dict[str, Any] = {"fft": FFT, "ifft": IFFT, "rfft": RealFFT, "irfft": RealIFFT, "dct4": DCT4}
    own = {"ifft": 1 / op.size, "irfft": 1 / op.size, "dct4": (2 * op.size) ** -0.5}.get(op.kind, 1)
    return Path(source, target, np.zeros(1, int), np.array([op.scale / own]), first=kinds[op.kind](op.size))


def _sum_path(op: WeightedSum, read: int, path: Path, x: Shape, y: Shape) -> Path:
    by_lag: dict[int, Any] = {}
    for _, lag, weight in sorted((part for part in op.parts if part.read == read), key=lambda part: part.lag):
        by_lag[lag] = by_lag.get(lag, 0) + weight
    values = np.stack(np.broadcast_arrays(*by_lag.values()), -1)
    real = not y.complex and (x.complex or values.dtype.kind == "c")
    adds_lanes = y.lanes < x.lanes
    return path._replace(lags=np.array(list(by_lag)), weights=values, real=real, adds_lanes=adds_lanes)


def _matrix_paths(whole: Terms, read: int, path: Path, x: Shape, y: Shape, block: Block) -> Iterator[Path]:
    """The map as A·x + B·conj(x), with A and B matrices of filters."""
    terms, up, down = whole.select(whole.read == read), whole.up, whole.down[read]
    (phase, row), (index, column) = np.divmod(terms.row, y.elements), np.divmod(terms.column, x.elements)
    (row, out_part), (column, in_part) = np.divmod(row, 1 + y.complex), np.divmod(column, 1 + x.complex)
    lags, place = np.unique(phase * down - index * up, return_inverse=True)
    lags = lags if len(lags) else np.ones(1, int)
    lanewise = block.lanewise and x.lanes in (1, y.lanes) and (column == row % x.lanes).all()
    shape = (y.lanes, 1 if lanewise else x.lanes, len(lags))
    if math.prod(shape) > _MOST_WEIGHTS:
        raise ValueError(f"as a matrix of filters it has more than the limit of {_MOST_WEIGHTS:,} taps")
    values = np.zeros((2, *shape), complex)  # the responses to a real and to an imaginary unit
    np.add.at(values, (in_part, row, column % shape[1], place), terms.weight * np.where(out_part, 1j, 1))
    if lanewise:
        values = values[:, :, 0]
        values = values[:, 0] if (values == values[:, :1]).all() else values
    both = x.complex and y.complex
    direct, mirrored = (values[0] - 1j * values[1]) / (1 + both), (values[0] + 1j * values[1]) / 2 * both
    path = path._replace(lags=lags, up=up, down=down, real=x.complex > y.complex)
    for part in (
        (direct, mirrored) if direct.any() and mirrored.any() else (mirrored if mirrored.any() else direct,)
    ):
        stays_complex = part.imag.any() or block.makes_complex
        yield path._replace(weights=part if stays_complex else part.real, conjugates=part is mirrored)
