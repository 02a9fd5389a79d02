import numpy as np
import pytest
import pywt
from scipy import signal

import blocks as b
import flow
import graphs
from flow import Graph, GraphError
from graphs import derive_synthesis
from support.rewrite_cases import blocks_of, values
from support.scale import slow


def bank_of(filters, hop):
    length = max(map(len, filters))
    return b.FIR([np.pad(h, (0, length - len(h))) for h in filters]) >> b.Decimator(hop)


def assert_reconstructs(bank, complex_input=False, tol=1e-12):
    x = values(np.random.default_rng(0), bank.delay + 400, complex_share=complex_input)
    y = bank.round_trip.run(x)[: len(x)]
    np.testing.assert_allclose(y, np.r_[np.zeros(bank.delay), x[:400]], rtol=0, atol=tol)
    assert (bank.exact, bank.gain) == (True, 1)


def is_fir(bank):
    return "is FIR" in bank.synthesis.steps[0] and not np.any(np.abs(flow.poles(bank.synthesis)) > 1e-3)


@pytest.mark.parametrize("name", ["haar", "db4", "db12", "sym5", "coif3", "bior2.2", "bior4.4"])
def test_wavelets_get_their_published_synthesis_filters(name):
    wavelet = pywt.Wavelet(name)
    bank = derive_synthesis(bank_of([wavelet.dec_lo, wavelet.dec_hi], 2))
    assert_reconstructs(bank, tol=1e-10)
    assert bank.delay <= wavelet.dec_len - 1
    (found,) = blocks_of(bank.synthesis, b.FIR)
    for taps, published in zip(found.taps, [wavelet.rec_lo, wavelet.rec_hi], strict=True):
        np.testing.assert_allclose(taps[np.abs(taps) > 1e-9], np.trim_zeros(np.array(published)), atol=1e-9)


def test_a_tree_with_several_rates_gets_one_filter_per_output():
    wavelet, graph = pywt.Wavelet("db2"), Graph("tree analysis")
    low = graph.input("x")
    for level in range(3):
        graph.output(f"detail{level}", low >> b.FIR(wavelet.dec_hi) >> b.Decimator(2))
        low = low >> b.FIR(wavelet.dec_lo) >> b.Decimator(2)
    graph.output("rest", low)
    bank = derive_synthesis(graph)
    assert_reconstructs(bank)
    assert (bank.delay, bank.synthesis.inputs, bank.synthesis.name) == (
        3 * 7,
        graph.outputs,
        "tree synthesis",
    )
    assert [up.factor for up in blocks_of(bank.synthesis, b.Interpolator)] == [2, 4, 8, 8]


def test_rates_that_fit_no_tree():
    rng, graph = np.random.default_rng(0), Graph()
    x = graph.input("x")
    graph.output("half", x >> b.FIR(rng.standard_normal(3)) >> b.Decimator(2))
    graph.output("two thirds", x >> b.Interpolator(2) >> b.FIR(rng.standard_normal(7)) >> b.Decimator(3))
    graph.output("third", x >> b.FIR(rng.standard_normal(4)) >> b.Decimator(3))
    assert_reconstructs(derive_synthesis(graph), tol=1e-11)


def test_a_lifted_bank_adds_no_delay_although_its_inverse_is_longer():
    steps = [np.eye(3)[None].repeat(2, 0) * [[[1]], [[0]]] for _ in range(2)]
    steps[0][1, 1, 0], steps[0][1, 2, 1], steps[1][1, 0, 2] = 0.7, -1.3, 0.4
    bank = derive_synthesis(b.CommutatorIn(3) >> b.PolynomialMatrix(steps[0]) >> b.PolynomialMatrix(steps[1]))
    assert_reconstructs(bank)
    assert bank.delay == 2
    assert is_fir(bank)


@pytest.mark.parametrize("seed", range(12))
def test_random_oversampled_banks_get_an_fir_synthesis(seed):
    rng = np.random.default_rng(seed)
    hop = int(rng.integers(1, 5))
    taps = values(rng, hop + int(rng.integers(1, 4)), int(rng.integers(hop, 13)), complex_share=seed % 2)
    bank = derive_synthesis(bank_of(taps, hop))
    assert_reconstructs(bank, complex_input=True, tol=1e-10)
    assert is_fir(bank)
    assert bank.delay <= 2 * taps.shape[1]


def test_a_one_sided_stft_gets_the_dual_window():
    window = signal.get_window("hamming", 32)
    bank = derive_synthesis(b.Framer(32, 12) >> b.Window(window) >> b.RealFFT(32))
    assert_reconstructs(bank)
    assert bank.delay == 31
    frame = np.zeros((4, 17), complex)
    frame[0, 0] = 32
    dual = signal.ShortTimeFFT(window, 12, 1).dual_win
    np.testing.assert_allclose(bank.synthesis.run(frame)[:32], dual, atol=1e-13)


def test_a_large_stft():
    bank = derive_synthesis(b.Framer(512, 128) >> b.Window(signal.get_window("hann", 512)) >> b.RealFFT(512))
    assert_reconstructs(bank)


def test_half_of_a_complex_bank_gives_back_real_input_only():
    analysis = b.Framer(8, 8) >> b.FFT(8)
    assert_reconstructs(derive_synthesis(analysis), complex_input=True)
    half = derive_synthesis(analysis >> b.Select(slice(5)))
    assert_reconstructs(half)
    assert half.synthesis.steps[1] == "it gives back real input only"
    with pytest.raises(GraphError, match=r"undersampled.*real=True"):
        derive_synthesis(analysis >> b.Select(slice(5)), real=False)


def test_a_bank_of_mixers():
    analysis = b.Mixer(-np.arange(4) / 4) >> b.FIR(signal.firwin(12, 1 / 4)) >> b.Decimator(2)
    assert_reconstructs(derive_synthesis(analysis), complex_input=True, tol=1e-10)


@pytest.mark.parametrize(
    ("analysis", "delay"),
    [
        (b.FIR([1, -0.5]), 0),
        (b.FIR([0, 0, 1, 0.9j]), 2),
        (bank_of([[1, 1, 0.5, 0.2], [1, -1, 0.5, -0.2]], 2), 1),
        (bank_of([[1, 1, 0.5, 0.2], [0, 0, 1, -1, 0.5, -0.2]], 2), 3),
        (bank_of([np.convolve([1, -0.8], h) for h in ([1, 2], [1, -3])], 1), 0),
        (bank_of([np.convolve([1, -0.8], h) for h in ([1, 2, 1], [1, 3, -4], [0, 1, 5, 2])], 2), 1),
        (b.FIR([1, -0.9]) >> b.Framer(4) >> b.RealFFT(4), 3),
    ],
)
def test_zeros_inside_the_circle_give_a_stable_recursion(analysis, delay):
    bank = derive_synthesis(analysis)
    assert_reconstructs(bank)
    assert bank.delay == delay
    assert 0.1 < np.abs(flow.poles(bank.synthesis)).max() < 1


@pytest.mark.parametrize(
    ("analysis", "reason"),
    [
        (b.FIR([1, 2]), "outside the unit circle, at radius 2 and -?0.5 cycles"),
        (bank_of([np.convolve([1, -2], h) for h in ([1, 2], [1, -3])], 1), "outside the unit circle"),
        (
            b.FIR([1, -2 * np.cos(0.6 * np.pi), 1]) >> b.Framer(4, 2),
            "an input at 0.3 cycles per sample is lost",
        ),
        (b.FIR([1, 4, 6, 4, 1]), r"an input at -?0\.(5|49\d*) cycles per sample is lost"),
        (bank_of([[1, 1, 1], [1, 0, -1]], 3), "undersampled, keeping only 2"),
        (bank_of([[1, 1], [0, 0, 2, 2]], 2), "singular, keeping only 1"),
        (b.Framer(16) >> b.Window(signal.get_window("hann", 16)) >> b.RealFFT(16), "n mod 16 = 1 never"),
        (b.Gain(0), "always zero"),
        (b.IIR([1], [1, 1.5], name="smoother"), "unstable.*'smoother'"),
        (b.IIR([1, 1], [1, -0.9]), "an input at 0.5 cycles per sample is lost.*band="),
        (b.IIR([1], [1, -0.9]) >> b.Decimator(2), "undersampled"),
        (b.Magnitude(name="envelope"), "'envelope' is not linear"),
        (b.Matrix(np.eye(2)), "one scalar input"),
    ],
)
def test_the_error_says_why_there_is_no_synthesis(analysis, reason):
    with pytest.raises(GraphError, match=reason):
        derive_synthesis(analysis)


def test_the_approximation_is_the_least_squares_filter():
    bank = derive_synthesis(b.FIR([1, 2]), approximate=True, taps=8)
    convolution = np.array([np.convolve(row, [1, 2]) for row in np.eye(8)]).T
    expected = np.linalg.lstsq(convolution, np.eye(9)[8])[0]
    assert (bank.delay, bank.exact) == (8, False)
    assert "outside the unit circle" in bank.note
    np.testing.assert_allclose(bank.synthesis.run(signal.unit_impulse(8)), expected, atol=1e-13)


def test_a_pseudo_qmf_bank_of_32_bands_and_512_taps():
    classic = graphs.mpeg1()
    with pytest.raises(GraphError, match="approximate=True"):
        derive_synthesis(classic.analysis)
    derived = derive_synthesis(classic, approximate=True)
    before, after = (flow.check_reconstruction(bank.round_trip) for bank in (classic, derived))
    assert after.error_db < before.error_db - 10
    assert after.delay == derived.delay
    np.testing.assert_array_equal(derived.centers, classic.centers)


def test_a_paraunitary_bank_of_32_bands_and_512_taps():
    rng = np.random.default_rng(0)
    matrices = np.linalg.qr(rng.standard_normal((32, 32)))[0][None]
    for _ in range(15):
        basis = np.linalg.qr(rng.standard_normal((32, 16)))[0]
        moved = basis @ basis.T @ matrices
        matrices = np.pad(matrices - moved, [(0, 1), (0, 0), (0, 0)]) + np.pad(
            moved, [(1, 0), (0, 0), (0, 0)]
        )
    bank = derive_synthesis(bank_of(np.hstack(list(rng.standard_normal((32, 32)) @ matrices)), 32))
    assert_reconstructs(bank, tol=1e-11)
    assert bank.delay == 511


def test_the_delay_can_be_chosen():
    analysis = b.Framer(16, 4) >> b.Window(signal.get_window("hamming", 16)) >> b.RealFFT(16)
    for delay in 3, 9, 40:
        bank = derive_synthesis(analysis, delay=delay)
        assert bank.delay == delay
        assert_reconstructs(bank)
    with pytest.raises(GraphError, match="delay of 2"):
        derive_synthesis(analysis, delay=2)


def test_an_oversampled_channelizer_of_32_bands_and_512_taps():
    analysis = graphs.channelizer(signal.firwin(512, 1 / 32, window=("kaiser", 8)), 32, 16).analysis
    bank = derive_synthesis(analysis)
    assert_reconstructs(bank, complex_input=True, tol=1e-10)
    assert bank.delay <= 511


def test_a_table_of_eight_digits_still_gets_an_fir_synthesis():
    wavelet = pywt.Wavelet("bior4.4")
    bank = derive_synthesis(bank_of(np.round([wavelet.dec_lo, wavelet.dec_hi], 8), 2))
    assert_reconstructs(bank, tol=1e-10)
    assert is_fir(bank)


def test_mixers_are_undone_so_that_a_32_by_27_bank_has_a_period_of_27():
    analysis = graphs.channelizer(signal.firwin(256, 1 / 32, window=("kaiser", 8)), 32, 27).analysis
    bank = derive_synthesis(analysis)
    assert_reconstructs(bank, complex_input=True, tol=1e-10)
    assert len(blocks_of(bank.synthesis, b.Mixer)) == 1
    assert not blocks_of(bank.synthesis, b.Decimator)


@slow
def test_an_exact_synthesis_is_not_denied_where_the_zeros_are_uncertain():
    n, centers = np.arange(256), 228.8 * np.expm1(np.arange(8, 32, 1.5) / 9.265)
    radii = np.exp(-2 * np.pi * (24.7 + centers / 9.265) / 16000)[:, None]
    poles = radii * np.exp(2j * np.pi * centers / 16000)[:, None]
    taps = (1 - radii) ** 4 * (n + 1) * (n + 2) * (n + 3) / 3 * poles**n
    bank = derive_synthesis(b.FIR(taps) >> b.Decimator(2), real=True, delay=64)
    assert_reconstructs(bank, tol=1e-9)
