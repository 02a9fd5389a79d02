"""The errors that quantizers make, as independent white sources wired into a linear system."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from blocks import Quantizer
from blocks.model import Array, Rounding
from flow._analysis.model.interruptible import interruptibly
from flow._analysis.model.lifted import System
from flow._errors import GraphError, quoted
from flow._ir.net import Wire

_MODES = ("nearest", "away", "floor", "zero", "half_up")
_DRAWS = 1 << 14  # values that are rounded to find how errors are correlated
_SIGNIFICANT = 6 / _DRAWS**0.5  # a correlation that chance would not give
_FAINT = 1e-4  # the power of a shared source that is not worth keeping
_MOST_RELATED = 1 << 15  # rounded products of one value; their correlations then take about 20 GB


def with_errors(
    system: System, places: Mapping[Wire, Array], words: Mapping[Wire, Quantizer], given: Array
) -> tuple[System, Array, Array]:
    """The system with an unknown for each source, which of its unknowns those are, and each one's bias.

    The sources have unit variance. `given` is the spacing of the inputs' values, infinite elsewhere.
    """
    step, mode = np.zeros(system.size), np.zeros(system.size, int)
    for wire, word in words.items():
        steps = np.broadcast_to(word.full_scale / 2.0 ** (word.bits - 1), wire.shape.lanes)
        step[places[wire]] = np.repeat(steps, 1 + wire.shape.complex)
        mode[places[wire]] = _MODES.index(word.rounding)
    before = _grids(system, given, step)
    variance, bias = _moments(before, step, mode)
    noisy, grid = np.flatnonzero(variance), np.maximum(before, step)
    root, lag, weight = _origins(system, noisy, variance > 0)
    fields, size = [(system.row, system.column, system.lag, system.weight)], system.size
    alone = np.bincount(root, minlength=1)[root] == 1  # each of these errors is a source by itself
    own = noisy[alone]
    fields.append((own, size + np.arange(len(own)), np.zeros_like(own), np.sqrt(variance[own])))
    size += len(own)
    related = np.flatnonzero(~alone)
    order = related[np.argsort(root[related], kind="stable")]
    for group in np.split(order, np.flatnonzero(np.diff(root[order])) + 1) if len(order) else ():
        # Each product in steps, per unit of the value that they are all products of.
        rows, spacing = noisy[group], grid[root[group[0]]]
        if len(group) > _MOST_RELATED:
            blocks = [w.source.name for w in words if w.source and np.isin(places[w], rows).any()]
            raise GraphError(
                f"{quoted(blocks)} round {len(group):,} products of one value, and the correlations of more "
                f"than {_MOST_RELATED:,} cannot be worked out; round their sum instead",
                blocks,
            )
        gains = weight[group] / step[rows] * (spacing or step[rows].max())
        member, source, share = _shares(tuple(gains.tolist()), tuple(mode[rows].tolist()), bool(spacing))
        earliest = np.full(source.max() + 1, lag[group].max())
        np.minimum.at(earliest, source, lag[group][member])
        delay = lag[group][member] - earliest[source]
        fields.append((rows[member], size + source, delay, share * np.sqrt(variance[rows[member]])))
        size += len(earliest)
    row, column, lags, weights = map(np.concatenate, zip(*fields, strict=True))
    return (
        System(row, column, lags, weights, size),
        np.arange(system.size, size),
        np.pad(bias, (0, size - system.size)),
    )


def _grids(system: System, given: Array, step: Array) -> Array:
    """What each unknown is a multiple of before any rounding: 0 if nothing, infinite if it is zero."""
    mantissa, exponent = np.frexp(system.weight)
    bits = np.abs(mantissa * 2.0**53).astype(np.int64)
    lowest_bit = np.ldexp((bits & -bits).astype(float), exponent - 53)
    before, finest = given.copy(), step[step > 0].min(initial=1.0) / 1024
    while True:
        updated = before.copy()
        np.minimum.at(updated, system.row, lowest_bit * np.maximum(before, step)[system.column])
        updated[updated < finest] = 0
        if (updated == before).all():
            return before
        before = updated


def _moments(before: Array, step: Array, mode: Array) -> tuple[Array, Array]:
    """The variance and the mean of the error added to each unknown."""
    with np.errstate(all="ignore"):
        # Dropping only a few bits leaves an error that takes just 1/fine values.
        fine = np.where(step > 0, before / step, np.inf)
        rounds = ~(np.isinf(fine) | ((fine >= 1) & (fine == np.round(fine))))
    fine = np.where(fine < 1, fine, 0.0)
    mean, spread, nearest = -(1 - fine) / 2, (1 - fine**2) / 12, (1 + 2 * fine**2) / 12
    variance = np.choose(mode, [nearest, nearest, spread, spread + mean**2, spread])
    bias = np.choose(mode, [0, 0, mean, 0, fine / 2])  # ties are a share `fine` of all values
    return variance * step**2 * rounds, bias * step * rounds


def _origins(system: System, noisy: Array, rounded: Array) -> tuple[Array, Array, Array]:
    """Trace each noisy unknown back through gains and delays to a sum, an input or another rounding.

    The result holds the unknown that was reached, and the lag and the gain on the way.
    """
    only = np.full(system.size, -1)
    only[system.row] = np.arange(len(system.row))
    only[np.bincount(system.row, minlength=system.size) != 1] = -1
    root, lag, weight = noisy.copy(), np.zeros(len(noisy), np.int64), np.ones(len(noisy))
    moving = np.flatnonzero(only[root] >= 0)
    while len(moving):
        term = only[root[moving]]
        root[moving] = system.column[term]
        lag[moving] += system.lag[term]
        weight[moving] *= system.weight[term]
        moving = moving[(only[root[moving]] >= 0) & ~rounded[root[moving]]]
    return root, lag, weight


@functools.lru_cache(maxsize=256)
def _shares(gains: tuple[float, ...], modes: tuple[int, ...], on_grid: bool) -> tuple[Array, Array, Array]:
    """Split the errors made in rounding products of one value into shares of independent sources.

    The result holds an error, a source and a share for each. With `on_grid`, the value is a whole number.
    Twin taps make the same error, and taps in a simple ratio related ones. The correlations
    depend on the gains alone, and are found by rounding a sample of values.
    """
    from scipy.sparse.csgraph import connected_components

    values = np.random.default_rng(0).uniform(-(2.0**24), 2.0**24, _DRAWS)
    values = values.round() if on_grid else values
    errors = np.empty((len(gains), _DRAWS), np.float32)
    for error, gain, mode in zip(errors, gains, modes, strict=True):
        exact = gain * values
        error[:] = Rounding(np.array(64), np.ones(1), _MODES[mode], "none").count(exact) - exact
    errors -= errors.mean(axis=1, keepdims=True)
    errors /= np.maximum(np.linalg.norm(errors, axis=1, keepdims=True), 1e-20)
    correlation = interruptibly(errors.size * len(errors) / 4, np.inner, errors, errors).astype(float)
    np.fill_diagonal(correlation, 1.0)
    count, label = connected_components(np.abs(correlation) > _SIGNIFICANT, directed=False)
    fields, sources = [], 0
    for members in (np.flatnonzero(label == k) for k in range(count)):
        own = correlation[np.ix_(members, members)]
        powers, vectors = interruptibly(4 * own.size * len(own), np.linalg.eigh, own)
        shares = vectors[:, powers > _FAINT] * np.sqrt(powers[powers > _FAINT])
        member, source = np.indices(shares.shape).reshape(2, -1)
        fields.append((members[member], sources + source, shares.ravel()))
        sources += shares.shape[1]
    member, source, share = map(np.concatenate, zip(*fields, strict=True))
    return member, source, share
