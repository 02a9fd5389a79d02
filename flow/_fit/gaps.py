"""What a fitted response does between the bands that the goals cover."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from flow._fit.goal import HIGHEST_CAP_DB, Band
from flow._fit.measure import Measure
from flow._fit.problem import Point
from flow._fit.response import ResponseMeasure

_LARGE_DB = 1.0  # a peak is mentioned if it stands this far above the pass band and its ripple


def peaks_in_gaps(measures: Sequence[Measure], best: Point) -> Iterator[str]:
    """A note for each gap in which a wire with a pass band peaks well above that band."""
    places: dict[tuple[str, str | None], list[tuple[Band, ResponseMeasure, float]]] = {}
    for measure, error in zip(measures, best.errors, strict=True):
        if isinstance(measure, ResponseMeasure) and isinstance(goal := measure.goal, Band):
            places.setdefault((measure.target.name, goal.input), []).append((goal, measure, error))
    for bands in places.values():
        for lane, measure in {goal.lane: measure for goal, measure, _ in bands if goal.gain}.items():
            own = [(goal, error) for goal, _, error in bands if goal.lane in (lane, None)]
            level = max(goal.gain * (1 + error) for goal, error in own if goal.gain)
            for low, high in _gaps([goal for goal, _ in own]):
                peak, where = measure.highest(best.member, best.poles, low, high)
                if peak > level * 10 ** (_LARGE_DB / 20):
                    fs, cap = own[0][0].fs, math.ceil(20 * math.log10(level))
                    cure = f", as stopband({measure.goal.output!r}, {low * fs:g}, {high * fs:g}, db={cap}"
                    cure += "" if lane is None else f", lane={lane}"
                    cure += ")" if fs == 1 else f", fs={fs:g})"
                    yield (
                        f"between the bands, the gain of '{measure.goal.output}' peaks at "
                        f"{20 * math.log10(peak):+.1f} dB at {where * fs:.4g}; narrow that gap, or cap it in "
                        f"subject_to{cure if cap <= HIGHEST_CAP_DB else ''}"
                    )


def _gaps(bands: list[Band]) -> Iterator[tuple[float, float]]:
    """The stretches between one band and the next."""
    first, *rest = sorted(bands, key=lambda band: band.low)
    covered = first.high
    for band in rest:
        if band.low > covered:
            yield covered, band.low
        covered = max(covered, band.high)
