"""Modulated banks designed from an attenuation, an error and a delay."""

import re

import numpy as np
import pytest
from scipy import signal

import flow
import graphs
from blocks import Window
from support.multirate_checks import (
    assert_exact,
    channel_filters,
    close,
    error_db,
    noise,
    noted_db,
    stop_band_db,
)
from support.rewrite_cases import blocks_of
from support.scale import slow


def prototypes(bank, channels, hop, taps):
    """Both prototypes of a channelizer, from the impulse responses of channel 0."""
    p = channel_filters(bank.analysis, hop, taps + hop)[0].real
    q = bank.synthesis.run(np.eye(taps // hop + 2, 1) * np.eye(1, channels)).real
    assert not p[taps:].any()
    return p[:taps], q[:taps]


def cosine_prototype(bank, channels):
    (window,) = blocks_of(bank.analysis, Window)
    return window.window * (-1) ** (np.arange(len(window.window)) // (2 * channels))


@pytest.mark.parametrize(
    ("taps", "channels", "hop", "attenuation", "delay", "worst"),
    [
        pytest.param(768, 256, 128, 37, None, -48, marks=slow),
        pytest.param(128, 16, 8, 78, 63, -85, marks=slow),
        pytest.param(100, 8, 6, 50, 70, -60, marks=slow),
        (45, 9, 3, 90, 50, -99),
    ],
)
@slow
def test_channelizer_meets_its_specification(taps, channels, hop, attenuation, delay, worst):
    bank = graphs.channelizer(taps, channels, hop, attenuation=attenuation, delay=delay)
    assert (bank.delay, bank.gain) == (delay or taps - 1, 1)
    assert error_db(bank) < worst
    assert bank.exact or noted_db(bank) == pytest.approx(error_db(bank), abs=0.5)
    for prototype in prototypes(bank, channels, hop, taps):
        assert stop_band_db(prototype, 0.5 / hop) >= attenuation
        assert abs(np.fft.rfft(prototype, 8 * taps)).max() < 2.1 * prototype.sum()


@pytest.mark.parametrize("linear_phase", [False, True])
def test_linear_phase_can_be_kept_and_its_loss_is_stated(linear_phase):
    bank = graphs.channelizer(taps=32, channels=8, hop=4, attenuation=50, linear_phase=linear_phase)
    for graph, prototype in zip([bank.analysis, bank.synthesis], prototypes(bank, 8, 4, 32), strict=True):
        (step,) = graph.steps
        assert np.allclose(prototype, prototype[::-1], rtol=0, atol=1e-9) == linear_phase
        assert ("nonlinear phase" in step) != linear_phase
        gains = abs(signal.freqz(prototype, worN=4096)[1])
        figures = 20 * np.log10(gains.max() / gains[0]), stop_band_db(prototype, 1 / 8)
        assert [float(db) for db in re.findall(r"(\S+) dB", step)] == pytest.approx(figures, abs=0.06)


@pytest.mark.parametrize(
    ("channels", "taps", "attenuation", "delay", "worst"),
    [(4, 63, 92, None, -88), (8, 64, 40, 31, -100), (5, 61, 60, 40, -80), (3, 30, 40, 36, -50)],
)
def test_pqmf_meets_its_specification(channels, taps, attenuation, delay, worst):
    bank = graphs.pqmf(channels, taps=taps, attenuation=attenuation, delay=delay)
    p = cosine_prototype(bank, channels)
    assert (len(p), bank.delay, bank.gain) == (taps, delay or taps - 1, 1)
    assert error_db(bank) < worst
    assert bank.exact == flow.check_reconstruction(bank.round_trip).perfect
    assert stop_band_db(p, 0.5 / channels) >= attenuation
    assert flow.check_equivalent(graphs.pqmf(channels, 3 * p, delay=delay).round_trip, bank.round_trip)


def test_an_error_in_place_of_a_length_gives_the_shortest():
    bank = graphs.pqmf(4, attenuation=70, error=-70)
    assert error_db(bank) < -69.8
    for shorter in bank.delay, bank.delay - 1:
        with pytest.raises(ValueError, match="more taps"):
            graphs.pqmf(4, taps=shorter, attenuation=70, error=-70)
    bank = graphs.channelizer(channels=4, hop=2, error=-50, delay=9)
    assert bank.delay == 9 and error_db(bank) < -49.8


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.channelizer(64, 32, 16, attenuation=120), r"47\.8 dB is the limit.*149 taps"),
        (lambda: graphs.channelizer(64, 8, attenuation=40), "smaller hop"),
        (lambda: graphs.channelizer(64, 16, 8, attenuation=40, delay=6), "at least 7"),
        (lambda: graphs.channelizer(64, 16, 8, attenuation=40, delay=200), "more taps"),
        (lambda: graphs.channelizer(64, 16, 8, delay=31, linear_phase=True), "delay of 63"),
        (lambda: graphs.channelizer(np.ones(8), 8, 4, attenuation=40), "a length in place of taps"),
        (lambda: graphs.channelizer(64, 8, 4, taps=64), "not both"),
        (lambda: graphs.pqmf(8, taps=64, attenuation=90, delay=7), "allow more delay"),
        (lambda: graphs.pqmf(4, attenuation=90, error=-80, delay=7), "allow more delay"),
        (lambda: graphs.pqmf(4, attenuation=60, beta=3), "beta and cutoff"),
        (lambda: graphs.pqmf(8, error=80), "such as error=-80"),
        (lambda: graphs.pqmf(8, attenuation=-80), "attenuation"),
        (lambda: graphs.stft("hann", 32, 512, delay=30), "at least 31"),
        (lambda: graphs.stft("hann", 32, 512, delay=63, synthesis="same"), "whole frames"),
        (lambda: graphs.stft("hann", 4, 16, delay=7, synthesis=np.ones(16)), "needs a delay of 15"),
        (lambda: graphs.stft(np.hanning(16), 4, delay=3), "no weight"),
    ],
)
def test_an_impossible_request_says_what_to_relax(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.filterwarnings("ignore:This window is not suitable")
def test_the_limit_on_attenuation_is_that_of_the_chebyshev_window():
    assert stop_band_db(signal.windows.chebwin(64, 47.7), 1 / 32) == pytest.approx(47.7, abs=0.01)
    assert stop_band_db(signal.windows.chebwin(64, 47.9), 1 / 32) < 47.8


def test_a_short_kaiser_prototype_is_told_to_lower_beta():
    with pytest.warns(UserWarning, match="lower beta"):
        graphs.pqmf(64, taps=257)


@pytest.mark.parametrize(
    ("channels", "hop", "taps", "width", "beta"),
    [
        (16, 12, 193, 1.3, 6),
        (16, 8, 193, 1.5, 8),
        (32, 27, 769, 1.18, 8),
        (32, 27, 384, 1.18, 5),
        (8, 3, 96, 2, 8),
    ],
)
def test_default_synthesis_is_no_worse_than_a_kaiser_low_pass(channels, hop, taps, width, beta):
    p = signal.firwin(taps, width / channels, window=("kaiser", beta))
    plain = hop * signal.firwin(taps, 1 / channels, window=("kaiser", 5))
    assert noted_db(graphs.channelizer(p, channels, hop)) <= noted_db(
        graphs.channelizer(p, channels, hop, synthesis=plain)
    )


def test_a_given_prototype_gets_a_synthesis_for_the_delay_asked_for():
    bank = graphs.channelizer(signal.firwin(97, 1.5 / 8, window=("kaiser", 8)), 8, 4, delay=80)
    assert bank.delay == 80 and error_db(bank) < -50


@pytest.mark.parametrize(
    ("window", "hop", "delay", "options"),
    [
        ("hann", 32, 63, {}),
        ("hann", 32, 31, {}),
        (("kaiser", 8), 20, 100, {"baseband": True}),
        ("hamming", 32, 600, {"onesided": False}),
        (np.hamming(400), 32, 90, {}),
    ],
)
def test_an_stft_has_the_delay_asked_for_at_the_usual_cost(window, hop, delay, options):
    bank = graphs.stft(window, hop, 512, delay=delay, **options)
    assert_exact(bank, delay)
    usual = graphs.stft(window, hop, 512, **options)
    assert flow.cost(bank.round_trip).multiplies <= 1.001 * flow.cost(usual.round_trip).multiplies


def test_a_low_delay_stft_does_not_amplify_noise():
    bank = graphs.stft("hann", 32, 512, delay=63)
    assert abs(blocks_of(bank.synthesis, Window)[0].window).max() < 1.2


@pytest.mark.parametrize("offset", [0, 0.5])
def test_an_asymmetric_pair_gets_its_true_delay(offset):
    short = np.sin(np.pi * (np.arange(16) + offset) / 16)
    w = np.r_[np.sin(np.pi * (np.arange(56) + 0.5) / 112), short[8:]]
    v = np.r_[np.zeros(48), short**2 / w[48:]]
    assert_exact(graphs.stft(w, 8, synthesis=v), 15)
    assert_exact(graphs.stft(w, 8, synthesis=v[48:], delay=15), 15)
    assert_exact(graphs.channelizer(w[::-1], 64, 8, synthesis=v[48:] / 64), 15, dtype=complex)


def test_a_padded_symmetric_pair_keeps_the_whole_frame():
    w = np.pad(np.sin(np.pi * np.arange(16) / 16), 8)
    bank = graphs.stft(w, 8, synthesis=w)
    close(bank.round_trip.run(noise(99))[31:], noise(99)[:-31])
