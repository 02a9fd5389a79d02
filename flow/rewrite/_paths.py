"""A linear block as a signal-flow graph of filters, rate changers and transforms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks import (
    DCT4,
    FFT,
    FIR,
    IFFT,
    Block,
    Conjugate,
    Decimator,
    Delay,
    Gain,
    Interpolator,
    LaneSum,
    Matrix,
    PolynomialMatrix,
    Real,
    RealFFT,
    RealIFFT,
)
from blocks.model import (
    Array,
    Equation,
    Linear,
    Shape,
    Terms,
    Transform,
    WeightedSum,
    exactly,
    is_complex,
)
from flow._check.lower import wire_shapes
from flow._errors import blaming
from flow._exact import exact_equations
from flow._ir.net import Node
from flow.rewrite._equations import equations

_MOST_WEIGHTS = 1 << 25


class Path(NamedTuple):
    """One wire's share in another: ↑up, a filter, ↓down.

    The filter has `weights[..., k]` at `lags[k]`. The axes before the last are none if all lanes share
    the weights, (lanes,) if each has its own, and (output lanes, input lanes) for matrices. They are
    SymPy expressions if the block's coefficients are.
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

    def before(self) -> list[Block]:
        """The blocks in series that come before the filter."""
        blocks = [self.first] if self.first else []
        if self.conjugates:
            blocks.append(Conjugate())
        return [*blocks, Interpolator(self.up)] if self.up > 1 else blocks

    def after(self) -> list[Block]:
        """The blocks in series that come after the filter."""
        blocks: list[Block] = [Decimator(self.down)] if self.down > 1 else []
        if self.real:
            blocks.append(Real())
        return [*blocks, LaneSum()] if self.adds_lanes else blocks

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


class Section(NamedTuple):
    """One filter of a cascade: a path to a wire, and any path from that wire back to itself."""

    forward: Path
    back: Path | None

    @property
    def denominator(self) -> Array:
        """Its a, as SciPy has it."""
        assert self.back is not None
        return np.asarray(np.eye(1, self.back.lags[-1] + 1, dtype=int)[0] - self.back.taps)


def in_series(found: Sequence[Path]) -> list[Section] | None:
    """The paths as a cascade from x0 to y0, if that is what they are. Feedback must keep lanes apart."""
    sections = []
    source, backs = "x0", {path.target: path for path in found if path.source == path.target}
    for path in (path for path in found if path.source != path.target):
        back = backs.get(path.target)
        if path.source != source or not path.plain:
            return None
        if back is not None and not (back.plain and max(path.weights.ndim, back.weights.ndim) < 3):
            return None
        sections.append(Section(path, back))
        source = path.target
    return sections if source == "y0" else None


def is_one(gain: Array) -> bool:
    """Whether a gain changes neither values, nor lanes, nor type."""
    return gain.ndim == 0 and gain.dtype.kind != "c" and bool(gain == 1)


class _Ends(NamedTuple):
    """The names and the shapes of the wires that a path joins."""

    source: str
    target: str
    x: Shape
    y: Shape


def paths(node: Node[Block]) -> list[Path] | None:
    """A linear block as a signal-flow graph, or None if it is not made of filters and transforms."""
    found = equations(node)
    if node.item._expressions:
        with blaming(node.name):
            found = exact_equations(node.item, node.reads)
    shapes = wire_shapes(found, node.reads, node.writes)
    each = [equation_paths(node, equation, shapes) for equation in found]
    return None if None in each else [path for own in each for path in own or ()]


def equation_paths(node: Node[Block], equation: Equation, shapes: Mapping[str, Shape]) -> list[Path] | None:
    """The paths of one equation of a block, whose wires have these `shapes`."""
    op, reads, (target, *_), _ = equation
    result: list[Path] = []
    for read, source in enumerate(reads):
        ends = _Ends(source, target, shapes[source], shapes[target])
        if isinstance(op, Transform):
            result.append(_transform_path(op, source, target))
        elif isinstance(op, WeightedSum):
            result.append(_sum_path(op, read, ends))
        elif isinstance(op, Linear) and math.gcd(op.period, op.matrix.down[read]) == 1:
            with blaming(node.name):
                result += _matrix_paths(op.matrix, read, ends, node.item)
        else:
            return None
    return result


def _transform_path(op: Transform, source: str, target: str) -> Path:
    kinds: dict[str, Any] = {"fft": FFT, "ifft": IFFT, "rfft": RealFFT, "irfft": RealIFFT, "dct4": DCT4}
    scales = {"fft": 1, "ifft": 1 / op.size, "rfft": 1, "irfft": 1 / op.size, "dct4": (2 * op.size) ** -0.5}
    gain = op.scale / scales[op.kind]  # beyond the block's own scaling
    return Path(source, target, np.zeros(1, int), np.array([gain]), first=kinds[op.kind](op.size))


def _sum_path(op: WeightedSum, read: int, ends: _Ends) -> Path:
    by_lag: dict[int, Any] = {}
    for _, lag, weight in sorted((part for part in op.parts if part.read == read), key=lambda part: part.lag):
        by_lag[lag] = by_lag.get(lag, 0) + weight
    weights = np.stack(np.broadcast_arrays(*by_lag.values()), -1)
    real = not ends.y.complex and (ends.x.complex or is_complex(weights))
    adds_lanes = ends.y.lanes < ends.x.lanes
    return Path(ends.source, ends.target, np.array(list(by_lag)), weights, real=real, adds_lanes=adds_lanes)


def _matrix_paths(matrix: Terms, read: int, ends: _Ends, block: Block) -> Iterator[Path]:
    """What a map does with one input, as A·x + B·conj(x), with A and B matrices of filters."""
    x, y = ends.x, ends.y
    lags, (of_real, of_imaginary) = _unit_responses(matrix.select(matrix.read == read), x, y, block.lanewise)
    direct = np.stack([of_real[0] + of_imaginary[1], of_real[1] - of_imaginary[0]])
    mirrored = np.zeros_like(direct)
    if x.complex and y.complex:
        direct, mirrored = (
            direct / 2,
            np.stack([of_real[0] - of_imaginary[1], of_real[1] + of_imaginary[0]]) / 2,
        )
    j = exactly(1j) if direct.dtype.kind == "O" else 1j
    wanted = [(weights, weights is mirrored) for weights in (direct, mirrored) if weights.any()]
    for (real, imaginary), conjugates in wanted or [(direct, False)]:
        stays_complex = imaginary.any() or block.makes_complex
        yield Path(
            ends.source,
            ends.target,
            lags,
            real + j * imaginary if stays_complex else real,
            up=matrix.up,
            down=matrix.down[read],
            conjugates=conjugates,
            real=x.complex and not y.complex,
        )


def _unit_responses(terms: Terms, x: Shape, y: Shape, lanewise: bool) -> tuple[Array, Array]:
    """The lags that are used, and the weights at those for a real and for an imaginary unit of input.

    The first axis is that unit, and the second has the real and the imaginary part of the weights.
    """
    where = terms.places()
    out_lane, out_part = np.divmod(where.out_element, 1 + y.complex)
    in_lane, in_part = np.divmod(where.in_element, 1 + x.complex)
    lags, place = np.unique(where.age, return_inverse=True)
    if not len(lags):
        lags = np.ones(1, int)
    lanewise = lanewise and x.lanes in (1, y.lanes) and bool((in_lane == out_lane % x.lanes).all())
    columns = 1 if lanewise else x.lanes
    if y.lanes * columns * len(lags) > _MOST_WEIGHTS:
        raise ValueError(f"as a matrix of filters it has more than the limit of {_MOST_WEIGHTS:,} taps")
    responses = np.zeros((2, 2, y.lanes, columns, len(lags)), terms.weight.dtype)
    np.add.at(responses, (in_part, out_part, out_lane, in_lane % columns, place), terms.weight)
    if not lanewise:
        return lags, responses
    responses = responses[:, :, :, 0]
    shared_by_all_lanes = (responses == responses[:, :, :1]).all()
    return lags, responses[:, :, 0] if shared_by_all_lanes else responses
