"""det(I − M(z)) of a loop, whose zeros are its poles, evaluated as precisely as need be."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from blocks.model import Array
from flow._analysis.model.arithmetic import Balls, Doubles, Shaken
from flow._analysis.model.elimination import Elimination, Factors
from flow._analysis.model.lifted import System
from flow._analysis.model.precision import precision, slowdown

_BUDGET = 5e9  # products in double precision: about a minute
_BALL = 150  # what one product of 128-bit balls costs, in those
_OVERHEAD = 30  # what each z costs besides its products
_DOUBLES_HELD, _BALLS_HELD = 1 << 17, 1 << 15  # numbers in one batch
_OFFSET = 2.0**-70 * (0.6 + 0.8j)  # keeps z off the exact zeros of the determinant and its factors


class TooHardError(Exception):
    """An answer would take more work, or more precision, than is allowed."""


class Characteristic:
    """p(z) = det(I − M(z)) = Π(1 − pole/z), with at most `order` poles.

    Values are given as logarithms, since they may be far beyond the range of a float.
    """

    def __init__(self, system: System) -> None:
        self.order, self.real = system.order, system.weight.dtype.kind != "c"
        self.plan, self._spent = Elimination(system), 0.0

    def spend(self, products: float) -> None:
        """Count work that is about to be done, unless it is too much."""
        if self._spent + products > _BUDGET:
            raise TooHardError
        self._spent += products

    def _batches(self, z: Array, evaluate: Callable[[Array], Array], most: int) -> Array:
        """Evaluate at every z, in batches that hold about `most` numbers."""
        parts = np.array_split(z, 1 + len(z) * self.plan.rows // most)
        with np.errstate(all="ignore"):
            return np.concatenate([evaluate(part) for part in parts if len(part)] or [z])

    def _at(self, numbers: Doubles, z: Array) -> Array:
        return Factors(self.plan, numbers, numbers.powers(z, -self.plan.lags)).log_determinant()

    def rough(self, z: Array, numbers: Doubles | None = None) -> Array:
        """log p in double precision, unchecked."""
        self.spend(len(z) * (self.plan.effort + _OVERHEAD))
        return self._batches(z, lambda part: self._at(numbers or Doubles(), part), _DOUBLES_HELD)

    @np.errstate(all="ignore")
    def estimate(self, z: Array) -> tuple[Array, Array]:
        """log p in double precision, and the logarithm of the error that p may have."""
        plain, shaken = self.rough(z), self.rough(z, Shaken())
        top = np.maximum(plain.real, shaken.real)
        error = top + np.log(np.abs(np.exp(plain - top) - np.exp(shaken - top)))
        return plain, np.where(np.isnan(error), np.inf, error)

    def precise(self, z: Array) -> Array:
        """log p, proved right to 13 digits of p."""
        balls, logs, todo = Balls(), np.zeros(len(z), complex), np.arange(len(z))

        def evaluate(part: Array) -> Array:
            return self._at(balls, balls.array(part) * (1 + balls.array(np.full(1, _OFFSET))))

        for bits in balls.precisions():
            self.spend(len(todo) * (self.plan.effort + _OVERHEAD) * _BALL * slowdown(bits))
            with precision(bits):
                logs[todo], radii = balls.rounded(self._batches(z[todo], evaluate, _BALLS_HELD))
            todo = todo[~(radii < 1e-13)]
            if not len(todo):
                return logs
        raise TooHardError

    def __call__(self, z: Array, tol: float) -> Array:
        """log p, with p right to the relative error `tol`."""
        logs, error = self.estimate(z)
        if (unsure := ~(error < logs.real + math.log(tol))).any():
            logs[unsure] = self.precise(z[unsure])
        return logs

    def degree(self) -> int:
        """How many poles are not at the origin: the power at which p grows as z nears it."""
        near, nearer = self.precise(np.array([2.0**-128, 2.0**-129], complex)).real
        return round(float(nearer - near) / math.log(2))
