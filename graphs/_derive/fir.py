"""Exact FIR left inverses of a polyphase matrix."""

from __future__ import annotations

import numpy as np

from blocks.model import Array
from graphs._derive.least_squares import Estimation, Filters, LeastSquares
from graphs.design._multirate.inverse import RESIDUAL, fir_inverse, sampled_inverse

_NOISE_ALLOWANCE = 2.0


def canonical(matrices: Array, patient: bool = False) -> Filters | None:
    """The inverse with the least noise gain if that is FIR or, if `patient`, dies away soon enough."""
    if (inverse := (sampled_inverse if patient else fir_inverse)(matrices)) is None:
        return None
    _, phases, rows = inverse.matrices.shape
    return Filters(inverse.matrices[:, ::-1].reshape(-1, rows), phases * (inverse.lag + 1) - 1)


def shortest(matrices: Array, latest: int | None, frames: range | None = None) -> Filters | None:
    """An exact inverse of small delay, at most `latest`, that does not amplify noise needlessly.

    Its length in frames is doubled through the range `frames`, by default from that of the matrices.
    """
    problem = Estimation(matrices)
    length, phases = problem.length, problem.phases
    count, most = (length, length * phases) if frames is None else (frames.start, frames.stop)
    peak = int(np.argmax(np.linalg.norm(matrices, axis=(1, 2))))
    best: tuple[float, Filters] | None = None
    while problem.feasible(count):
        # An inverse much shorter than the matrices cannot have a delay near their end.
        within = (2 * count + peak) * phases if count < length and latest is None else latest
        solution = LeastSquares(problem, count, within)
        errors = solution.errors
        exact = np.flatnonzero(errors <= min(max(2e-13, 4 * errors.min(initial=1)), RESIDUAL))
        if len(exact):
            noise = solution.noise[exact]
            if best is not None and best[0] <= _NOISE_ALLOWANCE * noise.min():
                break  # longer filters no longer pay
            pick = np.argmax(noise <= _NOISE_ALLOWANCE * noise.min()) if latest is None else np.argmin(noise)
            best = noise.min(), solution.filters(int(exact[pick]) + phases - 1)
        if count >= most and (best is None or count >= 8 * most):
            break
        count *= 2
    return best and best[1]
