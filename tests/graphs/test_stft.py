import numpy as np
import pytest
from scipy import signal

import flow
import graphs
from blocks import FIR, Gain
from graphs import design
from support.multirate_checks import assert_exact, close, error_db, noise, noted_db, poor, whole_output

HANN = signal.get_window("hann", 16)


@pytest.mark.parametrize(
    ("length", "hop", "size"), [(16, 4, 16), (15, 4, 15), (12, 5, 33), (9, 9, 16), (64, 1, 64)]
)
@pytest.mark.parametrize("onesided", [True, False])
def test_stft_matches_scipy_and_inverts(length, hop, size, onesided):
    w, dtype = signal.get_window("hamming", length), float if onesided else complex
    bank, x = graphs.stft(w, hop, size, onesided=onesided), noise(131, 1, dtype)
    mode = "onesided" if onesided else "twosided"
    reference = signal.ShortTimeFFT(w, hop, 1, mfft=size, fft_mode=mode, phase_shift=None)
    frames = bank.analysis.run(x)
    # SciPy centers frame m on m·hop, where ours ends.
    close(frames, reference.stft(np.pad(x, ((length - 1) // 2, 0)), p0=0, p1=len(frames)).T)
    close(bank.centers, reference.f)
    close(design.dual_window(w, hop), reference.dual_win)
    assert_exact(bank, length - 1, dtype=dtype)


def test_windows_by_name():
    x = noise(40)
    close(graphs.stft("hann", 4, 16).analysis.run(x), graphs.stft(HANN, 4).analysis.run(x))
    padded = graphs.stft(signal.get_window(("kaiser", 5), 12), 4, 16)
    close(graphs.stft(("kaiser", 5), 4, 16, length=12).analysis.run(x), padded.analysis.run(x))


def test_first_and_last_samples_come_back():
    bank, x = graphs.stft(HANN, 4, synthesis="same"), noise(101)
    assert (bank.delay, bank.gain, bank.exact) == (15, 1.5, True)
    y = whole_output(bank.round_trip, x) / 1.5
    close(y, np.pad(x, (15, len(y) - 116)))


@pytest.mark.parametrize("synthesis", ["dual", "same", "ola"])
@pytest.mark.parametrize("hop", [16, 20])
def test_a_hop_that_loses_samples_is_not_invertible(hop, synthesis):
    with pytest.raises(ValueError, match="not invertible"):
        graphs.stft(HANN, hop, synthesis=synthesis)
    assert graphs.stft(HANN, hop, synthesis=None).analysis.run(noise(2 * hop)).shape == (2, 9)


def test_weighted_overlap_add():
    assert_exact(graphs.stft(np.sqrt(HANN), 8, synthesis="same"), 15)
    assert_exact(graphs.stft(np.ones(16), 8, synthesis="hann"), 15)
    assert_exact(graphs.stft(noise(10, 1, complex), 3, onesided=False), 9, dtype=complex)
    bank = poor(graphs.stft, HANN, 8, synthesis="same")
    assert "do not overlap-add" in bank.note
    assert 20 * np.log10(np.std(bank.round_trip.run(x := noise(8000))[15:] - x[:-15])) == pytest.approx(
        -10, abs=1
    )
    assert noted_db(bank) == pytest.approx(error_db(bank), abs=0.5)


def test_a_window_that_barely_covers_is_flagged():
    assert "rounding is magnified" in graphs.stft([1e-8, 1, 1, 1], 4).note


def test_zero_padded_overlap_add_convolves():
    bank, h, x = graphs.stft(HANN, 8, 32, synthesis="ola"), noise(17, 1), noise(200)
    assert_exact(bank, 15)
    close(bank.through(Gain(np.fft.rfft(h, 32))).run(x), signal.lfilter(np.pad(h, (15, 0)), 1, x))


@pytest.mark.parametrize(("hop", "size"), [(4, 16), (5, 20), (16, 16)])
def test_baseband_phase_runs_on(hop, size):
    w, x = np.hamming(16), noise(90)
    bank = graphs.stft(w, hop, size, baseband=True)
    mixed = x[:, None] * np.exp(
        -2j * np.pi * (np.outer(np.arange(90), np.arange(size // 2 + 1)) % size) / size
    )
    close(bank.analysis.run(x), signal.lfilter(w[::-1], 1, mixed, axis=0)[::hop])
    assert_exact(bank, 15)


def test_portnoff_window_is_folded():
    w, x = design.portnoff_window(16), noise(400)
    bank = graphs.stft(w, 4, 16)
    close(bank.analysis.run(x)[40], np.fft.fft(w * x[32:161], 16 * 9)[::9][:9])
    assert error_db(bank, 2000) < -120
    assert_exact(graphs.stft(w, 1, 16), 128)
    critical = poor(graphs.stft, w, 16, 16)
    assert "time aliasing" in critical.note
    assert noted_db(critical) == pytest.approx(error_db(critical), abs=0.5)


def test_root_hann_is_a_tight_frame():
    x = noise(100)
    frames = whole_output(graphs.stft(np.sqrt(HANN), 8, onesided=False).analysis, x)
    assert np.sum(abs(frames) ** 2) == pytest.approx(16 * np.sum(x**2), rel=1e-12)


@pytest.mark.parametrize(
    ("setup", "window", "hop", "gain", "isolation", "folded"),
    [
        ("rectangular", np.ones(240), 240, 1, 13.3, -6.5),
        ("rectangular-overlapped", np.ones(240), 120, 2, 13.3, -10.1),
        ("triangular", np.bartlett(241)[:-1], 120, 1, 26.5, -13.0),
        ("hamming", np.hamming(241)[:-1], 60, 2.16, 42.7, -34.4),
        ("kaiser", np.kaiser(240, 10), 24, 3.89506, 74.1, -80.7),
        ("sliding", np.hamming(241)[:-1], 1, 129.6, 42.7, -np.inf),
    ],
)
def test_six_reference_setups(setup, window, hop, gain, isolation, folded):
    bank, cola, x = graphs.reference_stft(setup), flow.is_cola(window, hop), noise(481)
    close(bank.analysis.run(x)[-1], np.fft.rfft(window * x[-240:], 1200 if hop == 1 else 240))
    assert (bank.gain, cola.value) == pytest.approx((gain, gain), abs=5e-6)
    assert flow.channel_shapes(FIR(window)).sidelobe_db[0] == pytest.approx(isolation, abs=0.1)
    assert design.folded_db(window, hop) == pytest.approx(folded, abs=0.1)
    assert cola.holds == bank.exact == (setup != "kaiser")
    if bank.exact:
        assert_exact(bank, 239, gain)
    else:
        assert (error_db(bank), noted_db(bank)) == pytest.approx((-88, -88), abs=1)


def test_only_the_periodic_hamming_window_is_cola():
    periodic = signal.get_window("hamming", 240)
    assert [hop for hop in (1, 7, 80, 120, 240) if flow.is_cola(periodic, hop)] == [1, 80, 120]
    summed = graphs.stft(np.hamming(240), 120, synthesis=np.ones(240)).round_trip.run(np.ones(720))[480:]
    assert np.ptp(summed) / summed.mean() == pytest.approx(5.6e-3, abs=5e-5)
    assert not flow.is_cola(np.hamming(240), 120)


def test_the_one_sided_form_refuses_complex_input_at_its_port():
    with pytest.raises(flow.GraphError, match="input 'x' of 'STFT analysis' takes real samples"):
        graphs.stft(HANN, 4).analysis.run(noise(20, 0, complex))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.stft("hann", 4), "needs a length or a size"),
        (lambda: graphs.stft("hamm0ng", 4, 16), "get_window"),
        (lambda: graphs.stft(256, 64), "values or a name"),
        (lambda: graphs.stft(HANN, 0), "hop must be"),
        (lambda: graphs.stft(HANN, 4, length=8), "must have 8"),
        (lambda: graphs.stft(HANN, 4, synthesis=np.ones(8)), "must have 16"),
        (lambda: graphs.stft(HANN * 1j, 4), "onesided=False"),
        (lambda: graphs.stft(HANN, 8, 4), "not invertible"),
        (lambda: graphs.stft(HANN, 2, 8, synthesis="ola"), "longer than the FFT"),
        (lambda: graphs.stft(HANN, 4).analysis.run(noise(8, 0, complex)), "complex"),
        (lambda: graphs.reference_stft("blackman"), "choose from"),
        (lambda: graphs.reference_stft("kaiser", 64), "multiple of 10"),
    ],
)
def test_bad_designs_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
