"""Frame bounds: the extreme singular values of a bank's polyphase matrix round the unit circle."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks import Block
from blocks.model import Array, coefficients
from flow._analysis.model.probe import unit_of
from flow._analysis.model.view import Names, Subject, View, complex_view
from flow._analysis.poles.stability import lasting
from flow._analysis.response.impulse import polyphase_matrix
from flow._analysis.response.sweep import Sweep
from flow._analysis.response.tones import Tones
from flow._errors import GraphError
from flow._graph import Graph

_BUDGET = 1 << 37  # products of dense linear algebra: under a minute
_STAGE = 64  # what one product of a `Sweep` costs, in those
_HELD = 1 << 22  # numbers
_LONG = 1 << 11  # periods for a response to fade in, beyond which frequencies are quicker than impulses
_SINGULAR = 1e-14  # the ratio of singular values that rounding alone can give


class FrameBounds(NamedTuple):
    """`lower`·‖x‖² ≤ Σ‖channel‖² ≤ `upper`·‖x‖². A stable synthesis exists if `lower` is above 0."""

    lower: float
    upper: float


def analysis_graph(subject: Any) -> Graph | None:
    """The graph of a block or graph, or the analysis of a bank; None for anything else."""
    if isinstance(subject, Graph | Block) or hasattr(subject, "analysis"):
        return Graph.of(getattr(subject, "analysis", subject))
    return None


def analysis_matrix(subject: Any, input: str | None, output: Names) -> Array:
    """E of an array or graph. If the graph is linear for real input only, parts get their own rows."""
    if (graph := analysis_graph(subject)) is None:
        matrices = coefficients(subject, "a polyphase matrix", (2, 3))
        return matrices.reshape(-1, *matrices.shape[-2:])
    matrices = polyphase_matrix(graph, input=input, output=output)
    if matrices.dtype.kind == "c" and complex_view(graph, input, output) is None:
        return np.concatenate([matrices.real, matrices.imag], axis=1)
    return matrices


def gram(matrices: Array) -> Array:
    """The coefficients of Ẽ(z)·E(z) at lags 0 to the order."""
    matrices = matrices[matrices.any(axis=(1, 2)).argmax() :]  # a common delay changes nothing
    count = len(matrices)
    if count <= 8:
        flat = matrices.reshape(-1, matrices.shape[2])
        return np.array(
            [flat[: len(flat) - k].conj().T @ flat[k:] for k in range(0, len(flat), matrices.shape[1])]
        )
    spectrum = np.fft.fft(matrices, 1 << (2 * count - 1).bit_length(), axis=0)
    lags = np.fft.ifft(spectrum.conj().swapaxes(1, 2) @ spectrum, axis=0)[:count]
    return lags if matrices.dtype.kind == "c" else lags.real


def frame_bounds(
    graph: Subject | ArrayLike, *, input: str | None = None, output: Names = None
) -> FrameBounds:
    """The least and the greatest ratio of channel energy to input energy.

    They are the extreme eigenvalues of Eᴴ·E on the unit circle. `lower` is 0 if, at some frequency,
    E is singular to within rounding.

    Parameters
    ----------
    graph : Graph, Block, Bank or array
        An analysis, or an array shaped as `polyphase_matrix` gives.
    input : str, optional
        Which input, if there are several.
    output : str or sequence of str, optional
        The outputs, named wires or blocks that are the channels. By default, every output.

    Examples
    --------
    >>> from blocks import IIR
    >>> [round(bound, 6) for bound in frame_bounds(IIR([1], [1, -0.5]))]
    [0.444444, 4.0]
    """
    if sizes := slow_extremes(graph, input, output):
        return _squared(*sizes)
    matrices = analysis_matrix(graph, input, output)
    unit = unit_of(matrices)
    low, high = _by_gram(matrices / unit)
    if low < 3e-5 * high:  # squaring has cost the lower bound too many digits
        low = _by_singular_values(matrices / unit)
    return _squared(low * unit, high * unit)


def slow_extremes(subject: Any, input: str | None, output: Names) -> tuple[float, float] | None:
    """The least and the greatest singular value of E, if the subject is a graph that rings for long."""
    if (graph := analysis_graph(subject)) is None:
        return None
    view = View(graph, input, output).one_input().linear()
    _afford(4 * (view.window[1] - view.window[0]) // view.period, 0)
    loops, undamped = lasting(view)
    span = _LONG * view.period
    if undamped or not any(loop.exceeds(math.exp(-30 * min(float(loop.cycle / span), 1))) for loop in loops):
        return None
    return _by_tones(view, complex_view(graph, input, output) is None)


def _squared(low: float, high: float) -> FrameBounds:
    return FrameBounds(low * low, high * high)


def _afford(points: int, each: float) -> None:
    if points * (each + 4000) > _BUDGET:
        raise GraphError(
            f"cannot tell: {points:,} frequencies of a bank this large are too many to try. "
            "Shorten its delays, or analyze it in parts"
        )


def _at(series: Array, f: float) -> Array:
    return np.tensordot(np.exp(-2j * np.pi * f * np.arange(len(series))), series, 1)


def _round_circle(series: Array, measure: Callable[[Array], Array], cost: float) -> Array:
    """The least of each column of `measure`, over the values of a matrix polynomial on the circle."""
    points = 1 << (16 * (len(series) - 1)).bit_length()
    _afford(points, cost)
    length = points
    while length * series[0].size > _HELD and length >= 2 * len(series):
        length //= 2
    # Interleaved grids, each small enough to hold. A real system is the same at −f as at f.
    splits, real = points // length, not np.iscomplexobj(series)
    curves: list[Array] = []
    for j in range(splits):
        if real and j > splits // 2:
            curves.append(curves[splits - j][::-1])
        else:
            turned = series * np.exp(-2j * np.pi * j / points * np.arange(len(series)))[:, None, None]
            curves.append(measure(np.fft.fft(turned, length, axis=0)))
    values = np.stack(curves, axis=1).reshape(points, -1)
    most = min(max((1 << 20) // int(series.size + cost), 4), 64)
    return _least(np.arange(points) / points, values, lambda f: measure(_at(series, f)), most, real)


def _by_gram(matrices: Array) -> tuple[float, float]:
    lags = gram(matrices)
    sizes = np.abs(lags).max(axis=(1, 2))
    lags = lags[: np.flatnonzero(sizes >= 1e-14 * sizes[0])[-1] + 1]
    lags[0] /= 2  # so that the whole series is this half plus its conjugate transpose

    def extremes(half: Array) -> Array:
        return np.asarray(np.linalg.eigvalsh(half + half.conj().swapaxes(-1, -2))[..., [0, -1]] * [1, -1])

    lower, upper = _round_circle(lags, extremes, 4 * len(lags[0]) ** 3) * [1, -1]
    return math.sqrt(max(lower, 0)), math.sqrt(abs(upper))


def _by_singular_values(matrices: Array) -> float:
    matrices, (rows, columns) = matrices[matrices.any(axis=(1, 2)).argmax() :], matrices.shape[1:]
    if rows < columns:
        return 0.0

    def smallest(values: Array) -> Array:
        return np.asarray(np.linalg.svd(values, compute_uv=False)[..., -1:] ** 2)

    low = math.sqrt(_round_circle(matrices, smallest, 8 * rows * columns**2)[0])
    return low if low > _SINGULAR * np.linalg.norm(np.abs(matrices).sum(axis=0), 2) else 0.0


def _by_tones(view: View, real: bool) -> tuple[float, float]:
    """From the responses to the tones that alias together, which span what the input's phases do."""
    tones, period = Tones(view), view.period
    sweeps = [Sweep(tones, lane) for lane in range(view.source.shape.lanes)]
    rates = [view.rate(wire) for wire in view.targets.values()]
    rows = sum(int(period * view.rate(wire)) * wire.shape.lanes for wire in view.targets.values())
    mirrored = real and any(wire.shape.complex for wire in view.targets.values())

    def matrices(turns: Array) -> Array:
        shifts = np.arange(period)
        blocks = []
        for sweep in sweeps:
            parts = []
            for y, rate in zip(sweep.samples(np.ravel(turns[:, None] + shifts) / period), rates, strict=True):
                m = np.arange(int(period * rate))
                tone = np.exp(2j * np.pi * (shifts[:, None] * m % len(m)) / len(m))
                y = y.reshape(len(turns), period, *y.shape[1:])[:, :, m % y.shape[1]] * tone[..., None]
                parts.append(y.reshape(len(turns), period, -1))
            blocks.append(np.concatenate(parts, axis=2))
        return np.asarray(np.concatenate(blocks, axis=1) / math.sqrt(period))

    def extremes(turns: Array) -> Array:
        e = matrices(turns)
        if mirrored:  # a real input holds each tone together with its mirror image
            opposite = matrices(-turns).reshape(len(turns), len(sweeps), period, -1)[:, :, -np.arange(period)]
            e = np.concatenate([e, opposite.reshape(e.shape).conj()], axis=2) / math.sqrt(2)
        sizes = np.linalg.svd(e, compute_uv=False)
        low = sizes[:, -1] * (e.shape[1] <= e.shape[2])
        return np.stack([np.where(low > _SINGULAR * sizes[:, 0], low, 0), -sizes[:, 0]], axis=1)

    count, columns = tones.points(16), period * len(sweeps)
    each = (1 + mirrored) * columns * (_STAGE * tones.effort + 8 * rows * columns)
    _afford(count // period, each)
    even = np.arange(even := -(-count // period)) / even
    turns = np.unique(np.append(even, (tones.resonances(16, count) * period).round(14) % 1))
    _afford(len(turns), each)
    parts = np.array_split(turns, min(len(turns), 1 + len(turns) * rows * columns // _HELD))
    values = np.concatenate([extremes(part) for part in parts])
    unit = unit_of(values)

    def squares(sizes: Array) -> Array:
        return np.asarray(sizes / unit * np.abs(sizes / unit))

    found = _least(turns, squares(values), lambda f: squares(extremes(np.array([f]))[0]), 4, False)
    low, high = (math.sqrt(abs(value)) * unit for value in found)
    return low * (low > _SINGULAR * high), high


def _least(f: Array, values: Array, at: Callable[[float], Array], most: int, even: bool) -> Array:
    """The least of each column of a closed curve given at `f`, found by following its `most` deepest dips."""
    from scipy.optimize import minimize_scalar

    bounds = values.min(axis=0)
    before, after = np.diff(f, prepend=f[-1] - 1), np.diff(f, append=f[0] + 1)
    for side, curve in enumerate(values.T if len(f) > 1 else ()):
        left, right = (np.roll(curve, 1) - curve) / before, (np.roll(curve, -1) - curve) / after
        bend = (left + right) / (before + after)
        dips = np.flatnonzero((left >= 0) & (right >= 0) & (bend > 0) & ((f <= 0.5) | (not even)))
        floors = curve[dips] - (right - bend * after)[dips] ** 2 / (4 * bend[dips])  # of a parabola
        for k in dips[np.argsort(floors)][:most].tolist():
            width = max(before[k], after[k])
            reach = 2 * bend[k] * width**2
            if curve[k] - reach >= bounds[side]:
                continue
            center = f[k]
            # The value's error is the square of the position's, so a shallow dip needs few steps.
            # One that may touch zero is searched again, more closely.
            for _ in range(3):
                step = min(max(math.sqrt(1e-13 * max(abs(curve[k]) / reach - 1, 0)), 1e-7), 1.0)
                best = minimize_scalar(
                    lambda u, center=center, width=width, side=side: at(center + u * width)[side],
                    bounds=(-1, 1),
                    options={"xatol": step},
                )
                bounds[side] = min(bounds[side], best.fun)
                if abs(best.fun) > 1e-6 * reach or width < 1e-13:
                    break
                center, width, reach = center + best.x * width, width * 1e-6, reach * 1e-12
    return np.asarray(bounds)
