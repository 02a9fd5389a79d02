"""Frequency response, group delay and alias terms."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from blocks.model import Array, coefficients, sample_rate
from flow._analysis.model.arithmetic import Doubles
from flow._analysis.model.memory import MOST_VALUES, blaming_size, require_room
from flow._analysis.model.view import Names, Subject, View
from flow._analysis.response.stages import Tone
from flow._analysis.response.sweep import ACCURACY, Sweep
from flow._analysis.response.tones import Tones
from flow._errors import warn

_TRIAL_TONES = 8  # random frequencies that show to which term mixers move a signal
_SILENT = 1e-7  # of the largest term


def cycles(frequencies: ArrayLike, fs: float) -> Array:
    """`frequencies` in cycles per sample."""
    rate = sample_rate(fs, "the sample rate")
    if np.size(frequencies) == 0:
        return np.zeros(0)
    return coefficients(frequencies, "frequencies", (0, 1, 2), real=True) / rate


def asked_cycles(frequencies: ArrayLike, fs: float, view: View) -> Array:
    """The same for a user's `frequencies`, with a warning if they look like hertz, radians or a count."""
    f = cycles(frequencies, fs)
    highest = float(np.abs(f).max(initial=0))
    if fs == 1 and highest > 1 and highest > max(view.rate(wire) for wire in view.targets.values()):
        if f.ndim == 0 and highest.is_integer():
            warn(
                f"{highest:g} is taken as one frequency, in cycles per sample; for that many points pass "
                f"np.linspace(0, 0.5, {highest:g}), or for hertz pass fs="
            )
        else:
            warn(
                f"frequencies up to {highest:g} are taken as cycles per sample, where the response repeats; "
                "for hertz pass fs=, and for radians per sample fs=2 * np.pi"
            )
    return f


def _zeros(view: View, frequencies: int, terms: int = 1) -> list[Array]:
    """For each target, zeros of shape (frequencies · terms, its lanes, input lanes)."""
    shapes = [(frequencies * terms, w.shape.lanes, view.source.shape.lanes) for w in view.targets.values()]
    total = sum(map(math.prod, shapes))
    fewer_will_do = total <= MOST_VALUES * frequencies
    require_room(
        view, total, "ask for fewer frequencies at a time" if fewer_will_do else "analyze it in parts"
    )
    return [np.zeros(each, complex) for each in shapes]


def wanted_terms(tones: Tones, lane: int) -> list[Array]:
    """Term 0 for each output lane or, where mixers move all of the signal, the term it moves to."""
    view = tones.view
    if not view.mixers:
        return [np.zeros(wire.shape.lanes, int) for wire in view.targets.values()]
    parts = np.array_split(
        np.random.default_rng(0).random(_TRIAL_TONES), math.ceil(_TRIAL_TONES / tones.batch)
    )
    trials = [tones.spectra(Tone(Doubles(), part, 1), lane) for part in parts]
    sizes = [np.abs(np.concatenate(own, axis=-1)).max(axis=(2, 3)) for own in zip(*trials, strict=True)]
    return [np.where((s > _SILENT * s.max(axis=0)).sum(axis=0) == 1, s.argmax(axis=0), 0) for s in sizes]


def _alias_free(tones: Tones, f: Array, accuracy: float, *, delay: bool) -> list[Array]:
    """For each target, the gain or the group delay of the wanted term."""
    results = _zeros(tones.view, f.size)
    for lane in range(tones.view.source.shape.lanes):
        sweep = Sweep(tones, lane, wanted_terms(tones, lane), accuracy)
        for part, spectra in sweep.spectra(f.ravel(), delay=delay):
            for result, spectrum in zip(results, spectra, strict=True):
                result[part, :, lane] = spectrum[:, 0]
    return [result.reshape(*f.shape, *result.shape[1:]) for result in results]


def gains(tones: Tones, f: Array, accuracy: float = ACCURACY) -> list[Array]:
    """For each target, the alias-free response: (*f.shape, lanes, input lanes)."""
    return _alias_free(tones, f, accuracy, delay=False)


def delays(tones: Tones, f: Array) -> list[Array]:
    """The group delays of `gains`, in input samples; NaN at a zero or a pole."""
    return [result.real.copy() for result in _alias_free(tones, f, ACCURACY, delay=True)]


def channel_gains(tones: Tones, f: Array, accuracy: float = ACCURACY) -> Array:
    """The responses of a scalar input at every lane of every target, shape (F, channels)."""
    tones.view.scalar_input()
    return np.concatenate(gains(tones, f, accuracy), axis=-2)[..., 0]


@blaming_size
def frequency_response(
    graph: Subject,
    frequencies: ArrayLike,
    *,
    fs: float = 1,
    input: str | None = None,
    output: Names = None,
    dtype: DTypeLike = np.float64,
) -> Any:
    """The complex gain of a linear graph at each frequency; for a multirate graph, the alias-free term.

    It is solved exactly, block by block, with no polynomial expanded. A lane whose entire signal
    is moved in frequency by mixers reports the gain of the moved tone.

    Parameters
    ----------
    graph : Graph or Block
    frequencies : array of shape (F,)
        In cycles per input sample, or in the units of `fs`, the input's sample rate.
    fs : float
        The sample rate of the input.
    input : str, optional
        Which input, if there are several.
    output : str or sequence of str, optional
        Outputs, named wires or blocks to look at. By default, every output.
    dtype : dtype
        Real or complex input. They differ only past blocks such as `Real` and `Conjugate`.

    Returns
    -------
    array, or a tuple for several outputs
        Shape (F,) or (F, width). A vector input adds a last axis for its lanes.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> abs(frequency_response(FIR([1, 1]) >> Decimator(2), [0, 0.25, 0.5])).round(3).tolist()
    [2.0, 1.414, 0.0]
    """
    view = View(graph, input, output, dtype)
    f = asked_cycles(frequencies, fs, view)
    return view.shaped(gains(Tones.following(view), f))


@blaming_size
def group_delay(
    graph: Subject,
    frequencies: ArrayLike,
    *,
    fs: float = 1,
    input: str | None = None,
    output: Names = None,
    dtype: DTypeLike = np.float64,
) -> Any:
    """−d(phase)/dω of `frequency_response`, in input samples; NaN where the response is zero.

    Parameters
    ----------
    graph : Graph or Block
    frequencies, fs, input, output, dtype
        As for `frequency_response`.
    """
    view = View(graph, input, output, dtype)
    f = asked_cycles(frequencies, fs, view)
    return view.shaped(delays(Tones.following(view), f))


def _aliases(view: View, f: Array) -> list[Array]:
    """For each target, the gain from f − l/period to f: (*f.shape, l, lanes, input lanes)."""
    tones, period = Tones(view), view.period
    results = _zeros(view, f.size, period)
    # On an even grid, most of the input frequencies f − l/P recur.
    sources = np.ravel(f.reshape(-1, 1) - np.arange(period) / period) % 1.0
    _, first, which = np.unique(sources.round(14), return_index=True, return_inverse=True)
    order = np.argsort(which, kind="stable")
    shifts, ranks = np.repeat(f.ravel(), period) - sources[first][which], which[order]
    for lane in range(view.source.shape.lanes):
        for part, spectra in Sweep(tones, lane).spectra(sources[first]):
            rows = order[np.searchsorted(ranks, part.start) : np.searchsorted(ranks, part.stop)]
            for result, spectrum, own in zip(results, spectra, tones.periods, strict=True):
                term = shifts[rows] * float(own)
                present = np.abs(term - term.round()) < 0.25 / (period * own.denominator)
                at, term = rows[present], term[present].round().astype(int) % spectrum.shape[1]
                result[at, :, lane] = spectrum[which[at] - part.start, term]
    return [result.reshape(*f.shape, period, *result.shape[1:]) for result in results]


@blaming_size
def alias_terms(
    graph: Subject,
    frequencies: ArrayLike,
    *,
    fs: float = 1,
    input: str | None = None,
    output: Names = None,
    dtype: DTypeLike = np.float64,
) -> Any:
    """The gains A_l(f) in Y(f) = Σ A_l(f) · X(f − l/P), P being the period in input samples.

    Shape (F, P), with further axes as in `frequency_response`. Term 0 is the
    distortion function T, and the rest are aliasing.

    Parameters
    ----------
    graph : Graph or Block
    frequencies, fs, input, output, dtype
        As for `frequency_response`.

    Examples
    --------
    >>> from blocks import Decimator, Interpolator
    >>> alias_terms(Decimator(2) >> Interpolator(2), [0.1]).real.tolist()
    [[0.5, 0.5]]
    """
    view = View(graph, input, output, dtype)
    f = asked_cycles(frequencies, fs, view)
    return view.shaped(_aliases(view, f))


@blaming_size
def alias_component_matrix(
    graph: Subject, frequencies: ArrayLike, *, fs: float = 1, input: str | None = None, output: Names = None
) -> Array:
    """Hm[f, l, k] = H_k(f − l/P) for an analysis bank of period P; shape (F, P, channels).

    The channels are the lanes of every output in turn. One decimated by less than P has zeros in
    the rows of the shifts that it does not produce.

    Parameters
    ----------
    graph : Graph or Block
        The analysis bank.
    frequencies, fs, input, output
        As for `frequency_response`.
    """
    view = View(graph, input, output)
    f = asked_cycles(frequencies, fs, view)
    return np.concatenate(_aliases(view.scalar_input(), f), axis=-2)[..., 0]
