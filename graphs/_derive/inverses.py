"""Choosing an inverse of the whole polyphase matrix, or saying why there is none."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from blocks.model import MAX_DELAY
from flow import GraphError
from graphs._derive import fir, iir, wiring
from graphs._derive.analysis import Analysis
from graphs._derive.least_squares import Estimation, Filters, LeastSquares
from graphs._derive.model import Model, model_of
from graphs._derive.polynomial import MOST_STATES, Zero, frequency, null_on_circle, zeros

DUAL = "FIR, with the least noise gain there is"
_RECURSIVE = "recursive and stable, since no FIR synthesis exists"


class Found(NamedTuple):
    model: Model
    inverse: Filters | iir.Recursion
    how: str

    def branches(self, system: Analysis) -> tuple[list[wiring.Branch], int]:
        """The branches of an FIR inverse, and its least delay."""
        assert isinstance(self.inverse, Filters)
        taps = self.model.on_channels(self.inverse.taps, system.rows)
        return wiring.branches(system, Filters(taps, self.inverse.delay))

    def delay(self, system: Analysis) -> int:
        if isinstance(self.inverse, Filters):
            return self.branches(system)[1]
        return (self.inverse.frames + 1) * system.phases - 1


class Missing(NamedTuple):
    """Why no exact inverse was found. Unless that is `proved`, least squares may yet come upon one."""

    reason: str
    proved: bool = True


def chosen_model(system: Analysis, real: bool | None) -> Model:
    """The model for real input, or for complex input if that is asked for or can come back too."""
    if real or not system.takes_complex:
        return model_of(system.matrices, True)
    whole_band = model_of(system.matrices, False)
    if real is False or not np.iscomplexobj(system.matrices) or whole_band.conditioning > 1e-2:
        return whole_band
    # A one-sided bank sees negative frequencies faintly or not at all.
    one_sided = model_of(system.matrices, True)
    full = one_sided.rank == system.phases
    return one_sided if full and one_sided.conditioning > 30 * whole_band.conditioning else whole_band


def exact(system: Analysis, model: Model, delay: int | None) -> Found | Missing:
    """An exact inverse with no more than `delay`, or why there is none."""
    if system.recursive:
        return _of_recursive(system, model, delay)
    found = _of_fir(system, model)
    if isinstance(found, Found) and (delay is None or found.delay(system) <= delay):
        return found
    if isinstance(found, Missing) and model.rank < system.phases:
        return found
    model = model.compressed()
    length, rows, phases = model.matrices.shape
    how = (
        "FIR, with a small delay"
        if delay is None
        else "FIR, with the least noise gain at the delay asked for"
    )
    if rows > phases:
        filters = fir.shortest(model.matrices, delay) if isinstance(found, Found) else None
        # The zeros of a large matrix are uncertain, and many spare rows allow a short inverse.
        if filters := filters or fir.shortest(model.matrices, delay, range(1, length)):
            return Found(model, filters, how)
    if isinstance(found, Missing):
        return found
    least = found.delay(system)
    return Missing(
        f"none was found with a delay of {delay}, though there is one with a delay of {least}", False
    )


def _of_fir(system: Analysis, model: Model) -> Found | Missing:
    if filters := fir.canonical(model.matrices):
        return Found(model, filters, DUAL)
    if model.rank < system.phases:
        return Missing(_what_is_lost(system, model))
    if model.real and np.iscomplexobj(system.matrices):
        two_sided = model_of(system.matrices, True, mirror=1)
        if filters := fir.canonical(two_sided.matrices):
            return Found(two_sided, filters, DUAL)

    model = model.compressed()
    length, rows, phases = model.matrices.shape
    lost = zeros(model.matrices)
    if any(zero.radius >= 1 for zero in lost):
        return Missing(_why_unstable(model, lost))
    # With rows to spare, an FIR inverse exists exactly when E(z) has no zeros.
    if rows > phases and not lost:
        if filters := fir.shortest(model.matrices, None):
            return Found(model, filters, "FIR, with a small delay")
        if filters := fir.canonical(model.matrices, patient=True):
            return Found(model, filters, DUAL)
    if recursion := iir.recursive(model.matrices):
        return Found(model, recursion, _RECURSIVE)
    if (length - 1) * phases > MOST_STATES:
        reason = f"no FIR one was found, and a recursive one would have more than {MOST_STATES} states"
        return Missing(reason, False)
    return Missing("its polyphase matrix has no FIR inverse, and its causal inverse is unstable", False)


def _of_recursive(system: Analysis, model: Model, delay: int | None) -> Found | Missing:
    """An inverse of the response as far as it is above rounding. The inverse may be cut there too."""
    if model.rank < system.phases:
        return Missing(_what_is_lost(system, model))
    model = model.compressed()
    if (null := null_on_circle(model.matrices)) is not None:
        return Missing(_why_unstable(model, [Zero(1.0, null)]))
    if filters := fir.shortest(model.matrices, delay, range(1, MAX_DELAY)):
        return Found(model, filters, "FIR, with a small delay")
    reason = "none was found" if delay is None else f"none was found with a delay of {delay}"
    found = None
    if recursion := iir.recursive(model.matrices):
        found = Found(model, recursion, _RECURSIVE)
    elif filters := fir.canonical(model.matrices, patient=True):
        found = Found(model, filters, DUAL)
    if found is None:
        return Missing(reason)
    if delay is None or found.delay(system) <= delay:
        return found
    return Missing(f"{reason}, though there is one with a delay of {found.delay(system)}")


def _what_is_lost(system: Analysis, model: Model) -> str:
    phases = system.phases
    unseen = np.flatnonzero(~model.matrices.any(axis=(0, 1)))
    if len(unseen):
        residues = ", ".join(map(str, sorted(-unseen % phases)[:6])) + ", ..." * (len(unseen) > 6)
        return f"the samples x[n] with n mod {phases} = {residues} never reach an output"
    cause = "to within rounding its polyphase matrix is singular"
    if model.matrices.shape[1] < phases:
        cause = "it is undersampled"
    return f"{cause}, keeping only {model.rank} independent value(s) of every {phases} input samples"


def _why_unstable(model: Model, lost: list[Zero]) -> str:
    zero = min((zero for zero in lost if zero.radius >= 1), key=lambda zero: zero.radius)
    cycles = round(frequency(model.matrices, zero.z), 4) + 0
    mirrored = not np.iscomplexobj(model.matrices) or cycles == -0.5
    where = f"{abs(cycles) if mirrored else cycles:g} cycles per sample"
    radius = f"{zero.radius:.{6 if zero.radius > 1.001 else 12}g}"
    if zero.radius == 1:
        return f"its polyphase matrix is singular on the unit circle, so an input at {where} is lost"
    return (
        f"its polyphase matrix has a zero outside the unit circle, at radius {radius} and "
        f"{where}, so no FIR inverse exists and the causal one is unstable"
    )


def approximation(system: Analysis, model: Model, delay: int | None, taps: int | None) -> Found:
    """The FIR inverse of least error for white input, whatever its noise gain."""
    model = model.compressed()
    length, _, phases = model.matrices.shape
    if taps is not None and taps < phases:
        raise ValueError(f"taps must be at least {phases}, the period of the analysis, not {taps}")
    frames = max(2 * length, -(-64 // phases)) if taps is None else taps // phases
    problem = Estimation(model.matrices)
    while not problem.feasible(frames, patience=8):
        if taps is not None or frames == 1:
            raise GraphError(
                f"an approximation of {frames * phases:,} taps is too large to solve; lower taps"
            )
        frames //= 2
    # Directions that the analysis all but loses are left out rather than amplified without limit.
    solution = LeastSquares(problem, frames, delay, cutoff=1e-8)
    best = int(np.argmax(solution.errors <= solution.errors.min() * (1 + 1e-6) + 1e-14))
    return Found(model, solution.filters(best + phases - 1), "FIR, the least-squares approximation")
