"""`Bank.of`, every bank's filters, coding gain and the wavelet's plot."""

import pickle
import warnings
from fractions import Fraction

import numpy as np
import pytest
import pywt
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.fft import dct
from scipy.signal import upfirdn

import blocks as b
import flow
import graphs
from flow import Graph, GraphError, plot
from graphs import Bank
from support.random_wiring import several
from support.scale import slow
from support.wired_banks import F_53, H_53, SCALE_97, STEPS_97, direct, flattened, lifted, wired

X = np.random.default_rng(0).normal(size=240)
HAAR = np.array([[1, 1], [1, -1]])


def assert_filters(found, wanted, atol=1e-13):
    assert [len(taps) for taps in found] == [len(taps) for taps in wanted]
    assert_allclose(np.concatenate(found), np.concatenate(wanted), rtol=0, atol=atol)


def test_a_wired_bank_has_its_filters_and_its_verdict():
    graph = direct()
    bank = Bank.of(graph, fs=8000)
    assert (bank.delay, bank.gain, bank.exact, bank.factors) == (3, 1, True, (2, 2))
    assert bank.analysis.steps == ("cut at 'v0', 'v1'",)
    assert bank.centers[0] < 2000 < bank.centers[1]
    assert_filters(bank.analysis_filters, H_53, 0)
    assert_filters(bank.synthesis_filters, F_53, 0)
    assert flow.check_equivalent(bank.round_trip, graph)
    assert_allclose(bank.synthesize(bank.analyze(X), len(X)), X, atol=1e-14)
    bank.analysis_filters[0][:] = 0
    assert_filters(pickle.loads(pickle.dumps(bank)).analysis_filters, bank.analysis_filters)


def test_lifted_banks_are_cut_between_the_steps_and_their_inverses():
    low, high = graphs.design.biorthogonal_pair("9/7")
    assert_filters(Bank.of(lifted(STEPS_97, SCALE_97)).analysis_filters, [low, -high])
    broken = Bank.of(lifted(undone_by=[0.5, 0.25]))
    assert not broken.exact and "aliasing" in broken.note
    assert_filters(broken.analysis_filters, [H_53[0], -H_53[1]])


@slow
def test_integer_lifting_is_a_bank_with_no_filters():
    bank = Bank.of(lifted(rounding=np.floor), dtype=np.int16)
    assert (bank.delay, bank.exact, bank.factors) == (3, True, (2, 2))
    with pytest.raises(GraphError, match=r"no fixed filters.*'Formula1'"):
        _ = bank.analysis_filters


def test_quantizers_between_the_halves_are_left_out_of_the_filters():
    bank = Bank(*flow.cut_round_trip(flattened(graphs.biorthogonal("5/3").through(b.Quantizer(12)))))
    assert_filters([*bank.analysis_filters, *bank.synthesis_filters], [*H_53, *F_53])


BANKS = [
    "qmf('johnston_8', polyphase=True)",
    "rotation_lattice([1.0, -0.3, 0.1])",
    "wavelet_tree('db2', 2)",
    *(
        pytest.param(call, marks=slow)
        for call in [
            "iir_qmf(5)",
            "polyphase_bank(np.fft.fft(np.eye(4)))",
            "householder_lattice([[1, 2j, 3]])",
            "wavelet_packets('5/3', 2)",
            "wavelet_tree(graphs.biorthogonal().factored('lifting'), 2)",
            "stft('hann', 4, 16)",
            "channelizer(channels=8, hop=6)",
            "channelizer(128, 4, 2)",
            "mdct('sine', 8)",
            "pqmf(4)",
            "allpass_fifb([0.05, 0.1, 0.2, 0.4])",
        ]
    ),
]


@pytest.mark.parametrize("call", BANKS)
def test_filters_do_what_the_bank_does_and_its_flat_wiring_is_cut_in_the_same_place(call):
    bank = eval(f"graphs.{call}")
    channels = [lane for y in several(bank.analysis.run(X)) for lane in y.reshape(len(y), -1).T]
    y = np.zeros(len(X), complex)
    for h, f, factor, channel in zip(
        bank.analysis_filters, bank.synthesis_filters, bank.factors, channels, strict=True
    ):
        filtered = upfirdn(h, X, 1, factor)[: len(channel)]
        assert_allclose(abs(filtered), abs(channel), atol=1e-10)  # a channelizer also mixes it down
        y += np.pad(upfirdn(f, filtered, factor), (0, factor))[: len(X)]
    assert_allclose(y.real, bank.round_trip.run(X).real, atol=1e-9)
    with warnings.catch_warnings(action="ignore"):
        again = Bank.of(flattened(bank.round_trip))
    assert (again.delay, again.exact, again.factors) == (bank.delay, bank.exact, bank.factors)
    for taps in bank.analysis_filters:
        assert any(
            np.allclose(taps[:20], other[:20]) for other in again.analysis_filters if len(other) == len(taps)
        )


@pytest.mark.filterwarnings("error")
def test_a_plain_cut_is_no_guess():
    asymmetric = flattened(graphs.stft("hann", 8, 128, delay=15).round_trip)
    assert flow.cut_round_trip(asymmetric).analysis.steps == ("cut at 'RealFFT1'",)
    assert flow.cut_round_trip(lifted(STEPS_97)).analysis.outputs == ("channels",)
    tree = flow.cut_round_trip(flattened(graphs.wavelet_tree("haar", 2).round_trip))
    assert tree.analysis.outputs == ("band0", "band1", "band2")


def complementary(x):
    low = x >> b.FIR([0.25, 0.5, 0.25])
    return low + ((x >> b.Delay(1)) - low)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: wired(complementary), "no lower rate"),
        (lambda: graphs.stft("hann", 2, 512, delay=3).round_trip, "'RealFFT1' mixes more"),
        (lambda: graphs.bin_group_bank("octave", 16).round_trip, "could as well belong to the analysis"),
        *(
            pytest.param(*case, marks=slow)
            for case in [
                (lambda: graphs.layer3().round_trip, "could as well belong to the analysis"),
                (lambda: graphs.fft_bank("octave", 256).round_trip, "falls again"),
                (lambda: graphs.half_bin_bank(256).round_trip, "several signals"),
                (lambda: graphs.constant_q(16000, 1000, 4000, 4).round_trip, "'x' has no lower rate"),
            ]
        ),
    ],
)
def test_a_cut_that_may_be_wrong_says_so(make, reason):
    with pytest.warns(UserWarning, match=f"is a guess, because .*{reason}.*channels="):
        analysis, _ = flow.cut_round_trip(flattened(make()))
    assert reason in analysis.steps[1]


def test_fractional_factors_give_the_filters_between_the_rate_changers():
    def wiring(x):
        wide = x >> b.Interpolator(2) >> b.FIR([1, 2, 3, 4]) >> b.Decimator(3)
        wide = wide >> b.Interpolator(3) >> b.FIR([5, 6, 7]) >> b.Decimator(2)
        return wide + (x >> b.FIR([1, -1]) >> b.Decimator(3) >> b.Interpolator(3))

    bank = Bank.of(wired(wiring))
    assert bank.factors == (Fraction(3, 2), 3)
    assert_filters([*bank.analysis_filters, *bank.synthesis_filters], [[1, 2, 3, 4], [1, -1], [5, 6, 7], [1]])


def test_named_channels_cut_a_pyramid_and_come_in_their_order():
    def wiring(x):
        coarse = (x >> b.FIR([0.5, 0.5]) >> b.Decimator(2)).named("coarse")
        detail = (x - (coarse >> b.Interpolator(2) >> b.FIR([1, 1]))).named("detail")
        return detail + (coarse >> b.Interpolator(2) >> b.FIR([1, 1]))

    bank = Bank.of(wired(wiring), ["detail", "coarse"])
    assert (bank.analysis.outputs, bank.factors, bank.exact) == (("detail", "coarse"), (1, 2), True)
    with pytest.warns(UserWarning, match="'detail' change from sample to sample"):
        assert_filters(bank.analysis_filters[1:], [[0.5, 0.5]])


@pytest.mark.parametrize(
    ("graph", "channels", "reason"),
    [
        (direct(), "v0", "gets round 'v0' by way of 'Decimator2'"),
        (direct(), ["v0", "v1", "FIR1"], "'FIR1' reaches the output only through other"),
        (direct(), ["v0", "Decimator1"], "twice"),
        (direct(), ["v2"], "no output or wire called 'v2'"),
        (b.FIR(HAAR) >> b.Decimator(2), None, "no round trip"),
        (b.FIR([1, 2]) >> b.FIR([3, 4]), None, "no channels to find"),
    ],
)
def test_what_is_no_cut_is_refused(graph, channels, reason):
    with pytest.raises(GraphError, match=reason):
        Bank.of(graph, channels)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "test",
    [
        flow.is_paraunitary,
        flow.is_power_complementary,
        flow.is_linear_phase,
        flow.frame_bounds,
        flow.channel_shapes,
    ],
)
def test_a_test_of_channels_warns_of_a_round_trip(test):
    with pytest.warns(UserWarning, match=rf"round trip, so {test.__name__}.*Bank\.of") as caught:
        test(direct())
    assert caught[0].filename == __file__
    test(direct(), output="y")
    test(b.Decimator(2) >> b.FIR([1, 2]) >> b.Interpolator(2))


def test_the_wired_5_3_is_linear_phase_and_not_paraunitary():
    bank = Bank.of(direct())
    assert not flow.is_paraunitary(bank)
    assert flow.is_linear_phase(bank).value.tolist() == [2, 1]


def test_coding_gain_has_the_published_values():
    transform = b.CommutatorIn(8) >> b.Matrix(dct(np.eye(8), axis=0))  # whose rows differ in norm
    assert flow.coding_gain(transform) == pytest.approx(8.8259, abs=1e-4)
    assert flow.coding_gain(direct()) == pytest.approx(6.277, abs=1e-3)
    assert flow.coding_gain(graphs.haar(), -0.5) == pytest.approx(-5 * np.log10(1 - 0.5**2))
    real, whole = (b.Framer(4) >> fft for fft in (b.RealFFT(4), b.FFT(4)))
    assert flow.coding_gain(real) == pytest.approx(flow.coding_gain(whole))


def test_coding_gain_of_a_tree_weighs_each_band_by_its_rate():
    h = np.array([[1, -1, 0, 0], [1, 1, -1, -1], [1, 1, 1, 1]]) / np.sqrt([[2], [4], [4]])
    variances = np.diag(h @ 0.95 ** abs(np.subtract.outer(range(4), range(4))) @ h.T)
    wanted = -10 * np.log10(variances) @ [1 / 2, 1 / 4, 1 / 4]
    assert flow.coding_gain(graphs.wavelet_tree("haar", 2)) == pytest.approx(wanted)


def test_coding_gain_is_refused_where_it_has_no_value():
    with pytest.raises(GraphError, match="critically sampled"):
        flow.coding_gain(b.FIR(HAAR))
    with pytest.raises(GraphError, match="gives 3/2 samples"):  # in four bins, two of them complex
        flow.coding_gain(b.Framer(6, 4) >> b.RealFFT(6))
    with pytest.raises(GraphError, match="depends on the synthesis"):
        flow.coding_gain(graphs.biorthogonal("5/3").analysis)
    with pytest.raises(ValueError, match="rho"):
        flow.coding_gain(direct(), 1)


@pytest.mark.parametrize("levels", [1, 2])
def test_the_plotted_wavelet_is_that_of_pywavelets(levels):
    ax = plot.wavelet(graphs.wavelet_tree("db2", levels), Figure().subplots())
    *curves, time = pywt.Wavelet("db2").wavefun(8)
    for line, wanted in zip(ax.lines, curves, strict=False):
        assert_allclose(np.interp(time, *line.get_data()), wanted, atol=1e-12)


def test_the_5_3_has_the_hat_function_and_a_bank_with_no_lower_rate_has_none():
    time, hat = plot.wavelet(direct(), Figure().subplots()).lines[0].get_data()
    assert_allclose(hat, 1 - abs(time - 1), atol=1e-14)
    with pytest.raises(GraphError, match="has no wavelet"):
        plot.wavelet(Graph.of(b.FIR(HAAR)), Figure().subplots())
