"""`flow.identify`: probe, wire, and confirm."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from blocks import Join
from blocks.model import whole
from flow._analysis.checks.cosine_offset import offset_in_filters, offset_in_round_trip
from flow._analysis.model.view import decibels
from flow._errors import GraphError
from flow._graph import Graph
from flow._identify.responses import Response, block_of, filters, impulse_responses, shortest
from flow._identify.subject import Subject, mismatch
from flow._identify.survey import LONGEST_RECORD, Survey, survey

_RECORDS = (1 << 15, 1 << 18)  # the second is tried if the first missed something, such as a late echo
_CONFIRMING = 4  # times as long as the record that was probed with
_ALIKE, _CONFIRMED = 30, 300  # times the code's rounding
_WORST_CONFIRMED = 1e-3


def identify(
    function: Any, *, width: int | None = None, complex: bool = False, period: int | None = None
) -> Graph:
    """The graph of someone else's linear, periodic code, found by probing it.

    It finds the rates, the period, the lanes and the look-ahead, and confirms the graph on noise. The
    graph is what the code does away from the ends of a record, whatever padding it uses there. A
    recursive filter becomes a finite one, cut where its response sinks into the code's rounding.

    Parameters
    ----------
    function : callable or torch.nn.Module
        A function of one NumPy array with time on axis 0, or a module on (batch, 1, time). It returns
        one array or several, and must take records of tens of thousands of samples.
    width : int, optional
        The lanes of its input. By default it is given a scalar signal, or if it raises an error for
        that, the fewest lanes that it takes.
    complex : bool
        Whether to probe it with complex input, as an inverse STFT needs.
    period : int, optional
        Its period in input samples, or a multiple. Every one up to 1,024 is found without this, and
        up to 4,096 those with no prime factor above 7.

    Returns
    -------
    Graph
        Code that looks ahead is delayed by whole output samples until it does not. The graph's
        `steps` say by how much, and how well it matched.

    Raises
    ------
    GraphError
        If the code is not linear, is not periodic or never forgets. The message gives the evidence.

    Examples
    --------
    >>> graph = identify(lambda x: np.convolve(x, [1, 2, 1], "same")[::2])
    >>> graph.run([0, 1, 0, 0, 0, 0]).tolist()
    [0.0, 1.0, 1.0]
    >>> graph.steps[1]
    'delayed by 2 input samples, or 1 of the output, since it looks 1 ahead'
    """
    subject = Subject(function, None if width is None else whole(width, "width"), bool(complex))
    period = None if period is None else whole(period, "period", high=LONGEST_RECORD // 8)
    for length in _RECORDS:
        found = survey(subject, length, period)
        responses = [shortest(one, _ALIKE * found.rounding) for one in impulse_responses(subject, found)]
        ahead = max(response.look_ahead() for response in responses)
        delay = _whole_in_all(ahead, found.rates)
        graph = _wired(subject, responses, delay)
        samples = subject.length(_CONFIRMING * found.length)
        error = _difference_on_noise(subject, graph, delay, found.rates, samples)
        if error <= min(_CONFIRMED * found.rounding, _WORST_CONFIRMED) + 2 * subject.resolution:
            match = f"to {decibels(error):.0f} dB" if error else "exactly"
            graph.steps = (
                *_described(subject, found, ahead, delay),
                f"matches it {match} on {samples:,} samples of noise, away from the ends",
                *_faults(responses, delay),
            )
            return graph
    raise GraphError(
        f"'{subject.name}' does not act on a long record as it does on impulses: on {samples:,} samples of "
        f"noise they differ by {decibels(error):.0f} dB. It may depend on the record's length, or drift"
    )


def _whole_in_all(time: Fraction, rates: Sequence[Fraction]) -> Fraction:
    """The least time that is no shorter, and is a whole number of samples at each rate."""
    unit = Fraction(math.lcm(*(r.denominator for r in rates)), math.gcd(*(r.numerator for r in rates)))
    return math.ceil(time / unit) * unit


def _wired(subject: Subject, responses: Sequence[Response], delay: Fraction) -> Graph:
    graph = Graph(subject.name)
    x = graph.input("x", width=subject.width)
    if subject.complex:
        lanes, parts = subject.width or 1, [one.values for one in responses]
        if mismatch([v[:, lanes:] for v in parts], [1j * v[:, :lanes] for v in parts]) < 1e-12:
            responses = [one._replace(values=one.values[:, :lanes]) for one in responses]
        else:  # it treats the two parts differently, as one that gives a real signal does
            x = [x.real, x.imag] >> Join(2)
    for k, response in enumerate(responses):
        number = str(k) if len(responses) > 1 else ""
        graph.output(f"y{number}", x >> block_of(response, int(delay * response.rate), f"H{number}(z)"))
    return graph


def _difference_on_noise(
    subject: Subject, graph: Graph, delay: Fraction, rates: Sequence[Fraction], samples: int
) -> float:
    """How far the graph is from the code over the middle three quarters of a record of noise."""
    x = np.random.default_rng(2).standard_normal((samples, subject.elements))
    ours = graph.run(subject.signal(x))
    found, wanted = [], []
    for y, theirs, rate in zip(ours if len(rates) > 1 else [ours], subject(x), rates, strict=True):
        middle = slice(int(samples * rate / 8), int(samples * rate * 7 / 8))
        found.append(y.reshape(len(y), -1)[int(delay * rate) :][middle])
        wanted.append(theirs[middle])
    fits = all(a.shape == b.shape for a, b in zip(found, wanted, strict=True))
    return mismatch(found, wanted) if fits else 1.0


def _described(subject: Subject, found: Survey, ahead: Fraction, delay: Fraction) -> Iterator[str]:
    outputs = [
        f"rate {rate}" + (f" on {width} lanes" if width else "")
        for rate, width in zip(found.rates, subject.widths, strict=True)
    ]
    lanes = f" on an input of {subject.width} lanes" if (subject.width or 1) > 1 else ""
    yield f"identified '{subject.name}'{lanes}: period {found.period}, {', '.join(outputs)}"
    if delay:
        counts = ", ".join(str(delay * rate) for rate in found.rates)
        which = "outputs" if len(outputs) > 1 else "output"
        at_outputs = "" if set(found.rates) == {1} else f", or {counts} of the {which}"
        unit = "sample" if delay == 1 else "samples"
        yield f"delayed by {delay} input {unit}{at_outputs}, since it looks {ahead} ahead"


def _faults(responses: Sequence[Response], delay: Fraction) -> Iterator[str]:
    """Yield the known mistakes that the responses show."""
    for response in responses:
        _, elements, _, lanes = response.values.shape
        note, channels = None, lanes * elements
        if channels == 1 and response.rate == 1:
            note = offset_in_round_trip(response.values.mean(axis=0).ravel())
        elif response.rate == Fraction(elements, lanes):
            taps = filters(response, int(delay * response.rate))
            note = None if taps is None else offset_in_filters(taps.reshape(channels, -1))
        if note:
            yield note
