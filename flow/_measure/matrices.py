"""Multiply by a sparse matrix in whichever way is soonest done, counting the time to get ready.

Importing SciPy's sparse matrices takes longer than compiling and measuring most graphs, so only
a large product is given to them.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from blocks.model import Array

_MOST_ALWAYS_DENSE = 1 << 10  # entries
_MOST_DENSE = 1 << 21  # entries
_DENSE_SPEEDUP = 16  # how many products of a dense matrix take as long as one that is gathered
_MOST_GATHERED = 1 << 21  # numbers


def multiplier(
    weight: Array, row: Array, column: Array, shape: tuple[int, int], vectors: int
) -> Callable[[Array], Array]:
    """Return the function that multiplies by the matrix with these entries, for so many `vectors` in all."""
    lengths = np.bincount(row, minlength=shape[0])
    size, gathered = math.prod(shape), shape[0] * int(lengths.max())
    if size <= min(max(_MOST_ALWAYS_DENSE, _DENSE_SPEEDUP * gathered), _MOST_DENSE):
        dense = np.bincount(row * shape[1] + column, weight, size).reshape(shape)
        return lambda x: dense @ x
    if gathered * vectors > _MOST_GATHERED:
        from scipy import sparse

        matrix = sparse.csr_array((weight, (row, column)), shape)
        return lambda x: np.asarray(matrix @ x)
    # Every row is made as long as the longest, with weights of zero.
    filled, order = np.arange(lengths.max()) < lengths[:, None], np.argsort(row, kind="stable")
    weights, columns = np.zeros(filled.shape), np.zeros(filled.shape, int)
    weights[filled], columns[filled] = weight[order], column[order]
    return lambda x: _gathered_sums(weights, columns, x)


def _gathered_sums(weights: Array, columns: Array, x: Array) -> Array:
    picked = x.take(columns, axis=0)
    if weights.shape[1] != 1:
        return np.asarray((weights[:, None] @ picked)[:, 0])
    picked *= weights[:, :, None]  # a framer or a window, which then needs no second array
    return np.asarray(picked[:, 0])
