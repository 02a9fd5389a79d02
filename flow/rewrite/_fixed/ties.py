"""Some blocks' coefficients as a vector of parameters, for a search to move."""

from __future__ import annotations

import numpy as np

from blocks.model import Array
from flow.rewrite._fixed.words import Numbers

_SAME = 1e-11  # of the largest coefficient; two that differ by less are one number, and a smaller one is zero


class Ties:
    """The sizes that some `exact` coefficients have, which are the parameters at the `start`.

    Coefficients of one size move together, so symmetric taps stay symmetric and mirrored filters stay
    mirrored. Zeros and powers of two stay as they are.
    """

    def __init__(self, exact: Numbers) -> None:
        self._exact = exact
        self._flat = self._flattened(exact)
        sizes = np.abs(self._flat)
        same = _SAME * sizes.max(initial=0)
        self._flat[sizes <= same] = 0
        free = np.flatnonzero((sizes > same) & (np.frexp(sizes)[0] != 0.5))
        self._free = free[np.argsort(sizes[free], kind="stable")]
        is_new = np.diff(sizes[self._free], prepend=-np.inf) > same
        self._parameter = np.cumsum(is_new) - 1  # for each free number
        self.start: Array = sizes[self._free][is_new] if len(free) else np.ones(1)  # a search needs one

    def _flattened(self, numbers: Numbers) -> Array:
        """Return one real number for each real coefficient, and two for each complex one."""
        parts = [
            np.array(np.broadcast_to(numbers[place], like.shape), like.dtype).ravel().view(float)
            for place, like in self._exact.items()
        ]
        return np.concatenate([np.zeros(0), *parts])

    def numbers(self, parameters: Array) -> Numbers:
        """Return the coefficients for some parameters."""
        flat, found, start = self._flat.copy(), {}, 0
        flat[self._free] = np.sign(flat[self._free]) * parameters[self._parameter]
        for place, like in self._exact.items():
            stop = start + like.nbytes // flat.itemsize
            found[place], start = flat[start:stop].view(like.dtype).reshape(like.shape), stop
        return found

    def grid(self, steps: Numbers, full_scales: Numbers | None) -> tuple[Array, Array]:
        """Return each parameter's step, and how many of those it can be within its coefficients' words."""
        if not len(self._free):
            return np.ones(1), np.ones(1)
        step, top = np.zeros(len(self.start)), np.full(len(self.start), np.inf)
        np.maximum.at(step, self._parameter, self._of_free(steps))
        if full_scales is not None:
            np.minimum.at(top, self._parameter, self._of_free(full_scales))
        return step, np.floor(top / step) - 1

    def _of_free(self, numbers: Numbers) -> Array:
        """Return, for each free number, a real value that is given for its coefficient."""
        for_both_parts = {
            place: numbers[place] * (1 + 1j if np.iscomplexobj(like) else 1)
            for place, like in self._exact.items()
        }
        return np.asarray(self._flattened(for_both_parts)[self._free])
