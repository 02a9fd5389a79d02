"""`derive_synthesis`: choose an inverse, wire it and verify it, or say why there is none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import flow
from blocks import Block
from blocks.model import MAX_DELAY, whole
from flow import Graph, GraphError
from graphs._bank import Bank, at_rate
from graphs._common import flag
from graphs._derive import fir, inverses, wiring
from graphs._derive.analysis import Analysis
from graphs._derive.band import Band, Options, checked_band, figures, fitted_synthesis, noise_gain_db
from graphs._derive.equations import TooLargeError
from graphs._derive.inverses import DUAL, Found, Missing
from graphs._derive.least_squares import Filters
from graphs._derive.model import Model
from graphs._multirate.parts import MAGNIFIED, POOR_DB, flagged
from graphs.design._multirate.fidelity import Fidelity, checked_error

_WELL_CONDITIONED = 1e-2  # an exact inverse serves a band too if it is no worse than this
_EXACT_DB = -206.0  # half the tolerance of `flow.check_reconstruction`, which holds at every phase
_TEST_SAMPLES = 8192


def derive_synthesis(
    analysis: Graph | Block | Bank,
    *,
    real: bool | None = None,
    delay: int | None = None,
    band: tuple[float, float] | None = None,
    approximate: bool = False,
    taps: int | None = None,
    error: float | None = None,
    fs: float = 1.0,
) -> Bank:
    """Find a synthesis graph that gives back the input of a linear analysis graph, with gain 1.

    It is FIR if an FIR synthesis exists, and otherwise recursive and stable. Its round trip is
    checked before it is returned, and `bank.synthesis.steps` says which kind it is. An FIR
    inverse that magnifies rounding, as a long chain of lifting steps may, comes with `exact=False`.
    A recursive analysis must be stable, and may have any rates.

    Parameters
    ----------
    analysis : Graph, Block or Bank
        One scalar input, and any outputs: scalar or vector, real or complex, at any rates.
    real : bool, optional
        Whether only real input need come back. By default complex input does too, unless the
        analysis is one-sided or takes real input only.
    delay : int, optional
        The round trip's delay in samples. By default it is small, but not at the price of noise.
    band : (low, high), optional
        Only these frequencies need come back, in the units of `fs`. The synthesis is then an
        approximation that boosts no frequency, and `bank.note` gives its error and noise gain.
    approximate : bool
        If nothing exact exists, return the FIR synthesis of least mean-square error for white
        input, with `exact=False`.
    taps : int, optional
        The most taps for an approximation's filters. By default they suit the analysis and the delay.
    error : float, optional
        An error in dB that is small enough, such as −60. An approximation then spends its freedom on
        low noise and on staying clean when channels change. Only if none will do is an exact one sought.
    fs : float
        The sample rate. By default a `Bank` keeps its own.

    Raises
    ------
    GraphError
        If no causal, stable synthesis exists. The message says what is lost, and where.
        Also if `error` cannot be reached.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> bank = derive_synthesis(FIR([[-1, 2, 6, 2, -1], [1, -2, 1, 0, 0]]) >> Decimator(2))
    >>> bank.delay, bank.gain, bank.exact
    (3, 1.0, True)
    """
    given = analysis if isinstance(analysis, Bank) else Bank(Graph.of(analysis))
    given = given if fs == 1 else at_rate(given, fs)
    delay = None if delay is None else whole(delay, "delay", 0, MAX_DELAY)
    if taps is not None and not approximate and band is None and error is None:
        raise ValueError("taps sets the length of an approximation; pass approximate=True as well")
    taps = None if taps is None else whole(taps, "taps")
    wanted = None if band is None else checked_band(band, given.fs)
    job = _Job(given, Analysis(given.analysis), Options(real, delay, taps, checked_error(error)))
    if real is False and not job.system.takes_complex:
        raise GraphError("the analysis takes real parts or conjugates, so only real input can come back")
    if error is not None:
        return job.fitted(wanted, "")
    if wanted is not None:
        return job.well_conditioned() or job.fitted(wanted, "")
    model, missing = None, Missing(f"its period, {job.system.phases:,} samples, is too long to look for one")
    if job.system.small:
        model = inverses.chosen_model(job.system, real)
        if isinstance(outcome := job.exact(model, approximate), Bank):
            return outcome
        missing = outcome
    if approximate:
        return job.approximated(model, missing.reason) or job.fitted(None, f"{missing.reason}; ")
    if not missing.proved and (bank := job.approximated(model, "", patient=False)) and bank.exact:
        return bank
    hint = "approximate=True for the best FIR approximation, or band= if only some frequencies matter"
    if model and not model.real and np.iscomplexobj(model.matrices):
        hint += ", or real=True if the input is real"
    raise GraphError(f"{given.analysis!r} has no exact synthesis: {missing.reason}. Pass {hint}.")


@dataclass(frozen=True)
class _Job:
    """What was asked for, and the ways of meeting it."""

    given: Bank
    system: Analysis
    options: Options

    def exact(self, model: Model, approximate: bool) -> Bank | Missing:
        found = inverses.exact(self.system, model, self.options.delay)
        if isinstance(found, Missing):
            return found
        bank, error_db = self._verified(found)
        if bank.exact:
            return bank
        if found.how == DUAL and not (approximate and error_db > POOR_DB):
            fit = Fidelity(bank.delay, 1.0, error_db, exact=False)
            return replace(bank, note=flagged("derived", fit, MAGNIFIED, depth=2))
        left = f"rounding leaves an error of {error_db:.0f} dB"
        return Missing(f"the analysis is so ill-conditioned that {left}", proved=self.system.recursive)

    def well_conditioned(self) -> Bank | None:
        """The canonical dual of an FIR analysis, if that is FIR, quiet and soon enough."""
        if self.system.recursive or not self.system.small or self.options.taps is not None:
            return None
        model = inverses.chosen_model(self.system, self.options.real)
        if model.conditioning < _WELL_CONDITIONED or not (filters := fir.canonical(model.matrices)):
            return None
        found = Found(model, filters, DUAL)
        if self.options.delay is not None and found.delay(self.system) > self.options.delay:
            return None
        bank, _ = self._verified(found)
        return bank if bank.exact else None

    def approximated(self, model: Model | None, reason: str, patient: bool = True) -> Bank | None:
        """Least squares on whole frames, which suits an FIR analysis if the delay spans its period."""
        too_soon = self.options.delay is not None and self.options.delay < self.system.phases - 1
        if model is None or self.system.recursive or too_soon:
            return None
        try:
            bank, error_db = self._verified(
                inverses.approximation(self.system, model, self.options.delay, self.options.taps)
            )
        except GraphError:
            if patient:
                raise
            return None
        note = f"{reason}; this approximation has an error of {error_db:.1f} dB"
        return bank if bank.exact else replace(bank, note=note)

    def fitted(self, band: Band | None, reason: str) -> Bank:
        try:
            synthesis, delay, fit = fitted_synthesis(self.system, band, self.options, self._name)
        except TooLargeError as error:
            raise GraphError(f"{self.given.analysis!r} is too large to fit a synthesis to: {error}") from None
        note, cure = reason + figures(fit, band), f"allow more delay than {delay}, or a narrower band"
        if self.options.error is not None and fit.error_db > self.options.error:
            if bank := self._exact_if_any():
                return bank
            raise GraphError(
                f"the best synthesis found for {self.given.analysis!r} has a noise gain of "
                f"{fit.noise_db:.0f} dB and an error of {fit.error_db:.1f} dB, not {self.options.error:g}; "
                f"{cure}, or a larger error"
            )
        if band is not None and self.options.error is None and fit.error_db > POOR_DB:
            flag("the derived bank", f"{note}; {cure}", depth=2)
        return replace(self._bank(synthesis, delay), note=note)

    def _exact_if_any(self) -> Bank | None:
        """An exact synthesis, which meets an error that no fit reaches. It cannot keep to `taps`."""
        if self.options.taps is not None or not self.system.small:
            return None
        model = inverses.chosen_model(self.system, self.options.real)
        found = inverses.exact(self.system, model, self.options.delay)
        if isinstance(found, Missing):
            return None
        bank, _ = self._verified(found)
        return bank if bank.exact else None

    @property
    def _name(self) -> str:
        return f"{(self.given.analysis.name or 'derived').removesuffix(' analysis')} synthesis"

    def _bank(self, synthesis: Graph, delay: int) -> Bank:
        return Bank(self.given.analysis, synthesis, delay, 1.0, self.given.centers, fs=self.given.fs)

    def _verified(self, found: Found) -> tuple[Bank, float]:
        """The inverse, wired with the delay asked for, and the error of its round trip in dB."""
        system, (model, inverse, how) = self.system, found
        least, real_parts = found.delay(system), model.real and system.complex_channels
        delay = least if self.options.delay is None else self.options.delay
        steps = [f"the synthesis is {how}", wiring.gives_back(model.real)]
        if isinstance(inverse, Filters):
            parts, _ = found.branches(system)
            graph = wiring.fir_graph(system.channels, parts, delay - least, real_parts, self._name)
            taps = model.on_channels(inverse.taps, system.rows)
            steps.append(f"its noise gain is {noise_gain_db(system.matrices, taps, real_parts):.1f} dB")
        else:
            inverse = inverse._replace(forward=model.on_channels(inverse.forward, system.rows))
            graph = wiring.iir_graph(system, inverse, delay - least, real_parts, self._name)
        graph.steps = tuple(steps)
        bank = self._bank(graph, delay)
        complex_linear = not model.real and np.iscomplexobj(system.matrices)
        if system.channels[0].turns is not None:
            error_db = _error_on_noise(bank, len(system.matrices) * system.phases, complex_linear)
            return replace(bank, exact=error_db <= _EXACT_DB), error_db
        report = flow.check_reconstruction(bank.round_trip, dtype=complex if complex_linear else float)
        exact = report.perfect and report.delay == delay and abs(report.gain - 1) < 1e-9
        return replace(bank, exact=bool(exact)), report.error_db


def _error_on_noise(bank: Bank, length: int, complex_input: bool) -> float:
    """The round trip's error in dB. Mixers can make its period too long to try an impulse at each phase."""
    delay = bank.delay or 0
    real, imaginary = np.random.default_rng(0).standard_normal((2, 2 * (delay + length) + _TEST_SAMPLES))
    x = real + 1j * imaginary if complex_input else real
    miss = bank.round_trip.run(x)[: len(x)] - np.pad(x, (delay, 0))[: len(x)]
    return float(20 * np.log10(max(np.std(miss[delay + length :]) / np.std(x), 1e-20)))
