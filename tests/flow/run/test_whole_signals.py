"""align, edges, axis and settle."""

import numpy as np
import pytest
import pywt
from scipy import ndimage, signal

import blocks as b
import flow
import graphs
from flow import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.random.default_rng(0).normal(size=301) + 5
TAPS = signal.firwin(31, 0.2)
SOS = signal.butter(4, 0.05, output="sos")
EDGES = {"zero": "constant", "edge": "nearest", "symmetric": "reflect", "reflect": "mirror", "wrap": "wrap"}


@pytest.mark.parametrize("edges", EDGES)
@pytest.mark.parametrize("length", [301, 7, 1])
def test_an_aligned_filter_is_a_centered_convolution(edges, length):
    x, graph = X[:length], Graph.of(b.FIR(TAPS) >> b.Decimator(4))
    want = ndimage.convolve1d(x, TAPS, mode=EDGES[edges])[::4]
    np.testing.assert_allclose(graph.run(x, align=True, edges=edges), want, atol=1e-12)
    pieces = np.split(x, [0, 1, 5, 5, 90])
    ys = flow.process_whole(graph.compile(), pieces, align=True, edges=edges, ending=lambda n: x[-n:])
    np.testing.assert_allclose(np.concatenate(list(ys)), want, atol=1e-12)


@pytest.mark.parametrize(("up", "down"), [(3, 2), (2, 7), (5, 1)])
def test_an_aligned_resampler_is_resample_poly(up, down):
    got = graphs.resampler(up * TAPS, up, down).run(X, align=True)
    np.testing.assert_allclose(got, signal.resample_poly(X, up, down, window=TAPS), atol=1e-12)


@pytest.mark.parametrize(("new", "old"), [(48000, 44100), (48000.371234, 44100), (44100, 2_048_000)])
def test_a_tone_stays_in_phase_to_its_ends_at_any_ratio(new, old):
    x = np.cos(2 * np.pi * 1000 * np.arange(old // 10 + 1) / old)
    y = graphs.resampler(up=new, down=old, stages="cheapest").run(x, align=True, edges="reflect")
    assert len(y) == np.ceil(len(x) * new / old)
    np.testing.assert_allclose(y, np.cos(2 * np.pi * 1000 * np.arange(len(y)) / new), atol=3e-4)


@pytest.mark.parametrize("bank", ["wavelet_tree('db4', 3)", "stft(np.hanning(65)[:64], 16)"])
def test_an_aligned_round_trip_is_the_signal(bank):
    np.testing.assert_allclose(eval(f"graphs.{bank}").round_trip.run(X, align=True), X, atol=1e-9)


def test_a_mixer_keeps_the_phase_of_the_signals_own_time():
    graph = Graph.of(b.Mixer(0.1234, 0.5) >> b.FIR(TAPS) >> b.Decimator(4))
    n = np.arange(-15, len(X) + 15)
    want = np.convolve(np.pad(X, 15, "edge") * np.exp(2j * np.pi * 0.1234 * n + 0.5j), TAPS, "valid")[::4]
    np.testing.assert_allclose(graph.run(X, align=True, edges="edge"), want, atol=1e-12)


@pytest.mark.parametrize(
    ("block", "reason"),
    [(b.SOS(SOS), "frequency"), (b.FIR([1, 2, 1.001]), "frequency"), (b.Delay([1, 2]), "from 1 to 2")],
)
def test_a_delay_that_is_not_constant_is_refused(block, reason):
    with pytest.raises(GraphError, match=reason):
        Graph.of(block).run(X, align=True)


def test_half_a_sample_warns():
    with pytest.warns(UserWarning, match="delayed by 1.5"):
        assert len(Graph.of(b.FIR([1, 1, 1, 1])).run(X, align=True)) == len(X)


@pytest.mark.parametrize("edges", ["symmetric", "reflect", "wrap"])
def test_wavelet_details_are_those_of_pywavelets(edges):
    details = Graph.of(b.FIR(pywt.Wavelet("db3").dec_hi) >> b.Decimator(2)).run(X[1:], edges=edges)
    padded = pywt.pad(X[1:], (5, 0), edges.replace("wrap", "periodic"))
    np.testing.assert_allclose(details, pywt.dwt(padded, "db3", "zero")[1][2:][: len(details)], atol=1e-12)


def test_a_recursive_filter_starts_settled():
    want = signal.sosfilt(SOS, X, zi=X[0] * signal.sosfilt_zi(SOS))[0]
    np.testing.assert_allclose(Graph.of(b.SOS(SOS)).run(X, edges="edge"), want, atol=1e-11)
    stream = Graph.of(b.SOS(SOS)).compile(channels=2)
    stream.process(np.ones((9, 2)))
    stream.settle([X[0], -X[0]])
    np.testing.assert_allclose(stream.process(np.c_[X, -X]), np.c_[want, -want], atol=1e-11)


def test_settling_keeps_the_streams_time():
    graph = Graph.of(b.Mixer(0.0123) >> b.FIR(TAPS) >> b.Decimator(3) >> b.IIR([1], [1, -0.5]))
    stream, n = graph.compile(), np.arange(-600, 100)
    stream.process(X[:7])
    stream.settle(2)
    want = signal.lfilter([1], [1, -0.5], np.convolve(2 * np.exp(2j * np.pi * 0.0123 * n), TAPS)[:700:3])
    np.testing.assert_allclose(stream.process(np.full(93, 2)), want[203:], atol=1e-12)


def follow(x, state, params):
    state[0] += 0.01 * (abs(x) - state[0])
    return state[0]


@pytest.mark.parametrize("value", [-3, 0])
def test_a_custom_block_settles_too(value):
    stream = Graph.of(b.Custom(follow, state=[1.0])).compile()
    stream.settle(value)
    np.testing.assert_allclose(stream.process([value] * 3), abs(value), atol=1e-12)


def test_an_integrator_cannot_settle():
    stream = Graph.of(b.IIR([1], [1, -1])).compile()
    with pytest.raises(GraphError, match="does not settle"):
        stream.settle(1)
    assert stream.process([1]).tolist() == [1]


@pytest.mark.parametrize(
    ("shape", "axis"), [((3, 50), -1), ((2, 50, 3), 1), ((50, 2, 3, 4), 0), ((300, 50), 1)]
)
def test_time_may_be_any_axis(shape, axis):
    x, graph = np.random.default_rng(0).normal(size=shape), Graph()
    graph.output("y", graph.input("x") >> b.FIR(TAPS))
    for each in graph, Graph.of(b.FIR(TAPS)):
        np.testing.assert_allclose(each.run(x, axis=axis), signal.lfilter(TAPS, 1, x, axis), atol=1e-12)


def test_lanes_come_between_time_and_channels():
    bank, x = graphs.pqmf(4), np.random.default_rng(0).normal(size=(2, 3, 64))
    bands = bank.analysis.run(x, axis=-1)
    assert bands.shape == (4, 2, 3, 16)
    np.testing.assert_allclose(
        bank.synthesis.run(bands, axis=-1)[1, 2], bank.round_trip.run(x[1, 2]), atol=1e-12
    )
    with pytest.raises(ValueError, match="axis"):
        bank.analysis.run(x, axis=3)
    with pytest.raises(ValueError, match="edges must be one of"):
        bank.analysis.run(x[0, 0], edges="mirror")


def test_a_wrapping_cic_settles_though_its_integrators_never_do():
    assert graphs.cic(3, 8, bits=8).run(np.ones(40), edges="edge").tolist() == [8**3] * 5


def test_a_level_in_decibels_can_be_aligned():
    graph = Graph()
    x = graph.input("x")
    graph.output("y", 10 * np.log10((x * x) >> b.FIR(np.ones(11) / 11)))
    want = 10 * np.log10(ndimage.uniform_filter1d(X * X, 11))
    np.testing.assert_allclose(graph.run(X, align=True, edges="symmetric"), want, atol=1e-12)


def test_axis_0_says_where_time_is_as_any_other_does():
    image, graph = np.random.default_rng(0).normal(size=(20, 512)), Graph.of(b.FIR([1, 1]))
    np.testing.assert_allclose(graph.run(image, axis=0), signal.lfilter([1, 1], 1, image, 0), atol=1e-15)
    with pytest.raises(ValueError, match="transpose"):
        graph.run(image)
