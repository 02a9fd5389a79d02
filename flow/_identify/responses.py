"""The responses to an impulse at each phase, and the blocks that have them."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from blocks import FIR, Block, Chain, Decimator, Interpolator, LaneSum
from blocks.model import Array
from flow._errors import GraphError
from flow._identify.periodic_filter import PeriodicFilter
from flow._identify.subject import Subject
from flow._identify.survey import Survey, significant
from flow._integers import round_up

_MOST_NUMBERS = 1 << 26  # in all the responses together


class Response(NamedTuple):
    """An impulse at time p on an element of the input gives `values[p, element, k]` at `starts[p]` + k."""

    values: Array  # of shape (period, elements, samples, lanes)
    starts: Array  # in samples of the output
    rate: Fraction

    def products(self) -> tuple[Array, ...]:
        """The input time, element, output time, lane and weight of each value that is not zero."""
        time, element, k, lane = where = np.nonzero(self.values)
        return time, element, self.starts[time] + k, lane, self.values[where]

    def look_ahead(self) -> Fraction:
        """By how many input samples an output may come before the impulse that causes it."""
        time, _, out_time, _, _ = self.products()
        up, down = self.rate.as_integer_ratio()
        return Fraction(int((time * up - out_time * down).max(initial=0)), up)


def impulse_responses(subject: Subject, found: Survey) -> list[Response]:
    """The response of each output. One call takes as many impulses as fit the middle of a record."""
    period, span = found.period, found.last - found.first + 1
    shapes = [
        (period, subject.elements, math.ceil(span * rate), width or 1)
        for rate, width in zip(found.rates, subject.widths, strict=True)
    ]
    if sum(map(math.prod, shapes)) > _MOST_NUMBERS:
        raise GraphError(
            f"'{subject.name}' has a period of {period:,} and a response of up to {span:,} samples, which "
            f"take more than {_MOST_NUMBERS:,} numbers; try a smaller size of it, or fewer of its outputs"
        )
    starts = [np.array([math.ceil((p + found.first) * rate) for p in range(period)]) for rate in found.rates]
    values: list[Array] = []
    margin, gap = round_up(found.length * 3 // 8, period), round_up(span, period) + period
    places = range(margin, max(found.length - margin, margin + 1), gap)
    wanted = list(np.ndindex(period, subject.elements))
    for done in range(0, len(wanted), len(places)):
        impulses = list(zip(places, wanted[done:], strict=False))
        x = np.zeros((found.length, subject.elements))
        for place, (phase, element) in impulses:
            x[place + phase, element] = 1
        outputs = subject(x)
        values = values or [np.zeros(shape, y.dtype) for shape, y in zip(shapes, outputs, strict=True)]
        for y, own, start, rate in zip(outputs, values, starts, found.rates, strict=True):
            for place, (phase, element) in impulses:
                piece = y[max(int(place * rate) + start[phase], 0) :][: own.shape[2]]
                own[phase, element, : len(piece)] = piece
    return [
        Response(own * significant(own, found.rounding), start, rate)
        for own, start, rate in zip(values, starts, found.rates, strict=True)
    ]


def filters(response: Response, delay: int) -> Array | None:
    """The taps between the rate changers, by output lane and input element, if it has that form."""
    period, elements, _, lanes = response.values.shape
    up, down = response.rate.as_integer_ratio()
    if period != down or min(elements, lanes) > 1:
        return None
    time, element, out_time, lane, weight = response.products()
    lag = (out_time + delay) * down - time * up
    taps = np.zeros((lanes, elements, lag.max(initial=0) + 1), weight.dtype)
    taps[lane, element, lag] = weight
    return taps


def block_of(response: Response, delay: int, label: str) -> Block:
    """The block that gives the response `delay` output samples late."""
    period, elements, _, lanes = response.values.shape
    if (taps := filters(response, delay)) is not None:
        up, down = response.rate.as_integer_ratio()
        rows = taps.reshape(lanes * elements, -1)
        chain: list[Block] = [Interpolator(up)] if up > 1 else []
        chain.append(FIR(rows if len(rows) > 1 else rows[0], name=label))
        chain += [LaneSum()] if elements > 1 else []
        return Chain([*chain, Decimator(down)] if down > 1 else chain)
    up = int(period * response.rate)
    time, element, out_time, lane, weight = response.products()
    lag = (out_time + delay) * period // up - time
    taps = np.zeros((up, lanes, elements, lag.max(initial=0) + 1), weight.dtype)
    taps[(out_time + delay) % up, lane, element, lag] = weight
    return PeriodicFilter(taps, period)


def shortest(response: Response, tolerance: float) -> Response:
    """The response over its own period, which for one output of several may be less than that of all."""
    period, down = len(response.values), response.rate.denominator
    for shift in range(down, period, down):
        if period % shift == 0:
            repeats = response.values.reshape(period // shift, -1)
            if np.linalg.norm(repeats - repeats[0]) <= tolerance * np.linalg.norm(repeats):
                return Response(response.values[:shift], response.starts[:shift], response.rate)
    return response
