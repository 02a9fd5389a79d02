"""Consumers that plot a graph. What they draw is read back from the axes."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import blocks as b
from flow import plot
from support.pairs.analyses import DIFFERENCED, EXACT, FOLLOWING, UNROUNDED, haar_with, mean_high_pass
from support.pairs.case import LENGTH
from support.pairs.consumer import LONG_PERIOD, NONLINEAR, assert_close, consumer
from support.pairs.responses import responses
from support.reference import evaluate


def axes():
    return Figure().subplots()


def away_from_poles(case, line):
    """The finite points of a curve, but for those so near to a pole that the reference loses digits."""
    f, values = map(np.asarray, line.get_data())
    distance = abs(np.subtract.outer(np.exp(2j * np.pi * f), case.poles)).min(axis=1, initial=1)
    chosen = np.isfinite(values) & (distance > 0.1)
    assert chosen.any()
    return f[chosen], values[chosen]


def loudest(case):
    """The number of a channel that is not silent."""
    return int(abs(responses(case).all_gains([0.03])).argmax()) if case.linear and case.period else 0


@consumer("flow.plot.responses", refuses=FOLLOWING, costly=True, scalar=True)
def plot_responses(case):
    ax = plot.responses(case.graph, axes(), db=False, total=None, channels=loudest(case), input="x0")
    f, sizes = away_from_poles(case, ax.lines[0])
    assert_close(sizes, [abs(responses(case).all_gains(f)).reshape(len(f), -1)[:, loudest(case)]], 1e-10)


@consumer("flow.plot.group_delay", refuses=FOLLOWING, costly=True, scalar=True)
def plot_group_delay(case):
    ax = plot.group_delay(
        case.graph, axes(), channels=loudest(case), range_db=400 * case.marginal or 20, input="x0"
    )
    f, delays = away_from_poles(case, ax.lines[0])
    wanted = np.concatenate(responses(case).delays(f), axis=1).reshape(len(f), -1)
    assert_close(delays, [wanted[:, loudest(case)]], DIFFERENCED)


HIDDEN_FILTER = LONG_PERIOD._replace(applies=lambda case: LONG_PERIOD.applies(case) and case.block.rate != 1)
"""Only a filter behind a change of rate needs the exact response; otherwise one impulse shows it."""


@consumer("flow.plot.impulse_response", refuses=[NONLINEAR, HIDDEN_FILTER], costly=True, scalar=True)
def plot_impulse_response(case):
    ax = plot.impulse_response(case.graph, axes(), length=40, channels=loudest(case), input="x0")
    parts = [line.get_data() for line in ax.lines if len(line.get_xdata()) > 2]
    (time, real), imaginary = parts[-1], parts[0][1] if len(parts) > 1 else 0
    if not case.period or case.varies:
        assert_close(real + 1j * imaginary, evaluate(case.graph, [np.eye(40)[0]]))
    elif case.marginal:
        assert_close(real + 1j * imaginary, [responses(case).impulses[0][0, :40, 0, 0]])
    else:
        gain = np.exp(-2j * np.pi * 0.03 * time) @ (real + 1j * imaginary) / case.block.rate.numerator
        assert_close(gain, [responses(case).all_gains([0.03]).ravel()[loudest(case)]])


@consumer("flow.plot.poles_zeros", refuses=EXACT, costly=True, scalar=True)
def plot_poles_zeros(case):
    ax = plot.poles_zeros(case.graph, axes(), channel=loudest(case), input="x0")
    marks = {line.get_label()[:5]: line.get_xdata() + 1j * np.array(line.get_ydata()) for line in ax.lines}
    poles = [pole for pole in marks.get("poles", []) if pole]  # one mark for a repeated pole
    assert_close(np.atleast_1d(np.poly(poles)), [np.atleast_1d(np.poly(list(set(case.poles))))], 1e-9)
    if case.finite:  # then the response is a polynomial, which has a value off the circle too
        up = case.block.rate.numerator
        zeros = np.array([zero for zero in marks.get("zeros", []) if zero])
        gains = responses(case).all_gains(up * np.log(zeros + 0j) / (2j * np.pi))
        assert all(abs(gain.ravel()[loudest(case)]) < 1e-6 for gain in gains)
        # Only a polynomial of one term has no zero, and its magnitude is the same at all frequencies.
        sizes = abs(responses(case).all_gains([0.03, 0.21])[:, loudest(case)])
        assert len(zeros) or np.ptp(sizes) < 1e-12


@consumer("flow.plot.distortion", refuses=EXACT, costly=True, scalar=True)
def plot_distortion(case):
    graph = case.wired(last=b.Select(0)) if case.y[0].ndim > 1 else case.graph
    ax = plot.distortion(graph, axes(), input="x0", output="y0")
    f, level = away_from_poles(case, ax.lines[0])
    wanted = abs(responses(case).alias_terms(f)[0][:, 0]).reshape(len(f), -1)
    assert_close(10 ** (level / 20), [wanted[:, 0]], 1e-9)


@consumer("flow.plot.wavelet", refuses=UNROUNDED, costly=True, scalar=True)
def plot_wavelet(case):
    """After one iteration the wavelet is the high-pass filter, backwards, between two zeros."""
    graph = haar_with(case)
    with warnings.catch_warnings(action="ignore"):  # that the filters of a multirate block are means
        drawn = plot.wavelet(graph, axes(), levels=1).lines[1].get_ydata()[-2:0:-1]
    assert_close(np.pad(drawn, (0, LENGTH))[:LENGTH], [mean_high_pass(case).real], 1e-11)


@consumer("flow.plot.spectra", refuses=[HIDDEN_FILTER], costly=True, scalar=True)
def plot_spectra(case):
    """The copies add up to at least the peak of the whole spectrum, and one alone equals it."""
    graph = case.wired(last=b.Select(0)) if case.y[0].ndim > 1 else case.graph
    if len(case.x) > 1 and not case.linear:
        x = tuple(case.x)
    else:
        x = np.eye(LENGTH)[0] if case.linear else case.x[0]
    (ax,) = plot.spectra(graph, x, "y0", axes(), input="x0")
    drawn = [
        line.get_data() for line in ax.lines if line.get_label() in ("signal", "alias", "image", "whole")
    ]
    if case.marginal:
        assert drawn
        return
    inputs = list(x) if isinstance(x, tuple) else [x, *(np.zeros_like(other) for other in case.x[1:])]
    y = evaluate(graph, inputs)[0]
    whole = abs(np.fft.fft(y, 4096)).max() / abs(np.fft.fft(inputs[0], 4096)).max()
    heights = [np.nanmax(height) for _, height in drawn]
    if case.linear and case.period != 1:
        copies = sum(np.isnan(height).sum() for _, height in drawn)
        assert whole <= 1.05 * copies * max(heights, default=0) + 1e-9
    else:  # the peak may lie between the points of either grid
        assert np.isclose(max(heights, default=0), whole, rtol=0.05, atol=1e-9)


@consumer("flow.plot.time_frequency", costly=True, scalar=True)
def plot_time_frequency(case):
    lanes = np.column_stack(case.y)
    x = tuple(case.x) if len(case.x) > 1 else case.x[0]
    centers = np.linspace(0.1, 0.4, lanes.shape[1])
    ax = plot.time_frequency(case.graph, x, axes(), align=False, centers=centers, colorbar=False)
    powers = 10 ** (np.asarray(ax.collections[0].get_array()) / 10)
    assert powers.shape == (lanes.shape[1], LENGTH)
    if case.block.rate <= 1:  # every sample has a tile of its own
        assert_close(powers.max(axis=1), [(abs(lanes) ** 2).max(axis=0)])
    else:
        assert_close(powers.mean(axis=1), [(abs(lanes) ** 2).mean(axis=0)])
