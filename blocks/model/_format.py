"""What word a wire holds: the unit that it counts in, and how large the count can get."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from blocks.model._checks import Array
from blocks.model._terms import Terms

DOUBLE_BOUND = 2.0**53
"""Up to this magnitude, a double holds every whole number."""

INT64_BOUND = 2.0**63
"""The magnitude of the most negative 64-bit integer."""

BOUND_MARGIN = 1 + 2.0**-40
"""A computed bound is raised by this for its own rounding error, and since −2^63 fits where 2^63 does not."""

NO_INTEGER_FORM = (
    "it has no integer form, as only sums, products, look-ups and the simplest formulas do; "
    "draw it from those"
)
"""Why an operation that works only in floating point writes no words."""

_LONGEST_COEFFICIENT = 40  # bits from its first 1 to its last; a longer number is not meant as a word
_WIDEST_WEIGHTS = 2.0**62  # the largest weight of a sum over the last bit of any, so that each fits an int64


class Format(NamedTuple):
    """How a wire holds its values, which are counts times a `unit`. The default is plain floating point.

    Attributes
    ----------
    unit : float
    bound : float
        The largest magnitude of a count, or infinity if the counts are not whole numbers.
    sure : bool
        False if the bound holds only while some quantizer with no overflow rule stays within its full scale.
    fixed : bool
        False if the unit and the bound hold only for the present weights of some tunable block.
    origin : str
        The name of the last quantizer on the way to the wire.
    number : type or None
        What a count is stored as. None is the precision of the stream, and `int` is any integer wide enough.
    """

    unit: float = 1.0
    bound: float = math.inf
    sure: bool = True
    fixed: bool = True
    origin: str = ""
    number: type | None = None

    @property
    def whole(self) -> bool:
        """Whether exact arithmetic would give counts that are whole numbers."""
        return self.bound < math.inf

    @property
    def exact(self) -> bool:
        """Whether the counts will always be whole, and a double or a 64-bit integer can hold them."""
        return self.fixed and self.bound <= (INT64_BOUND if self.sure else DOUBLE_BOUND)

    @property
    def last_bits_matter(self) -> bool:
        """Whether the counts are exact, or are so whenever some tunable weights are short enough words."""
        return self.exact or not self.fixed

    @property
    def plain(self) -> bool:
        """Whether the counts are the values themselves, and nothing relies on their last bits."""
        return self.unit == 1 and not self.last_bits_matter

    @property
    def scale(self) -> float:
        """What is left of the unit when powers of two are taken out: a number from 1 up to 2."""
        return 2 * math.frexp(self.unit)[0]

    @property
    def bits(self) -> int:
        """The length of a word that holds any count, sign included."""
        return math.ceil(math.log2(max(self.bound, 1))) + 1


class NotWordsError(ValueError):
    """What an operation writes is not words. The message says why, and what would mend it."""


def lowest_bits(values: ArrayLike) -> Array:
    """The worth of the last 1 in each of some real `values`: infinity for 0, and 0 if it is not a word."""
    finite = np.isfinite(values)
    mantissa, exponent = np.frexp(np.where(finite, values, 0))
    digits = np.abs(mantissa * DOUBLE_BOUND).astype(np.int64)
    last = digits & -digits
    is_word = finite & (last >= 1 << (53 - _LONGEST_COEFFICIENT))
    worth = np.where(is_word, np.ldexp(last.astype(float), exponent - 53), 0.0)
    return np.where(np.asarray(values) == 0, np.inf, worth)


def too_long(values: Array) -> str:
    """Say how long the longest of some `values` is, for a message that it is not a word."""
    numbers = np.concatenate([np.real(values).ravel(), np.imag(values).ravel()])
    if not np.isfinite(numbers).all():
        return f"{numbers[~np.isfinite(numbers)][0]} is not finite"
    digits = np.abs(np.frexp(numbers)[0] * DOUBLE_BOUND).astype(np.int64)
    odd_parts = digits // np.maximum(digits & -digits, 1)
    return (
        f"{float(numbers[odd_parts.argmax()])!r} spans {int(odd_parts.max()).bit_length()} bits from its "
        f"first 1 to its last, and the limit is {_LONGEST_COEFFICIENT}"
    )


def longest_like(weights: Array) -> float | None:
    """A word whose bits are all 1, from the highest bit of any of some real `weights` to the lowest.

    It is 1 if they are all zero or some are not words, and None if it would itself be too long for a word.
    """
    if int(np.bitwise_or.reduce(weights.view(np.int64))) % (1 << (53 - _LONGEST_COEFFICIENT)):
        return 1.0
    largest = float(np.abs(weights).max(initial=0))
    if not 0 < largest < math.inf:
        return 1.0
    exponent = math.frexp(largest)[1] - _LONGEST_COEFFICIENT
    counts = np.ldexp(weights, -exponent)
    digits = counts.astype(np.int64)
    if (digits != counts).any():
        return None
    used = int(np.bitwise_or.reduce(digits))
    return math.ldexp((1 << _LONGEST_COEFFICIENT) - (used & -used), exponent)


def require_words(given: Sequence[Format]) -> None:
    if not all(x.whole for x in given):
        raise NotWordsError("it is given numbers that are not words; put a Quantizer before it")


def made_from(given: Sequence[Format], unit: float, bound: float) -> Format:
    """The format of a result, whose bound is only as certain as those of the words that went into it."""
    return Format(unit, bound, all(x.sure for x in given), all(x.fixed for x in given))


def constants_format(values: Array) -> Format | None:
    """The coarsest format that holds all these constants, or None if one of them is not a word."""
    planes = np.abs([np.real(values), np.imag(values)])
    last_bits = lowest_bits(planes)
    # A whole number that a double holds, such as a tuning word, is a word however long it is.
    is_whole = (planes == np.rint(planes)) & (planes < DOUBLE_BOUND)
    unit = float(np.where(is_whole & (last_bits == 0), 1.0, last_bits).min())
    if unit == 0:
        return None
    if unit == math.inf:  # they are all zero
        unit = 1.0
    return Format(unit, float(planes.max()) / unit * BOUND_MARGIN)


def sum_format(terms: Terms, given: Sequence[Format]) -> Format:
    """The format of what a matrix makes of words."""
    scales = {x.scale for x in given}
    scale = given[0].scale if len(scales) == 1 else 1.0
    weights = terms.weight * np.array([x.unit / scale for x in given])[terms.read]
    bounds = np.array([x.bound for x in given])
    last = float(lowest_bits(weights).min(initial=np.inf))
    if last == np.inf:  # every weight is zero
        return made_from(given, given[0].unit, float(bounds.max()))
    if np.abs(weights).max() > _WIDEST_WEIGHTS * last:
        if len(scales) > 1:
            raise NotWordsError(
                "it adds words whose full scales do not differ by a power of two; make them do"
            )
        if last > 0:
            raise NotWordsError(
                "once the words that it adds are lined up, its weights span "
                f"{Format(bound=np.abs(weights).max() / last).bits} bits, and at most 63 can be exact; "
                "round the finest of those words with a Quantizer first, or shorten the coefficients"
            )
        raise NotWordsError(
            f"it has a coefficient that is not a word: {too_long(terms.weight)}; round the coefficients "
            "with rewrite.round_coefficients"
        )
    bound = np.bincount(terms.row, np.abs(weights) / last * bounds[terms.read]).max()
    only_moves = np.isin(weights, (0, last)).all() and np.bincount(terms.row[weights != 0]).max() == 1
    if not only_moves:
        bound *= BOUND_MARGIN
    return made_from(given, scale * last, float(max(bound, bounds.max())))
