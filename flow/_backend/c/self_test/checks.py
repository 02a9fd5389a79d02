"""What a self-test expects: for each stretch of each output, one sum with random weights, and its tolerance.

Errors add up in such a sum as the root of their squares, and so does what is allowed for them. A stretch of
any length therefore takes one line of a table, and is held to the same accuracy in root mean square. One
wrong number among n shows only if its error is √n times that.
"""

from __future__ import annotations

import contextlib
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from blocks.model import DOUBLE_BOUND, Array
from flow._backend.c.interface import Interface, Port
from flow._backend.c.self_test.nudged import nudged
from flow._backend.c.self_test.stimuli import Stimuli, Trial, scrambled, steps_of
from flow._backend.c.text import BYTES, REALS
from flow._check.flatten import Flat
from flow._measure.probe import Runnable
from flow._wire.diagram import Diagram

Compile = Callable[[Diagram, list[np.dtype[Any]]], Runnable]
"""Gives a stream of a diagram, for a type at each input."""

UNCHECKED = -1
"""The tolerance of a stretch on which two correct programs need not agree."""

_TOLERANCE = {"float": 5e-6, "double": 1e-10}  # of the largest number that an output has had
_ROUNDINGS = 4  # that even the quietest trial is allowed
_MARGIN = 5  # times the furthest that the nudged graphs stray beyond the tolerance
_ROUGH_MARGIN = 4  # more, for graphs whose errors are no larger than those of the code
_TOO_LARGE = {"float": 1e30, "double": 1e100}  # from here on, something is about to overflow
_SHORTEST_VIEW = 16  # samples ahead, over which the largest number is taken
_ALL_CHECKS, _FEWEST_CHECKS, _MOST_CHECKS = 512, 6, 48  # in the file, and of one output in one trial
_GROWTH = 4  # octaves by which what is allowed may grow within a stretch


class Check(NamedTuple):
    """The numbers from the end of the last check to this `end` should have a certain weighted `sum`."""

    end: int
    sum: float
    tolerance: float


class Expected(NamedTuple):
    """The `trials` that the graph accepts, all the `checks` of each output, and what they cannot show."""

    trials: list[Trial]
    checks: list[list[Check]]
    warnings: list[str]


class _Outcome(NamedTuple):
    """The rows of real `numbers` at an output in one trial, and how far nudged graphs `stray` from each."""

    numbers: Array
    stray: Array


def expected(
    compile_: Compile, flat: Flat, interface: Interface, stimuli: Stimuli, rough: Sequence[Diagram]
) -> Expected:
    """Run the trials on the stream."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # the trials are meant to make things overflow
        outcomes = _outcomes(compile_, flat, interface, stimuli, rough)
        share = _ALL_CHECKS // (len(outcomes) * len(interface.outputs))
        stretches = min(max(share, _FEWEST_CHECKS), _MOST_CHECKS)
        found = Expected(list(outcomes), [], [])
        for port, own in zip(interface.outputs, zip(*outcomes.values(), strict=True), strict=True):
            span = stimuli.samples(port, stimuli.span)
            if interface.kind in REALS:
                checks = _floating_checks(own, interface.kind, stretches, span)
            else:
                checks = [
                    _integer_checks(each.numbers / steps_of(port), interface.kind, stretches) for each in own
                ]
            found.checks.append([check for trial in checks for check in trial])
            if why := _weakness(found.checks[-1], port, span, stimuli):
                found.warnings.append(f"the self-test shows little of output '{port.name}', since {why}")
    return found


def _outcomes(
    compile_: Compile, flat: Flat, interface: Interface, stimuli: Stimuli, rough: Sequence[Diagram]
) -> dict[Trial, list[_Outcome]]:
    """Leave out the trials that the graph refuses, as it does if a loud signal gives a table a bad index."""
    inputs = {trial: stimuli.inputs(trial) for trial in stimuli.trials}
    dtypes = [x.dtype for x in inputs[stimuli.trials[0]]]

    def run(stream: Runnable, trial: Trial) -> list[Array]:
        stream.reset()
        results = stream.process(*inputs[trial])
        return [
            np.ascontiguousarray(y).view(y.real.dtype).reshape(len(y), -1).astype(float)
            for y in (results if isinstance(results, tuple) else [results])
        ]

    stream, outcomes, errors = compile_(flat.diagram, dtypes), {}, []
    for trial in inputs:
        try:
            outcomes[trial] = [_Outcome(y, np.zeros_like(y)) for y in run(stream, trial)]
        except (ValueError, ArithmeticError) as error:
            errors.append(error)
    if not outcomes:
        raise ValueError(
            f"there can be no self-test, since the graph refuses noise at every level: {errors[0]}"
        )
    doubles = [np.result_type(dtype, np.float64) for dtype in dtypes]
    copies = [(diagram, dtypes, 1) for diagram in nudged(flat, interface.kind, interface.module.wide)]
    copies += [(diagram, doubles, _ROUGH_MARGIN) for diagram in rough]
    for diagram, types, margin in copies:
        stream = compile_(diagram, types)
        for trial, outputs in outcomes.items():
            with contextlib.suppress(ValueError, ArithmeticError):
                for outcome, y in zip(outputs, run(stream, trial), strict=True):
                    stray = margin * np.abs(_finite(y) - _finite(outcome.numbers))
                    np.maximum(outcome.stray, stray, out=outcome.stray)
    return outcomes


def _finite(numbers: Array) -> Array:
    """A NaN or an infinity counts as zero."""
    return np.where(np.isfinite(numbers), numbers, 0)


def _weights(count: int) -> Array:
    """Odd numbers of either sign and of like size, as the C function `weight` makes them."""
    byte = (scrambled(np.arange(count)) >> np.uint64(56)).astype(np.int64)
    return np.asarray(np.where(byte & 1, byte | 128, -(byte | 129)))


def _before_first(wrong: Array) -> int:
    """How many rows come before the first that has a true entry."""
    rows = wrong.any(axis=1)
    return int(rows.argmax()) if rows.any() else len(wrong)


def _starts(samples: int, stretches: int) -> Array:
    return np.unique(np.arange(stretches) * samples // stretches)[:samples]


def _floating_checks(outcomes: Sequence[_Outcome], kind: str, stretches: int, span: int) -> list[list[Check]]:
    """The checks of one output in each trial. It takes `span` of its samples to get through every delay."""
    # Correct programs differ in how far a NaN spreads, so nothing after one counts, if that can be helped.
    can_be_finite = any(np.isfinite(outcome.numbers).all() for outcome in outcomes)
    limits, checks = np.finfo(np.float32 if kind == "float" else np.float64), list[list[Check]]()
    least = float(limits.tiny)
    for outcome in outcomes:
        sizes = np.abs(outcome.numbers if can_be_finite else _finite(outcome.numbers))
        sure = _before_first(~(sizes < _TOO_LARGE[kind]))
        # What comes before the response is only rounding, whose size follows from that of the response.
        peaks = np.maximum.accumulate(sizes[:sure].max(axis=1))
        peaks = peaks[np.minimum(np.arange(sure) + max(span, _SHORTEST_VIEW), sure - 1)]
        floor = np.maximum(_TOLERANCE[kind] * peaks, least)[:, None]
        # The nudges alone move an output by about the floor. Only what lies beyond that was magnified.
        allowed = np.maximum(floor, _MARGIN * (outcome.stray[:sure] - floor))
        own = _within(_finite(outcome.numbers[:sure]), allowed, peaks, stretches)
        if not checks and sure == len(sizes):
            # A formula such as 1 - cos(x) rounds as coarsely in a quiet trial as in this one, at full scale.
            least += _ROUNDINGS * float(limits.eps) * min(peaks[-1], 1.0)
        checks.append(_to_the_end(own, sizes.size))
    return checks


def _within(numbers: Array, allowed: Array, peaks: Array, stretches: int) -> list[Check]:
    """Check rows of numbers, each of which may be wrong by about so much as is `allowed`."""
    samples, size = numbers.shape
    if not samples:
        return []
    # A stretch ends where much more is allowed, so that the samples before chaos sets in are held tightly.
    grade = np.log2(np.maximum.accumulate(allowed.max(axis=1))) // _GROWTH
    starts = np.union1d(_starts(samples, stretches), np.flatnonzero(np.diff(grade)) + 1)
    ends = np.append(starts[1:], samples)
    weights = _weights(numbers.size)
    sums = np.add.reduceat(weights * numbers.ravel(), starts * size)
    tolerances = np.hypot.reduceat(np.abs(weights) * allowed.ravel(), starts * size)
    whole_signal = np.hypot.reduceat(np.abs(weights) * np.repeat(peaks, size), starts * size)
    is_lost = (tolerances > whole_signal) & (whole_signal > 0) | ~np.isfinite(tolerances)
    return [
        Check(int(end * size), 0, UNCHECKED) if lost else Check(int(end * size), total, tolerance)
        for end, total, tolerance, lost in zip(ends, sums, tolerances, is_lost, strict=True)
    ]


def _integer_checks(words: Array, kind: str, stretches: int) -> list[Check]:
    """Sums modulo 2^64, up to the first word that has outgrown the port."""
    limit = 2.0 ** (8 * BYTES[kind] - 1)
    top = limit if limit > DOUBLE_BOUND else limit - 1  # a double may have rounded a long word up
    sure = _before_first(~((-limit <= np.rint(words)) & (np.rint(words) <= top)))
    flat = np.rint(words[:sure]).ravel().clip(max=np.nextafter(2.0**63, 0)).astype(np.int64)
    # The stream gives its words as doubles, which hold the first 53 bits.
    unknown = np.abs(flat / DOUBLE_BOUND).astype(np.int64) * 2
    weights, starts = _weights(len(flat)), _starts(sure, stretches) * words.shape[1]
    checks = [
        Check(b, int(weights[a:b] @ flat[a:b]) % 2**64, int(np.abs(weights[a:b]) @ unknown[a:b]))
        for a, b in itertools.pairwise([*starts.tolist(), len(flat)])
    ]
    return _to_the_end(checks, words.size)


def _to_the_end(checks: Sequence[Check], numbers: int) -> list[Check]:
    """Pass over whatever is left of so many `numbers`, and join the stretches that are passed over."""
    rest = [] if checks and checks[-1].end == numbers else [Check(numbers, 0, UNCHECKED)]
    joined: list[Check] = []
    for check in (*checks, *rest):
        if check.tolerance == UNCHECKED and joined and joined[-1].tolerance == UNCHECKED:
            joined.pop()
        joined.append(check)
    return joined


def _weakness(checks: Sequence[Check], port: Port, span: int, stimuli: Stimuli) -> str | None:
    """Why wrong code might pass, if it might."""
    telling = [check.end for check in checks if 0 <= check.tolerance < abs(check.sum)]
    if stimuli.count <= stimuli.span:
        return f"the graph's delays are longer than the {stimuli.count:,} samples that it has room for"
    if not telling:
        return "noise at the inputs gives only zeros there, or numbers that depend on how sums are rounded"
    if max(telling) < span * port.wire.shape.elements:
        return "it overflows, or comes to depend on how sums are rounded, before every delay has passed"
    return None
