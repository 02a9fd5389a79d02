"""Other people's code, identified and then held against that code and against what is known of it."""

import pickle
from fractions import Fraction

import numpy as np
import pytest
import pywt
from scipy import signal

import flow
import graphs
from blocks import FIR
from flow import Graph, GraphError, identify
from support.scale import slow

X = np.random.default_rng(5).standard_normal(6000)
TAPS = signal.firwin(31, 0.3)


def assert_follows(graph, function, delay, tolerance=1e-12, x=X):
    """Away from the ends, the graph gives the function's output `delay` output samples late."""
    wanted = function(x)
    middle = slice(len(wanted) // 3, 2 * len(wanted) // 3)
    np.testing.assert_allclose(graph.run(x)[delay:][middle], wanted[middle], 0, tolerance)


def pqmf_filters(center, channels=4, length=63):
    prototype, k = signal.firwin(length, 0.142, window=("kaiser", 9.0)), np.arange(channels)[:, None]
    angles = (k + 0.5) * np.pi / channels * (np.arange(length) - center)
    return [2 * prototype * np.cos(angles + sign * (-1) ** k * np.pi / 4) for sign in (1, -1)]


def pqmf(center):
    h, f = pqmf_filters(center)

    def analysis(x):
        return np.stack([np.convolve(x, taps, "same")[::4] for taps in h], axis=1)

    def synthesis(bands):
        return sum(signal.upfirdn(4 * taps, bands[:, k], 4) for k, taps in enumerate(f))

    return analysis, synthesis


def test_resample_poly():
    def resampled(x):
        return signal.resample_poly(x, 3, 2, window=TAPS + 0.01, padtype="reflect")

    graph = identify(resampled)
    assert graph.steps[:2] == (
        "identified 'resampled': period 2, rate 3/2",
        "delayed by 16/3 input samples, or 8 of the output, since it looks 5 ahead",
    )
    assert_follows(graph, resampled, 8)
    assert flow.latency(graph) == Fraction(16, 3)


def test_the_half_sample_fault_is_named():
    analysis, synthesis = pqmf(30.5)
    report = flow.check_reconstruction(identify(lambda x: synthesis(analysis(x))))
    assert -17 < report.error_db < -15 and "4 channels whose cosines are half a sample off" in str(report)
    assert "half a sample off" in identify(analysis).steps[-1]


@slow
def test_a_sound_bank_is_not_accused():
    analysis, synthesis = pqmf(31)
    found = [identify(f) for f in (analysis, lambda x: synthesis(analysis(x)))]
    report = flow.check_reconstruction(found[1])
    assert report.error_db < -55 and "half" not in f"{report}{found[0].steps}{found[1].steps}"
    assert "half" not in str(flow.check_reconstruction(FIR([0.11, *[0] * 7, 1, *[0] * 7, 0.11])))
    assert flow.check_reconstruction(graphs.derive_synthesis(found[0], approximate=True), tol=1e-3)
    faulty = identify(pqmf(30.5)[1])
    assert faulty.compile().inputs[0].width == 4 and "half a sample off" in faulty.steps[-1]


@slow
def test_wavelets():
    assert flow.check_reconstruction(identify(lambda x: pywt.waverec(pywt.wavedec(x, "db4", level=3), "db4")))
    graph = identify(lambda x: pywt.wavedec(x, "bior2.2", "periodization", level=2))
    assert "period 4, rate 1/4, rate 1/4, rate 1/2" in graph.steps[0]
    assert graphs.derive_synthesis(graph).exact


@slow
@pytest.mark.parametrize(
    ("function", "period", "delay"),
    [
        (lambda x: signal.lfilter([1], [1, -0.99], x), 1, 0),
        (lambda x: x * (np.arange(len(x)) % 11), 11, 0),
        (lambda x: x.reshape(-1, 3)[:, ::-1].ravel(), 3, 2),
        (lambda x: signal.resample_poly(x, 160, 147, window=np.hanning(963)[1:-1]), 147, 4),
        (lambda x: x + np.r_[np.zeros(30_000), x][: len(x)], 1, 0),
        (lambda x: np.fft.rfft(np.lib.stride_tricks.sliding_window_view(x, 32)[::8]), 8, 4),
        (lambda x: x[::1000], 1000, 0),
    ],
)
def test_period_and_look_ahead(function, period, delay):
    graph = identify(function)
    assert flow.period(graph) == period and ("delayed" in graph.steps[1]) == bool(delay)
    assert_follows(graph, function, delay, 1e-11)


@slow
def test_single_precision_and_complex_input():
    def single(x):
        return signal.fftconvolve(x.astype(np.float32), np.float32([1, 2, 3]))

    np.testing.assert_allclose(flow.impulse_response(identify(single)), [1, 2, 3], 1e-6)
    z = (X[:3000] + 1j * X[3000:]).reshape(-1, 3)
    for function in lambda z: np.fft.irfft(z).ravel(), lambda z: z @ [1, 2j, 3]:
        assert_follows(identify(function, width=3, complex=True), function, 0, x=z)


def test_a_periodic_filter_is_saved(tmp_path):
    graph = identify(lambda x: x * (np.arange(len(x)) % 2))
    graph.save(tmp_path / "graph.json")
    for copy in Graph.load(tmp_path / "graph.json"), pickle.loads(pickle.dumps(graph)):
        assert copy.run([1, 2, 3, 4]).tolist() == [0, 2, 0, 4]


@pytest.mark.parametrize(
    ("function", "evidence"),
    [
        (np.tanh, r"'tanh' is not linear: f\(0.7a − b\) differs .* -\d+ dB"),
        (lambda x: np.clip(x, -99, 99), r"f\(1000x\) differs"),
        (lambda x: x + 0.25, "for silence it gives up to 0.25"),
        (lambda x: x * np.random.default_rng().random(), "two answers"),
        (lambda x: x[:5], "not a signal in time"),
        pytest.param(np.cumsum, "does not die away", marks=slow),
        pytest.param(lambda x: x * np.sqrt(np.arange(len(x))), "not periodic.*nearest is 1,", marks=slow),
        pytest.param(lambda x: x / len(x), "record's length", marks=slow),
    ],
)
def test_refusals_give_the_evidence(function, evidence):
    with pytest.raises(GraphError, match=evidence):
        identify(function)


def test_what_is_no_function_of_a_signal():
    with pytest.raises(TypeError, match="must return an array"):
        identify(len)
    with pytest.raises(TypeError, match="ZeroDivisionError"):
        identify(lambda x: 1 / 0, width=2)


def test_wrong_guesses_at_the_lanes_are_tried_on_short_records():
    sizes = []

    def failing(x):
        sizes.append(np.prod(x.shape))
        raise ValueError("no")

    with pytest.raises(TypeError, match="fails on every input"):
        identify(failing)
    assert max(sizes) < 1e6
