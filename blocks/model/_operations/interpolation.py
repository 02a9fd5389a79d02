"""Operations that read between samples: a change of rate by any ratio, and a delay that a signal sets."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np

from blocks.model._checks import MAX_DELAY, Array, coefficients, whole
from blocks.model._format import NO_INTEGER_FORM, Format, NotWordsError
from blocks.model._operations.base import (
    LONGEST_MODEL,
    Op,
    Role,
    Samples,
    Work,
    check_complex,
    check_lanes,
    check_one_rate,
    check_ratio,
    check_wires,
    weighted,
)
from blocks.model._terms import Shape, Terms
from blocks.model._tracing import Traced

LARGEST_RATIO_TERM = 1 << 40
MOST_PIECES = 1 << 14
HIGHEST_ORDER = 15


@dataclass(eq=False)
class Interpolation(Op):
    """y[m] = Σ_k h(m·down/up − k)·x[k], lane by lane, for a real h(t) made of polynomial pieces.

    With P pieces to an input sample, h(lag + (p + μ)/P) = Σ_j pieces[p, j, lag]·μ^j for 0 ≤ μ < 1.

    Attributes
    ----------
    pieces : array of shape (P, powers, lags)
    up, down : int
        The rate changes by up/down.
    """

    pieces: Array
    up: int
    down: int

    linear = True

    @property
    def time_invariant(self) -> bool:
        return self.up == self.down

    @property
    def period(self) -> int:
        return self.up

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return True

    def lead(self, read: int) -> Fraction | int:
        return 0 if isinstance(self.pieces, Traced) or self.pieces[0, 0, 0] else Fraction(1, self.up)

    def history(self, read: int) -> int:
        return int(self.pieces.shape[2])

    def weights(self, remainders: Array) -> Array:
        """h(lag + remainder/up), with a row for each of the `remainders`."""
        piece, rest = np.divmod(remainders * len(self.pieces), self.up)
        weights: Array = np.zeros((len(piece), self.pieces.shape[2]))
        for coefficient in self.pieces.transpose(1, 0, 2)[::-1]:  # Horner's rule
            weights = weights * (rest / self.up)[:, None] + coefficient[piece]
        return weights

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms | None:
        (y,), lags = writes, np.arange(self.pieces.shape[2])[:, None]
        if self.up * len(lags) * y.lanes > LONGEST_MODEL or self.up * self.down >= 1 << 62:
            return None
        phase, lane = np.arange(self.up)[:, None, None], np.arange(y.lanes)
        newest, remainder = np.divmod(phase * self.down, self.up)
        weight = self.weights(remainder.ravel())[..., None]
        return Terms.of(reads, y, lane, newest - lags, lane, weight, phase=phase, up=self.up, down=self.down)

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        _, powers, lags = self.pieces.shape
        numbers = writes[0].elements
        for_weights = lags * (powers - 1)  # by Horner's rule, once for all lanes
        return Work(for_weights + numbers * lags, for_weights + numbers * (lags - 1), numbers * (lags - 1))

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        raise NotWordsError(NO_INTEGER_FORM)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        y = check_wires(reads, writes, 1)
        up, down = (whole(n, "a term of its ratio", high=LARGEST_RATIO_TERM) for n in (self.up, self.down))
        check_ratio(Fraction(up, down), ratios[0])
        if reads[0].lanes != y.lanes:
            raise ValueError(f"it is fed {reads[0]} but writes {y}; give the same width in shapes()")
        check_complex(reads[0].complex, y)
        pieces = coefficients(self.pieces, "its pieces", (3,), real=True)
        whole(len(pieces), "its number of pieces", high=MOST_PIECES)
        whole(pieces.shape[1], "its number of powers", high=HIGHEST_ORDER + 1)
        return dataclasses.replace(self, pieces=pieces, up=ratios[0].numerator, down=ratios[0].denominator)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        ticks = times.astype(object) * self.down  # which may not fit 64 bits
        newest, remainder = (ticks // self.up).astype(np.int64), (ticks % self.up).astype(np.int64)
        samples = inputs[0].at(newest[:, None] - np.arange(self.pieces.shape[2]))
        return [weighted(self.weights(remainder)[..., None], samples).sum(axis=1)]


@dataclass(eq=False)
class MovingTap(Op):
    """y[n] = x0[n − x1[n]], lane by lane, with x1 clamped to `shortest`..`longest`.

    For a delay d it is the polynomial through `order` + 1 samples, of which the newest is
    max(⌊d − (order − 1)/2⌋, `shortest`) samples old.
    """

    shortest: int
    longest: int
    order: int

    linear = False
    time_invariant = True

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return True

    def role(self, read: int) -> Role:
        return Role.SIGNAL if read == 0 else Role.CONTROL

    def lead(self, read: int) -> int:
        return self.shortest if read == 0 else 0

    def history(self, read: int) -> int:
        newest = max((2 * self.longest - self.order + 1) // 2, self.shortest)
        return newest + self.order if read == 0 else 0

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work:
        # The weights come from a table, and the nearest sample alone needs none.
        numbers, products = writes[0].elements, self.order + 1 if self.order else 0
        return Work(numbers * products, numbers * self.order, self.history(0) * reads[0].elements)

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        raise NotWordsError(NO_INTEGER_FORM)

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Self:
        check_one_rate(ratios)
        y = check_wires(reads, writes, 2)
        if reads[1].complex:
            raise ValueError("its second wire, the delay, is complex")
        check_lanes([x.lanes for x in reads], y.lanes)
        check_complex(reads[0].complex, y)
        longest = whole(self.longest, "its longest delay", 0, MAX_DELAY)
        shortest = whole(self.shortest, "its shortest delay", 0, longest)
        order = whole(self.order, "its order", 0, HIGHEST_ORDER)
        return dataclasses.replace(self, shortest=shortest, longest=longest, order=order)

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        x, lanes = inputs[0], outputs[0].shape.lanes
        given = np.broadcast_to(inputs[1].at(times), (len(times), lanes))
        delay = np.clip(np.nan_to_num(given), self.shortest, self.longest)
        newest = np.maximum(np.floor(delay - (self.order - 1) / 2), self.shortest).astype(np.int64)
        lane = np.arange(lanes)
        total = np.where(np.isnan(given), np.nan, 0.0)
        for k in range(self.order + 1):
            lagrange = math.prod((delay - newest - j) / (k - j) for j in range(self.order + 1) if j != k)
            samples = x.at(times[:, None] - newest - k)[:, lane, lane % x.shape.lanes]
            total = total + weighted(lagrange, samples)
        return [total]
