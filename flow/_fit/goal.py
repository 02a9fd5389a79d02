"""What a goal is: one error of a graph, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from blocks.model import Array

HIGHEST_CAP_DB = 20
"""The highest level for a stop band. More than this is surely an attenuation that has lost its sign."""


@dataclass(frozen=True, eq=False, repr=False)
class Goal:
    """An error for `flow.fit` to make small. The functions of `flow.goals` make them.

    Attributes
    ----------
    name : str
        What it measures, in words.
    db : float or None
        The level that it must come in under.
    output, input : str or None
        Where it is measured, and from which input.
    """

    name: str
    db: float | None
    output: str | None
    input: str | None

    def __repr__(self) -> str:
        return self.name + ("" if self.db is None else f" under {self.db:g} dB")


@dataclass(frozen=True, eq=False, repr=False)
class Band(Goal):
    """| |H| − gain | from `low` to `high`, in cycles per sample, relative to a gain that is not 0."""

    lane: int | None
    peak: bool
    low: float
    high: float
    gain: float
    fs: float = 1.0  # the units in which the user gave the edges


@dataclass(frozen=True, eq=False, repr=False)
class Points(Goal):
    """|H − values| / unit at the `frequencies`, in cycles per sample."""

    lane: int | None
    peak: bool
    frequencies: Array
    values: Array
    unit: float = 1.0


@dataclass(frozen=True, eq=False, repr=False)
class RoundTrip(Goal):
    """The rms of y[n] − gain · x[n − delay] over that of y, for white noise."""

    delay: int
    gain: complex


def is_cap(goal: Goal) -> bool:
    """Whether the goal only limits a gain, to 0 dB or more."""
    return goal.db is not None and goal.db >= 0
