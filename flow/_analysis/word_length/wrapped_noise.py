"""The power of noise that passes integrators which a comb undoes, as in a CIC filter.

A state-space model would hold ever larger sums, so the power is averaged over frequencies instead.
"""

from __future__ import annotations

import numpy as np

from blocks.model import Array
from flow._analysis.model.lifted import Sparse, System, sparse

_OFFSET = 0.40625  # of a step: keeps the frequencies clear of poles at simple fractions
_FEWEST, _MOST = 16, 1 << 15  # frequencies
_BUDGET = 1 << 26  # frequencies times unknowns times outputs
_BATCH = 1 << 16  # of those products, solved at a time
_SETTLED = 1e-6  # the relative change at which twice the frequencies make no difference


def power_by_frequencies(system: System, inputs: Sparse, bias: Array, outputs: Sparse) -> Array | None:
    """Return the mean square of each output, or None if it does not settle, as when nothing is undone."""
    count, earlier = _FEWEST, None
    while count <= _MOST and (count <= 2 * _FEWEST or count * system.size * outputs.shape[0] <= _BUDGET):
        f = (np.arange(count) + _OFFSET) / count
        powers, biases = [], []
        for part in np.array_split(f, min(1 + count * system.size * outputs.shape[0] // _BATCH, count)):
            gains = _gains(system, outputs, part).swapaxes(0, 1).reshape(system.size, -1)
            powers += list((np.abs(inputs.T @ gains) ** 2).sum(axis=0).reshape(len(part), -1))
            biases += list((bias @ gains).reshape(len(part), -1))
        # There is a pole at 0 itself, so the gain there is found as the sum of the impulse response.
        taps = np.fft.ifft(biases, axis=0) * np.exp(2j * np.pi * _OFFSET * np.arange(count) / count)[:, None]
        power: Array = np.mean(powers, axis=0) + taps.sum(axis=0).real ** 2
        if (
            earlier is not None
            and (np.abs(power - earlier) <= _SETTLED * (power + _SETTLED * power.max())).all()
        ):
            return power
        count, earlier = 2 * count, power
    return None


def _gains(system: System, outputs: Sparse, f: Array) -> Array:
    """Return the gain from each unknown to each output, with the shape (frequencies, unknowns, outputs)."""
    from scipy.sparse import identity
    from scipy.sparse.linalg import splu

    start, size = system.size * np.arange(len(f))[:, None], system.size * len(f)
    weight = system.weight * np.exp(-2j * np.pi * f[:, None] * system.lag)
    transposed = sparse(
        weight.ravel(), (start + system.column).ravel(), (start + system.row).ravel(), (size,) * 2
    )
    # Pivots on the diagonal keep the stages apart, so that the small gain of a comb is not lost in a sum.
    factors = splu(
        (identity(size) - transposed).tocsc(), diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    gains = factors.solve(np.tile(outputs.T.toarray(), (len(f), 1)).astype(complex))
    return np.asarray(gains.reshape(len(f), system.size, -1))
