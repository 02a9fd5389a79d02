"""`derive_synthesis` of recursive analyses, at any rates, and over a band."""

import re

import numpy as np
import pytest
from scipy import signal

import flow
import graphs
from blocks import FFT, FIR, IIR, SOS, Decimator, Interpolator, Join, Mixer, Window
from flow import Graph, GraphError
from graphs import derive_synthesis
from support.band_checks import band_error_db, noise_gain_db, stated
from support.multirate_checks import assert_exact, error_db, noise
from support.scale import slow


def warped(channels, hop, coefficient):
    """A DFT bank whose delays are allpass filters."""
    graph = Graph()
    taps = [graph.input("x")]
    for _ in range(channels - 1):
        taps.append(taps[-1] >> IIR([-coefficient, 1], [1, -coefficient]))
    window = Window(np.hanning(channels + 2)[1:-1])
    graph.output("y", taps >> Join(channels) >> Decimator(hop) >> window >> FFT(channels))
    return graph


def butterworth_bands(factors, edges):
    graph = Graph()
    x = graph.input("x")
    for k, (factor, band) in enumerate(zip(factors, edges, strict=True)):
        sections = signal.butter(2, band, "bandpass", fs=1, output="sos")
        graph.output(f"band{k}", x >> SOS(sections) >> Decimator(factor))
    return graph


def test_an_all_pole_filter_gets_its_denominator():
    bank = derive_synthesis(IIR([1], [1, -0.5, 0.3]))
    np.testing.assert_allclose(bank.synthesis.run([1.0, 0, 0, 0]), [1, -0.5, 0.3, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("analysis", "delay"),
    [
        (lambda: IIR([1, 0.5], [1, -0.9]), 0),
        (lambda: IIR([1, 2], [1, -0.9]), 60),
        pytest.param(lambda: graphs.fifb([0.05, 0.1, 0.2, 0.4]), 1, marks=slow),
        (lambda: graphs.rfb([0.05, 0.1, 0.2, 0.4]), 5),
        (lambda: warped(8, 2, 0.5), 30),
    ],
)
def test_recursive_analyses_come_back(analysis, delay):
    bank = derive_synthesis(analysis(), delay=delay)
    assert_exact(bank, delay, tol=1e-9)
    said = float(bank.synthesis.steps[2].split()[-2])
    assert bank.synthesis.steps[1].endswith("complex input") or said == pytest.approx(
        noise_gain_db(bank), abs=0.5
    )


def test_band_passes_at_unequal_rates_lose_dc():
    with pytest.raises(GraphError, match="is lost"):
        derive_synthesis(butterworth_bands([3, 2, 1], [(0.02, 0.1), (0.1, 0.2), (0.2, 0.45)]))


def test_an_error_that_is_enough_buys_a_lower_noise_gain():
    analysis = IIR([1, 0.95], [1, -0.5])
    rough, fine = (derive_synthesis(analysis, error=error, delay=10, taps=256) for error in (-25, -70))
    assert -28 < error_db(rough) < -24.5 and error_db(fine) < -69.5
    assert noise_gain_db(rough) < noise_gain_db(fine) - 0.5


@slow
def test_an_allpass_qmf_gets_its_phase_equalized_as_far_as_the_delay_allows():
    with pytest.raises(GraphError, match="delay of 20, though there is one"):
        derive_synthesis(graphs.iir_qmf(5), delay=20)
    bank = derive_synthesis(graphs.iir_qmf(5), delay=20, approximate=True)
    assert stated(bank)[1] == pytest.approx(error_db(bank), abs=0.5)
    assert error_db(bank) < -25 and not bank.exact


@pytest.mark.parametrize(
    ("analysis", "band", "delay", "worst"),
    [
        (lambda: IIR([1, 1], [1, -0.9]), (0, 0.4), 20, -80),
        (lambda: FIR([1, 2, 1]) >> Decimator(2), (0.01, 0.15), None, -80),
        (
            lambda: butterworth_bands([7, 5, 3], [(0.02, 0.04), (0.04, 0.08), (0.08, 0.14)]),
            (0.03, 0.12),
            60,
            -25,
        ),
        (
            lambda: Interpolator(2) >> SOS(signal.butter(4, 0.3, output="sos")) >> Decimator(3),
            (0, 0.2),
            30,
            -60,
        ),
        pytest.param(
            lambda: (
                Mixer(-0.0512345 * np.arange(1, 5))
                >> SOS(signal.butter(2, 0.06, output="sos"))
                >> Decimator(4)
            ),
            (0.05, 0.2),
            40,
            -60,
            marks=slow,
        ),
    ],
)
def test_a_band_comes_back_with_the_figures_stated_and_no_boost(analysis, band, delay, worst):
    bank = derive_synthesis(analysis(), band=band, delay=delay, taps=160)
    noise_db, error = stated(bank)
    found = band_error_db(bank, *band)
    assert found < worst and max(found, -120) == pytest.approx(max(error, -120), abs=1.5)
    assert noise_db == pytest.approx(noise_gain_db(bank), abs=0.7)
    for f in np.linspace(0.01, 0.49, 13):
        tone = np.cos(2 * np.pi * f * np.arange(3000))
        heard = 2 * abs(
            np.mean(bank.round_trip.run(tone)[1000:3000] * np.exp(-2j * np.pi * f * np.arange(2000)))
        )
        assert heard < 10 ** (1 / 20)


def test_too_short_a_delay_is_flagged_or_refused():
    late = FIR([0] * 20 + [1]) >> IIR([1], [1, -0.5])
    with pytest.warns(UserWarning, match="allow more delay than 3") as caught:
        derive_synthesis(late, band=(0, 0.3), delay=3, taps=32)
    assert caught[0].filename == __file__
    with pytest.raises(GraphError, match="not -60; allow more delay"):
        derive_synthesis(late, band=(0, 0.3), delay=3, taps=32, error=-60)


def test_an_error_beyond_any_fit_gets_the_exact_synthesis():
    assert_exact(derive_synthesis(IIR([1], [1, 0.5]), error=-180, delay=2), 2, tol=1e-9)


def test_a_refusal_names_an_error_that_can_be_had():
    analysis = butterworth_bands([2], [(0.05, 0.2)])
    options = {"band": (0.06, 0.19), "delay": 2, "taps": 24}
    with pytest.raises(GraphError, match="not -100") as refusal:
        derive_synthesis(analysis, error=-100, **options)
    nearest = float(re.search(r"error of (\S+) dB", str(refusal.value))[1])
    assert band_error_db(derive_synthesis(analysis, error=nearest + 0.1, **options), 0.06, 0.19) < nearest + 1
    with pytest.raises(GraphError):
        derive_synthesis(analysis, error=nearest - 0.1, **options)


def test_a_fitted_synthesis_multiplies_no_inserted_zeros():
    analysis = SOS(signal.butter(4, 0.1, output="sos")) >> Decimator(8)
    bank = derive_synthesis(analysis, band=(0, 0.04), delay=80, taps=160)
    assert flow.cost(bank.round_trip).multiplies <= flow.cost(analysis).multiplies + 160 / 8
    assert band_error_db(bank, 0, 0.04) < -40


@slow
def test_a_one_sided_band_of_complex_input():
    analysis = IIR([0.3], [1, -0.7j]) >> Decimator(2)
    bank = derive_synthesis(analysis, band=(0.15, 0.35), real=False, delay=30)
    f = np.fft.fftfreq(2048)
    x = np.tile(np.fft.ifft(np.fft.fft(noise(2048, dtype=complex)) * ((f > 0.15) & (f < 0.35))), 2)
    assert np.std(bank.round_trip.run(x)[2048:] - np.roll(x, 30)[2048:]) < 1e-4 * np.std(x)


def test_a_bank_that_is_exact_anyway_stays_so_for_a_band():
    bank = derive_synthesis(graphs.cqf(8), band=(0.1, 0.2))
    assert bank.exact and flow.check_reconstruction(bank)


@pytest.mark.parametrize(
    ("band", "message"), [((200, 6000), "fs="), ((0.3, 0.1), "low under high"), ((0.1,), r"\(low, high\)")]
)
def test_bad_bands_are_refused(band, message):
    with pytest.raises(ValueError, match=message):
        derive_synthesis(IIR([1], [1, -0.5]), band=band)
