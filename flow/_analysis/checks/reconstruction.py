"""Is the output a delayed, scaled copy of the input?"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import printable
from flow._analysis.checks.distortion import Distortion, measure
from flow._analysis.checks.trials import Outcome, on_integers, on_noise
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.probe import Probe, levels, tolerance
from flow._analysis.model.view import View, decibels, end_to_end
from flow._analysis.poles.stability import ON_CIRCLE, loop_modes, refusal
from flow._errors import GraphError, quoted

_MINOR = 1e-3  # of the largest flaw: a smaller one is not worth a note


class _Fault(NamedTuple):
    """One cause of error: its name in `Reconstruction.fault`, its note, and where it is worst."""

    kind: str
    text: str
    frequency: float | None = None


@dataclass(frozen=True, repr=False)
class Reconstruction:
    """What `check_reconstruction` found. Its truth value is `perfect`.

    Attributes
    ----------
    tol : float
        The largest error that would have passed.
    delay, gain : int, float or complex
        The best fit of gain · x[n − delay] to the output.
    error_db : float
        Rms error of that fit over rms output, for white noise.
    alias_db : float
        The worst single alias gain at any frequency, over the rms alias-free gain.
    ripple_db : float
        Peak deviation of the alias-free gain from 0 dB or, if it never is 0 dB, from its mean.
    fault : str or None
        The largest cause of error: "aliasing", "amplitude", "phase", "crosstalk", "nonlinear",
        "silent", or one that leaves the figures NaN: "unstable", "ringing" or "ports".
    frequency : float or None
        The output frequency, in cycles per sample, at which that fault is worst.
    notes : tuple of str
        Each fault in words, with its rms level over the output's, and any limit of the test. The
        level of "aliasing" is that of all terms together, so it differs from `alias_db`.
    """

    perfect: bool
    tol: float
    delay: int = 0
    gain: Any = math.nan
    error_db: float = math.nan
    alias_db: float = math.nan
    ripple_db: float = math.nan
    fault: str | None = None
    frequency: float | None = None
    notes: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.perfect

    @printable
    def __repr__(self) -> str:
        lines = ["Perfect reconstruction" if self else "No perfect reconstruction"]
        if not math.isnan(self.error_db):
            lines[0] += f": gain {self.gain:.7g}, delay {self.delay}"
            lines.append(
                f"error {self.error_db:.1f} dB (tolerance {decibels(self.tol):.0f} dB), "
                f"aliasing {self.alias_db:.1f} dB in the worst term, ripple {self.ripple_db:.2g} dB"
            )
        return "\n  ".join([*lines, *self.notes])


@blaming_size
def check_reconstruction(
    graph: Any,
    *,
    tol: float | None = None,
    dtype: DTypeLike = np.float64,
    input: str | None = None,
    output: str | None = None,
    amplitudes: Sequence[float] | None = None,
) -> Reconstruction:
    """Whether a graph, block or bank gives y[n] = gain · x[n − delay], and if not, why not.

    The compiled graph is fed an impulse at each phase of its period, which describes a linear
    graph completely, and seeded noise besides. An input that feeds a `Lookup` is given legal
    random indices along with the noise.

    Parameters
    ----------
    graph : Graph, Block or Bank
    tol : float, optional
        The largest relative error allowed, at any phase: 1e-10, or 2e-5 in single precision.
    dtype : dtype
        The input type. With an integer type, such as `np.int16`, the input is whole numbers over
        that type's range, up to 32 bits. That is the test for lossless integer lifting.
    input, output : str, optional
        Which input, and which output or named wire, if there are several.
    amplitudes : sequence of float, optional
        The sizes of the test signals. A graph that may be nonlinear gets 1e-30 to 1e30 by default.
        With an integer type they are the largest magnitudes.

    Examples
    --------
    >>> from blocks import CommutatorIn, CommutatorOut
    >>> report = check_reconstruction(CommutatorIn(4) >> CommutatorOut(4))
    >>> report.perfect, report.delay, report.gain
    (True, 3, 1.0)
    """
    integers = np.dtype(dtype) if np.dtype(dtype).kind in "iu" else None
    dtype = dtype if integers is None else np.float64
    view = View(end_to_end(graph), input, output, dtype).one_input()
    if len(view.targets) > 1 and output is None:
        rest = [name for name in view.targets if name not in view.sides]
        view = View(view.graph, input, rest, dtype) if len(rest) == 1 else view
    if len(view.targets) > 1:
        raise GraphError(
            f"{view.graph!r} has several outputs; check the round trip, or pick one with output="
        )
    tol, sizes = tolerance(tol, view.dtype), levels(amplitudes, not view.nonlinear)
    (target,) = view.targets.values()
    if view.rate(target) != 1 or target.shape.lanes != view.source.shape.lanes:
        faults = []
        if target.shape.lanes != view.source.shape.lanes:
            faults.append(f"the input is {view.source.shape} but the output is {target.shape}")
        if view.rate(target) != 1:
            faults.append(f"the output runs at {view.rate(target)} times the input's rate")
        note = f"{', and '.join(faults)}; check the round trip, analysis followed by synthesis"
        return Reconstruction(False, tol, fault="ports", notes=(note,))
    probe = Probe(view)
    if trouble := _endless(probe):
        return Reconstruction(False, tol, fault=trouble.kind, notes=(trouble.text,))
    given = None if amplitudes is None else sizes
    if integers is None:
        found = measure(probe, sizes[0])
        report = _verdict(view, found, on_noise(probe, found, sizes, tol), tol)
    else:
        found, noise = on_integers(probe, integers, given, tol)
        report = _verdict(view, found, noise, tol)
    if report or not view.nonlinear:
        return report
    return replace(report, notes=(*report.notes, *_advice(probe, report, found, integers, given)))


def _advice(
    probe: Probe,
    report: Reconstruction,
    found: Distortion,
    integers: np.dtype[Any] | None,
    amplitudes: Sequence[float] | None,
) -> Iterator[str]:
    """How a nonlinear graph that has failed could be verified on the signals that it is meant for."""

    def lossless(probe: Probe, dtype: DTypeLike, sizes: Sequence[float] | None = None) -> bool:
        impulses, noise = on_integers(probe, np.dtype(dtype), sizes, report.tol)
        return max(impulses.worst, noise.worst) <= report.tol

    if integers is None and probe.view.dtype.kind == "f" and (found.worst <= report.tol or amplitudes):
        for name in "int32", "int16", "int8":
            if lossless(probe, name):
                yield f"but whole numbers come back exactly: verify that with dtype=np.{name}"
                return
    if integers is not None and lossless(Probe(probe.view, optimize=False), integers, amplitudes):
        yield (
            "it is exact with optimize=False, so a step and its inverse round their sums differently; "
            "make the sums exact with coefficients of few bits, as rewrite.round_coefficients does"
        )
    elif report.fault == "nonlinear" and amplitudes is None:
        lifting = "; for lossless integer lifting, pass dtype=np.int16" if integers is None else ""
        yield f"to test a working range only, pass amplitudes={lifting}"


def _endless(probe: Probe) -> _Fault | None:
    """The fault, if the response cannot be measured to its end."""
    view, decay = probe.view, probe.decay
    if view.nonlinear:
        overflow = _Fault("unstable", f"the output overflows; see {quoted(view.nonlinear)}")
        return overflow if decay.overflows else None
    with contextlib.suppress(GraphError):  # too many poles to find
        # A pole just outside the circle can hide behind a zero for longer than any test runs.
        radius = 1 + ON_CIRCLE if decay.ends else 1 - ON_CIRCLE
        if bad := [loop for loop in loop_modes(view) if loop.exceeds(radius)]:
            return _Fault("unstable", str(refusal(view, bad)))
    if decay.overflows:
        return _Fault("unstable", "the output grows without bound")
    return None if decay.ends else _Fault("ringing", "the response lasts for too many samples to be measured")


def _verdict(view: View, found: Distortion, noise: Outcome, tol: float) -> Reconstruction:
    """Put what the impulses and the long signals showed into one report."""
    perfect = max(found.worst, noise.worst) <= tol
    gain, error = found.gain, found.error
    if noise.bent_at is not None or found.worst <= tol < noise.worst or not found.complete:
        gain, error = noise.gain, noise.error
    faults = [] if perfect else _faults(view, found, noise, tol)
    notes = [f"{fault.kind}: {fault.text}" for fault in faults]
    if found.diagnosis and not perfect:
        notes.append(found.diagnosis)
    if not found.complete:
        notes.append(
            "too many phases to try each: noise covers the rest, and alias_db estimates all terms together"
        )
    if perfect and view.nonlinear:
        notes.append(f"tested but not proved, because of {quoted(view.nonlinear)}")
    real = abs(gain.imag) <= max(error, tolerance(None, view.dtype)) * 1e-2 * abs(gain)
    return Reconstruction(
        perfect,
        tol,
        delay=found.delay,
        gain=gain.real if real else gain,
        error_db=decibels(error),
        alias_db=found.alias_db,
        ripple_db=found.ripple_db,
        fault=faults[0].kind if faults else None,
        frequency=faults[0].frequency if faults else None,
        notes=tuple(notes),
    )


def _faults(view: View, found: Distortion, noise: Outcome, tol: float) -> list[_Fault]:
    """The causes of a failure, the largest first."""
    faults = []
    if noise.bent_at is not None:
        faults.append(
            _Fault("nonlinear", f"at amplitude {noise.bent_at:g}, through {quoted(view.nonlinear)}")
        )
    elif not any(flaw.size for flaw in found.flaws.values()) and not found.gain:
        faults.append(_Fault("silent", "nothing reaches the output"))
    elif found.worst <= tol < noise.worst and noise.worst > 100 * found.worst:  # impulses do not explain it
        if view.nonlinear:
            faults.append(_Fault("nonlinear", f"the response varies with {quoted(view.nonlinear)}"))
        elif view.dtype.kind == "c":
            faults.append(_Fault("aliasing", "a mirror image, or the imaginary part is lost"))
        else:
            faults.append(_Fault("aliasing", "seen on noise"))
    largest = max(flaw.size for flaw in found.flaws.values())
    for kind, (size, frequency) in sorted(found.flaws.items(), key=lambda item: -item[1].size):
        if size > _MINOR * largest and (size > tol or not faults):
            where = None if math.isnan(frequency) else frequency
            at = "" if where is None else f", worst at {where:.4g} cycles per sample"
            how = " rms over all terms" if kind == "aliasing" else ""
            faults.append(_Fault(kind, f"{decibels(size):.1f} dB{how}{at}", where))
    return faults
