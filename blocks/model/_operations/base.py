"""The questions that every operation answers about itself."""

from __future__ import annotations

import enum
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from blocks.model._checks import MAX_DELAY, Array
from blocks.model._format import Format
from blocks.model._terms import Shape, Terms

NEVER = MAX_DELAY
"""The lead on a wire whose samples an operation does not use."""

LONGEST_MODEL = 1 << 22
"""Products in one period, above which a periodic operation is not written out as a matrix."""


class Samples(NamedTuple):
    """A stretch of one wire, as `Op.evaluate` is given it.

    Attributes
    ----------
    values : array of shape (samples, lanes)
    shape : Shape
    start : int
        The index of the first of them.
    """

    values: Array
    shape: Shape
    start: int = 0

    @classmethod
    def silent(cls, shape: Shape) -> Samples:
        """A wire of this `shape` that is always 0."""
        return cls(np.zeros((0, shape.lanes), complex if shape.complex else float), shape)

    def at(self, times: Array) -> Array:
        """The samples with the indices `times`, and lanes along a last axis. Those not held are 0."""
        place = times - self.start
        held = (place >= 0) & (place < len(self.values))
        found = np.zeros((*place.shape, self.shape.lanes), self.values.dtype)
        found[held] = self.values[place[held]]
        return found


class Work(NamedTuple):
    """What an operation does for each sample that it writes, in real numbers.

    Attributes
    ----------
    multiplies, additions : float
    delays : int
        Values stored.
    functions : mapping
        How often it uses each other function, by name.
    """

    multiplies: float = 0
    additions: float = 0
    delays: int = 0
    functions: Mapping[str, float] = {}


class Role(enum.Enum):
    """What an operation does with a wire that it reads.

    Attributes
    ----------
    SIGNAL
        Its output is made of the samples.
    INDEX
        They are whole numbers that pick from a table.
    CONTROL
        They set how the signal is treated, in units of their own, as the length of a delay does.
    CLOCK
        Only their rate matters.
    """

    SIGNAL = enum.auto()
    INDEX = enum.auto()
    CONTROL = enum.auto()
    CLOCK = enum.auto()


class Restated(NamedTuple):
    """An operation on counts.

    Attributes
    ----------
    op : Op
    units : list of float
        The unit in which it must be given each wire that it reads.
    """

    op: Op
    units: list[float]


class Op:
    """One operation, as plain data. It reads some wires and writes others.

    The rest of the library learns what an operation means by asking it. Nothing here is guessed: a
    question that a subclass does not answer raises NotImplementedError.
    """

    @property
    def linear(self) -> bool:
        """Whether it is linear over the real numbers."""
        self._unanswered("whether it is linear")

    @property
    def time_invariant(self) -> bool:
        """Whether all its wires run at one rate, and delaying its inputs only delays its outputs."""
        self._unanswered("whether it is time-invariant")

    @property
    def period(self) -> int:
        """The number of samples that it writes before it does the same again."""
        if not self.time_invariant:
            self._unanswered("when it repeats")
        return 1

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        """Whether each lane that it `writes` depends only on the same lane, or a scalar, that it `reads`."""
        self._unanswered("whether it works lane by lane")

    def lead(self, read: int) -> Fraction | int:
        """How many samples old the newest sample is that it uses of its wire number `read`."""
        self._unanswered("which is the newest sample that it uses")

    def history(self, read: int) -> int:
        """How many past samples it may still need of its wire number `read`."""
        self._unanswered("how many past samples it needs")

    def reach(self, read: int) -> Fraction | int | None:
        """For how many samples one sample of its wire number `read` goes on mattering; None is forever."""
        return self.history(read)

    def instant(self, read: int) -> bool:
        """Whether it uses the present sample of its wire number `read`."""
        return self.lead(read) == 0

    def feedthrough(self, read: int, write: int) -> bool:
        """Whether its wire number `write` depends on the present sample of its wire number `read`."""
        return self.instant(read)

    def role(self, read: int) -> Role:
        """What it does with its wire number `read`. To a linear operation every wire is a signal."""
        if not self.linear:
            self._unanswered("which of its wires carry the signal")
        return Role.SIGNAL

    def terms(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Terms | None:
        """Its linear model for wires of the shapes `reads` and `writes`, or None if it has none."""
        if self.linear:
            self._unanswered("what its matrix is")
        return None

    def cost(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> Work | None:
        """Its work on wires of the shapes `reads` and `writes`, or None if that is a user's own code."""
        self._unanswered("what it costs")

    def direct_additions(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> float:
        """The additions of its `cost` for `reads` and `writes`, if its outputs shared no partial sums."""
        work = self.cost(reads, writes)
        return 0.0 if work is None else work.additions

    def word_format(self, given: Sequence[Format], reads: Sequence[Shape], writes: Sequence[Shape]) -> Format:
        """The words that it writes, if the wires that it reads have the `given` formats.

        It raises `NotWordsError` if what it writes is not words. `reads` and `writes` are the wires' shapes.
        """
        self._unanswered("what words it writes")

    def on_counts(self, given: Sequence[Format], result: Format, reads: Sequence[Shape]) -> Restated:
        """Itself restated to write counts of the `result`'s unit, for wires `given` with the shapes `reads`.

        An operation that never writes words has nothing to restate: it reads and writes plain values.
        """
        if result.unit != 1:
            self._unanswered("how it works on counts")
        return Restated(self, [1.0] * len(given))

    def checked(self, reads: Sequence[Shape], writes: Sequence[Shape], ratios: Sequence[Fraction]) -> Op:
        """Itself with its numbers in plain form, or ValueError if a kernel could not safely run it.

        Parameters
        ----------
        reads, writes : sequence of Shape
        ratios : sequence of Fraction
            The rate of the wires that it writes over that of each wire that it reads.
        """
        self._unanswered("which wires it accepts")

    def evaluate(self, inputs: Sequence[Samples], outputs: Sequence[Samples], times: Array) -> list[Array]:
        """Its definition, in plain NumPy: an array of shape (times, lanes) for each wire that it writes.

        Parameters
        ----------
        inputs, outputs : sequence of Samples
            The wires that it reads, and the past of those that it writes.
        times : array of int
            The indices of the samples wanted, which are consecutive.
        """
        self._unanswered("what it computes")

    def _unanswered(self, question: str) -> NoReturn:
        raise NotImplementedError(f"the operation {type(self).__name__} does not say {question}")


class Elementwise(Op):
    """A time-invariant operation whose numbers are each shared by all lanes, or given lane by lane."""

    time_invariant = True

    def lanewise(self, reads: Sequence[Shape], writes: Sequence[Shape]) -> bool:
        return all(x.lanes in (1, writes[0].lanes) for x in reads)

    def for_lanes(self, lanes: Array) -> Self:
        """The operation whose lane k does what lane `lanes`[k] of this one does."""
        self._unanswered("which numbers belong to each lane")


class Equation(NamedTuple):
    """`writes = op(reads)`, over a block's wires: inputs x0, x1, ..., outputs y0, ... and its own.

    A block's own wires have the shape of y0 unless `shapes` gives another. The one called "state"
    is special: a single row in double precision, which a `Function` updates in place.

    Attributes
    ----------
    op : Op
    reads, writes : tuple of str
        The names of the wires.
    """

    op: Op
    reads: tuple[str, ...]
    writes: tuple[str, ...]
    shapes: Mapping[str, Shape] = {}


def equation(op: Op, inputs: int = 1) -> list[Equation]:
    """The equations of a block that is one operation from its inputs to one output.

    Parameters
    ----------
    op : Op
    inputs : int
        How many inputs the block has.
    """
    return [Equation(op, tuple(f"x{i}" for i in range(inputs)), ("y0",))]


def picked(values: Any, lanes: Array) -> Any:
    """The values of these lanes, or the one value that all lanes share."""
    return np.asarray(values)[lanes] if np.size(values) > 1 else values


def weighted(weight: Any, samples: Array) -> Array:
    """The product, in which a weight of zero blocks a NaN or an infinity."""
    return np.where(weight == 0, 0, weight * samples)


def check_wires(reads: Sequence[Shape], writes: Sequence[Shape], inputs: int | None = None) -> Shape:
    """Check that there is one output, and so many inputs or else at least one. Return the output."""
    if len(writes) != 1 or not reads:
        raise ValueError("it must read at least one wire and write exactly one")
    if inputs is not None and len(reads) != inputs:
        raise ValueError(f"it must read {inputs} wire(s), not {len(reads)}")
    return writes[0]


def check_one_rate(ratios: Sequence[Fraction]) -> None:
    for ratio in ratios:
        if ratio != 1:
            raise ValueError(f"the block's rate is {ratio}, so only resampled() can read an input")


def check_ratio(own: Fraction, needed: Fraction) -> None:
    if own != needed:
        raise ValueError(
            f"it changes the rate by {own} where {needed} is needed; inputs run at 1 and "
            "all other wires at the block's `rate`"
        )


def check_lanes(counts: Sequence[int], lanes: int) -> None:
    for count in set(counts) - {1, lanes}:
        raise ValueError(
            f"{count} lanes meet {lanes}; declare per-lane coefficients in coefficient_axes, "
            "or give the right width in shapes()"
        )


def check_complex(is_complex: bool, output: Shape) -> None:
    if is_complex != output.complex:
        raise ValueError(f"its value is {'complex' if is_complex else 'real'}; say so in shapes()")
