"""An analysis graph as a polyphase matrix that can be inverted, for real or complex input."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from blocks.model import Array
from graphs._derive.polynomial import RANK, independent_rows
from graphs.design._multirate.polyphase import singular_values


@dataclass(frozen=True)
class Model:
    """`matrices` is mix·E(z), for the graph's own E(z); if `real`, it is the real part of that."""

    matrices: Array
    mix: Array | None  # None: `rows` picks rows of E and `weights` scales them
    rows: Array
    weights: Array
    real: bool

    @cached_property
    def spectra(self) -> Array:
        return singular_values(self.matrices)

    @property
    def rank(self) -> int:
        return int(np.count_nonzero(self.spectra > RANK * self.spectra.max(), axis=1).max())

    @property
    def conditioning(self) -> float:
        return float(self.spectra.min() / self.spectra.max())

    def compressed(self) -> Model:
        """The same model without rows that only repeat others."""
        mix = independent_rows(self.matrices)
        if len(mix) == self.matrices.shape[1]:
            return self
        return Model(mix @ self.matrices, mix, self.rows, self.weights, self.real)

    def on_channels(self, coefficients: Array, count: int) -> Array:
        """Coefficients whose last axis runs over the model's rows, restated on the `count` rows of E."""
        weighted = (coefficients if self.mix is None else coefficients @ self.mix) * self.weights
        result = np.zeros((*weighted.shape[:-1], count), weighted.dtype)
        np.add.at(result.T, self.rows, weighted.T)
        return result


def model_of(e: Array, real: bool, mirror: float = 2**0.5) -> Model:
    """For real input a complex channel is two real ones, which weigh `mirror` for its absent twin."""
    rows, weights = np.arange(e.shape[1]), np.ones(e.shape[1])
    floor = 1e-14 * np.abs(e).max(axis=(0, 2))
    if real and np.iscomplexobj(e):
        parts = [np.abs(part).max(axis=(0, 2)) > floor for part in (e.real, e.imag)]
        weights = np.where(parts[0] & parts[1], mirror, 1.0)
        weights = np.concatenate([weights[parts[0]], -1j * weights[parts[1]]])
        rows = np.concatenate([rows[parts[0]], rows[parts[1]]])
    else:
        rows, weights = rows[floor > 0], weights[floor > 0]
    matrices = e[:, rows] * weights[:, None]
    matrices = np.ascontiguousarray(matrices.real) if real else matrices
    # A square matrix has one inverse, so its rows may be scaled freely to help the arithmetic.
    # Powers of two round nothing.
    norms = 2.0 ** np.log2(np.linalg.norm(matrices, axis=(0, 2))).round()
    norms = norms if len(rows) == e.shape[2] else np.full(len(rows), norms.max())
    return Model(matrices / norms[:, None], None, rows, weights / norms, real)
