"""The record of the arithmetic that is done on stand-in coefficients."""

from __future__ import annotations

from contextvars import ContextVar
from typing import NamedTuple, NoReturn, Self

import numpy as np

from blocks.model._tracing.rule import Array, Rule, Step

_MOST_STEPS = 50_000  # beyond this, tracing takes longer than building the block again ever would

recording: ContextVar[Tape | None] = ContextVar("recording", default=None)
"""The tape that this thread is recording on."""


class UntraceableError(Exception):
    """The value of a stand-in coefficient was asked for, or a function that a rule cannot hold."""


class _Recorded(NamedTuple):
    step: Step
    slots: slice  # of its results


class Tape:
    """Records, inside a `with` statement, what is done with the `Traced` arrays that it was given.

    Every real number gets a slot. Slot 0 holds zero, and slot −k stands for minus the number in slot k.

    Parameters
    ----------
    keeps_zeros : bool
        True makes equations keep every term that they write, even one whose weight is a plain zero.

    Attributes
    ----------
    failure : str or None
        Why the record cannot be trusted. It is noted here since the block's code may catch the error.
    has_objects : bool
        Whether NumPy has been handed traced numbers as an array of objects.
    """

    def __init__(self, keeps_zeros: bool = False) -> None:
        self.keeps_zeros, self.has_objects = keeps_zeros, False
        self.failure: str | None = None
        self._size = 1
        self._coefficients: dict[str, slice] = {}
        self._constants: list[tuple[slice, Array]] = [(slice(0, 1), np.zeros(1))]
        self._steps: list[_Recorded] = []

    def __enter__(self) -> Self:
        self._token = recording.set(self)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        recording.reset(self._token)
        if self.failure is not None and (kind is None or issubclass(kind, Exception)):
            raise UntraceableError(self.failure)

    def fail(self, reason: str) -> NoReturn:
        """Give up, for this `reason`."""
        self.failure = self.failure or reason
        raise UntraceableError(reason)

    def _allocate(self, count: int) -> slice:
        self._size += count
        return slice(self._size - count, self._size)

    def coefficient(self, key: str, count: int) -> Array:
        """Return slots for the `count` real numbers of the coefficient called `key`."""
        slots = self._coefficients[key] = self._allocate(count)
        return np.arange(slots.start, slots.stop)

    def constant(self, values: Array) -> Array:
        """Return a slot for each of these real `values`."""
        distinct, which = np.unique(values, return_inverse=True)
        slots = self._allocate(len(distinct))
        self._constants.append((slots, distinct.astype(float)))
        return np.where(values == 0, 0, slots.start + which.reshape(values.shape))

    def apply(self, function: str, *arguments: Array) -> Array:
        """Return the slots of `function` of the numbers in the slots `arguments`, which are broadcast."""
        if len(self._steps) > _MOST_STEPS:
            self.fail("it takes too many steps")
        arguments = tuple(np.broadcast_arrays(*map(self._unsigned, arguments)))
        slots = self._allocate(arguments[0].size)
        self._steps.append(_Recorded(Step(function, tuple(x.flatten() for x in arguments)), slots))
        results = np.arange(slots.start, slots.stop).reshape(arguments[0].shape)
        if function == "multiply":  # a product with a plain zero is no term at all
            return np.where((arguments[0] == 0) | (arguments[1] == 0), 0, results)
        return results

    def _unsigned(self, slots: Array) -> Array:
        """Return slots with the same numbers, none of which is a negative slot."""
        slots = np.array(slots, np.int64)
        negated = slots < 0
        if negated.any():
            slots[negated] = self.apply("negative", -slots[negated])
        return slots

    def rule(self, slots: Array) -> Rule:
        """Return the rule that gives the numbers in a flat array of `slots`, and works out no others."""
        results = np.abs(slots).astype(np.int64)
        needed = np.zeros(self._size, bool)
        needed[0] = needed[results] = True
        for step, own in reversed(self._steps):
            for argument in step.arguments:
                needed[argument[needed[own]]] = True

        renumbered, count = np.zeros(self._size, np.int64), 0

        def keep(old: Array) -> None:
            nonlocal count
            renumbered[old] = np.arange(count, count + len(old))
            count += len(old)

        for own in self._coefficients.values():
            keep(np.arange(own.start, own.stop))
        old = np.concatenate([own.start + np.flatnonzero(needed[own]) for own, _ in self._constants])
        values = np.concatenate([values[needed[own]] for own, values in self._constants])
        others, which = np.unique(values[1:], return_inverse=True)  # the first is the zero of slot 0
        renumbered[old] = count + np.append(0, 1 + which)
        count += 1 + len(others)
        steps = []
        for function, batch in self._batches(needed):
            columns = zip(*([x[needed[own]] for x in step.arguments] for step, own in batch), strict=True)
            steps.append(Step(function, tuple(renumbered[np.concatenate(column)] for column in columns)))
            for _, own in batch:
                keep(own.start + np.flatnonzero(needed[own]))
        sizes = {key: own.stop - own.start for key, own in self._coefficients.items()}
        signs = np.where(slots < 0, -1.0, 1.0)
        return Rule(sizes, np.append(0.0, others), tuple(steps), renumbered[results], signs)

    def _batches(self, needed: Array) -> list[tuple[str, list[_Recorded]]]:
        """Group the steps that apply one function at one depth, such as the divisions of all sections."""
        depth = np.zeros(self._size, np.int32)
        batches: dict[tuple[int, str], list[_Recorded]] = {}
        for recorded in self._steps:
            step, own = recorded
            if needed[own].any():
                depth[own] = level = 1 + max(int(depth[argument].max()) for argument in step.arguments)
                batches.setdefault((level, step.function), []).append(recorded)
        return [(function, batches[level, function]) for level, function in sorted(batches)]
