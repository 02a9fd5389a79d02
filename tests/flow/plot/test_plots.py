"""The data in each plot, against SciPy and closed forms."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal

import graphs
from blocks import FIR, IIR, SOS, Decimator, Delay, Interpolator, Magnitude
from flow import Graph, GraphError, plot

ELLIPTIC = signal.ellip(5, 1, 50, 0.3, output="sos")


@pytest.fixture
def ax():
    return Figure().subplots()


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label().startswith(label)]
    return line.get_xdata(), line.get_ydata()


def marks(ax, label):
    x, y = curve(ax, label)
    return x + 1j * y


def same_points(a, b, tol):
    return len(a) == len(b) and np.abs(np.subtract.outer(a, b)).min(axis=0).max() < tol


def test_response_is_scipys(ax):
    assert plot.responses(SOS(ELLIPTIC), ax, 8000, db=False) is ax
    f, size = ax.lines[0].get_data()
    assert ax.get_xlim() == (0, 4000)
    assert size == pytest.approx(abs(signal.sosfreqz(ELLIPTIC, f, fs=8000)[1]), abs=1e-10)


@pytest.mark.parametrize(
    ("make", "label", "power", "scale", "left"),
    [
        (lambda: graphs.cqf(8), "Σ|Hₖ|²", 2, "linear", 0),
        (lambda: graphs.wavelet_tree("db2", 2), "Σ|Hₖ|²/Mₖ", 1, "linear", 0),
        (lambda: graphs.channelizer(channels=8, hop=4), "|ΣHₖ|", 1, "linear", -0.5),
        (lambda: graphs.stft(np.ones(16), 4), "Σ|Hₖ|²", 256, "linear", 0),  # needs the mirror images
        (lambda: graphs.bin_sum_bank("octave", 64), "|ΣHₖ|", 1, "linear", -0.5),  # must not have them
        (lambda: graphs.allpass_fifb([0.025, 0.05, 0.1, 0.2, 0.4]), "Σ|Hₖ|²", 1, "log", None),
    ],
)
def test_the_axis_and_the_flat_sum_suit_the_bank(ax, make, label, power, scale, left):
    plot.responses(make(), ax=ax)
    assert ax.lines[-1].get_label() == label
    assert ax.lines[-1].get_ydata() == pytest.approx(10 * np.log10(power), abs=1e-6)
    assert ax.get_xscale() == scale
    assert left is None or ax.get_xlim() == (left, 0.5)


def test_a_crowd_gets_a_close_up_unless_a_band_is_given(ax):
    bank = graphs.mdct("sine", 128)
    plot.responses(bank, ax=ax, total=None)
    assert len(ax.lines) == 16
    assert ax.get_xlim()[1] == pytest.approx(16 / 256, rel=0.05)
    assert ax.get_legend().get_texts()[0].get_text() == "16 of 128 channels"
    assert len(plot.responses(bank, ax=Figure().subplots(), band=(0, 0.5), total=None).lines) == 128


def test_distortion_and_alias_follow_the_two_channel_formulas(ax):
    h, g = [1, 2, 0.5], [1, -0.3]
    plot.distortion(FIR(h) >> Decimator(2) >> Interpolator(2) >> FIR(g), ax=ax)
    for label, shift in ("distortion", 0), ("alias |A₁|", 0.5):
        f, level = curve(ax, label)
        expected = signal.freqz(h, 1, f - shift, fs=1)[1] * signal.freqz(g, 1, f, fs=1)[1] / 2
        assert 10 ** (level / 20) == pytest.approx(abs(expected))


def test_many_alias_terms_are_summed(ax):
    plot.distortion(Decimator(8) >> Interpolator(8), ax=ax)
    assert 10 ** (curve(ax, "all 7")[1] / 20) == pytest.approx(7**0.5 / 8)
    assert 10 ** (curve(ax, "largest")[1] / 20) == pytest.approx(1 / 8)


@pytest.mark.parametrize(("up", "down"), [(1, 1), (1, 3), (2, 1), (3, 2)])
def test_impulse_response_is_the_whole_filter(ax, up, down):
    h = [1, -2, 3, 4, 5, 6]
    plot.impulse_response(Interpolator(up) >> FIR(h) >> Decimator(down), ax=ax, fs=10)
    time, values = ax.lines[-1].get_data()
    assert values == pytest.approx(h)
    assert time == pytest.approx(np.arange(6) / (10 * up))


def test_impulse_response_of_a_decimated_recursion(ax):
    plot.impulse_response(IIR([1], [1, -0.5]) >> Decimator(2), ax=ax)
    assert ax.lines[-1].get_ydata() == pytest.approx(0.5 ** np.arange(10))


def test_group_delay_is_scipys(ax):
    b, a = signal.butter(3, 0.3)
    f, delay = plot.group_delay(IIR(b, a), ax=ax, fs=100).lines[0].get_data()
    shown = np.isfinite(delay)
    assert 0.5 < shown.mean() < 1
    assert delay[shown] == pytest.approx(signal.group_delay((b, a), f[shown], fs=100)[1] / 100, rel=1e-6)


@pytest.mark.parametrize("factor", [1, 2])
def test_poles_and_zeros_are_scipys(ax, factor):
    zeros, poles, _ = signal.ellip(5, 1, 50, 0.3, output="zpk")
    plot.poles_zeros(SOS(ELLIPTIC) >> Decimator(factor), ax=ax)
    assert same_points(marks(ax, "zeros"), zeros, 1e-8)
    assert same_points(marks(ax, "poles"), poles, 1e-8)


def test_multiple_roots_are_counted(ax):
    plot.poles_zeros(SOS(signal.butter(6, 0.3, output="sos")) >> Delay(2), ax=ax)
    assert same_points(marks(ax, "zeros"), [-1], 1e-8)
    assert [(text.get_text(), round(text.xy[0])) for text in ax.texts] == [("6", -1), ("2", 0)]


def test_close_roots_are_not_merged(ax):
    zeros = np.exp(1j * np.array([1, 1.001, 1.002]))
    assert same_points(marks(plot.poles_zeros(FIR(np.poly(zeros)), ax=ax), "zeros"), zeros, 1e-7)


def picture(ax):
    mesh = ax.collections[0]
    corners = np.asarray(mesh.get_coordinates())
    return corners[0, :, 0], corners[:, 0, 1], np.asarray(mesh.get_array())


@pytest.mark.parametrize(
    ("make", "tone"),
    [
        (lambda: graphs.wavelet_tree("db8", 3), 0.09),
        (lambda: graphs.wavelet_packets("db8", 3), 0.28),  # its lanes are not in order of frequency
        (lambda: graphs.channelizer(channels=8), -0.26),
        (lambda: graphs.channelizer(channels=8), -0.49),  # the channel at Nyquist has a row at each end
        (lambda: graphs.stft("hann", 256, 1024), 0.3),  # more rows than pixels
    ],
)
def test_a_tone_lights_its_own_row(ax, make, tone):
    x = np.exp(2j * np.pi * tone * np.arange(4096))
    _, edges, levels = picture(plot.time_frequency(make(), x if tone < 0 else x.real, ax=ax, fs=1000))
    row = np.median(levels, axis=1).argmax()
    assert edges[row] <= tone * 1000 <= edges[row + 1]


def test_a_click_is_upright_at_every_rate(ax):
    bank = graphs.wavelet_tree(graphs.qmf("g722_24"), 3)
    times, edges, levels = picture(plot.time_frequency(bank, signal.unit_impulse(400, 200), ax=ax))
    assert edges == pytest.approx([0, 1 / 16, 1 / 8, 1 / 4, 1 / 2], abs=1e-3)
    power = 10 ** (levels / 10)
    assert power @ times[:-1] / power.sum(axis=1) == pytest.approx(200, abs=4)  # half the longest tile


def test_detectors_are_placed_by_given_centers(ax):
    graph = graphs.haar().analysis >> Magnitude()
    _, edges, levels = picture(plot.time_frequency(graph, np.ones(64), ax=ax, fs=8, centers=[1, 3]))
    assert edges.tolist() == [0, 2, 4]
    assert levels[0, 32] == pytest.approx(0)


@pytest.mark.parametrize("feature", [lambda p: p, np.sqrt, np.log, lambda p: 10 * np.log10(p + 1e-12) + 200])
def test_mel_features_lie_on_their_own_axis_in_true_decibels(ax, feature):
    graph = Graph()
    graph.output("y", feature(graph.input("x") >> graphs.mel_spectrogram(8000, 128, 32, 20)))
    x = np.cos(2 * np.pi * 1500 / 8000 * np.arange(4000)) * np.repeat([1e-3, 1e-1], 2000)
    _, edges, levels = picture(plot.time_frequency(graph, x, ax=ax, fs=8000))
    quiet, loud = levels[:, levels.shape[1] // 4], levels[:, 3 * levels.shape[1] // 4]
    assert edges[loud.argmax()] < 1500 < edges[loud.argmax() + 1]
    assert loud.max() - quiet.max() == pytest.approx(40, abs=0.1)
    heights = np.diff(ax.yaxis.get_transform().transform(edges))
    assert heights == pytest.approx(heights[0])


def test_log_features_near_their_floor_are_the_right_way_up(ax):
    graph = Graph()
    graph.output("y", np.log10(abs(graph.input("x") >> graphs.stft("hann", 16, 64).analysis) ** 2 + 1e-3))
    x = np.random.default_rng(0).normal(size=4000) * np.repeat([1e-5, 5e-3], 2000)
    quiet, loud = np.array_split(picture(plot.time_frequency(graph, x, ax=ax))[2], 2, axis=1)
    assert loud.mean() > quiet.mean() + 1


def test_a_constant_q_transform_is_shown_in_octaves(ax):
    x = np.cos(2 * np.pi * 800 / 8000 * np.arange(4000))
    _, edges, levels = picture(plot.time_frequency(graphs.constant_q(8000, 200, 3000, 4), x, ax=ax, fs=8000))
    row = np.median(levels, axis=1).argmax()
    assert edges[row : row + 2] == pytest.approx(800 * 2 ** (np.array([-1, 1]) / 8), rel=0.02)
    assert ax.get_yscale() == "log"


def test_costly_outputs_that_are_measured_apart_keep_their_rows_and_delays(monkeypatch):
    def drawn():
        graph = Graph()
        x = graph.input("x")
        graph.output("high", x >> FIR(signal.firwin(21, 0.6, pass_zero=False)))
        graph.output("low", x >> Decimator(64) >> Interpolator(64) >> FIR(signal.firwin(301, 1 / 64)))
        graph.output("middle", x >> FIR(signal.firwin(41, [0.2, 0.4], pass_zero=False)))
        return picture(plot.time_frequency(graph, signal.unit_impulse(256, 128), ax=Figure().subplots()))

    _, edges, levels = drawn()
    monkeypatch.setattr("flow.plot._channels._MOST_PRODUCTS", 0)
    _, edges_apart, levels_apart = drawn()
    assert edges_apart == pytest.approx(edges, rel=0.01)
    assert levels_apart.argmax(axis=1) == pytest.approx(levels.argmax(axis=1), abs=1)


def test_a_switched_bank_is_placed_by_its_own_centers(ax):
    x = np.cos(2 * np.pi * 0.2 * np.arange(8192))
    _, edges, levels = picture(plot.time_frequency(graphs.aac(switched=True), (x, np.zeros(8)), ax, 1000))
    row = np.median(levels, axis=1).argmax()
    assert edges[row] <= 200 <= edges[row + 1]


def test_names_are_shown_as_typed(ax):
    graph = Graph()
    x = graph.input("x")
    graph.output("_low", x >> FIR([1, 1]))
    graph.output(r"$\nosuch$", x >> FIR([1, -1]))
    plot.responses(graph, ax=ax, total=None)
    plot.impulse_response(graph, ax=ax.figure.add_subplot())
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(graph.outputs)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fs": 0}, "sample rate"),
        ({"band": (0.3, 0.1)}, "low < high"),
        ({"band": (0, 0.1), "log": True}, "log axis"),
        ({"channels": [2]}, "from 0 to 1"),
        ({"total": "sum"}, "total must be"),
        ({"range_db": -60}, "positive"),
    ],
)
def test_bad_arguments_are_named(ax, options, message):
    with pytest.raises(ValueError, match=message):
        plot.responses(graphs.haar(), ax=ax, **options)


def test_graphs_without_such_a_plot_say_why(ax):
    with pytest.raises(GraphError, match="nonlinear"):
        plot.responses(Magnitude(), ax=ax)
    with pytest.raises(GraphError, match="without switching"):
        plot.responses(graphs.aac(switched=True), ax=ax)
    with pytest.raises(GraphError, match="round trip"):
        plot.distortion(graphs.haar().analysis, ax=ax)


def test_zeros_far_outside_the_circle_are_in_view_or_pointed_to(ax):
    plot.poles_zeros(FIR(np.convolve([-1, 2, 6, 2, -1], [1, -40])), ax)
    assert abs(marks(ax, "zeros") - (2 + np.sqrt(3))).min() < 1e-9
    assert 2 + np.sqrt(3) < ax.get_xlim()[1] < 5
    assert "40" in [text.get_text() for text in ax.texts]
