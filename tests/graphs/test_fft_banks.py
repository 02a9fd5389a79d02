import numpy as np
import pytest
from scipy.signal import fftconvolve, upfirdn
from scipy.signal.windows import chebwin

import graphs
from blocks import FFT, Gain
from flow import Graph, GraphError, check_reconstruction
from graphs import design
from support.modulated_tools import assert_streams, db, decimated, error_db, noise, recording, restored

WINDOW = chebwin(127, 80)
DESIGNS = {
    "critical": [(0, 7), (8, 15), (16, 31), (32, 63), (64, 127), (128, 255)],
    "octave": [(-8, 6), (7, 14), (15, 30), (31, 62), (63, 126), (127, 247)],
    "tight": [(-7, 64), (65, 66), (67, 84), (85, 134), (135, 248)],
    "real": [(-6, 6), (7, 14), (15, 30), (31, 62), (63, 121), (122, 134)],
}
SLOTS = {
    "critical": [8, 8, 16, 32, 64, 128],
    "octave": [32, 32, 32, 64, 128, 256],
    "tight": [128, 16, 32, 64, 128],
    "real": [32, 32, 32, 64, 128, 32],
}


def reference_bank(name, **options):
    defaults = {"real": name == "real", "guard": 0 if name == "critical" else None}
    return graphs.fft_bank(DESIGNS[name], 256, WINDOW, **defaults | options)


def channel_filter(low, high, size=256, window=WINDOW):
    n = np.arange(len(window)) - len(window) // 2
    return window * np.exp(2j * np.pi * np.outer(n, np.arange(low, high + 1)) / size).sum(axis=1) / size


def test_named_layouts():
    for name, bands in DESIGNS.items():
        assert design.fft_bands("octave" if name == "real" else name, 256, real=name == "real") == bands


@pytest.mark.parametrize("layout", ["octave", "tight", "critical"])
@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("size", [64, 1024])
def test_every_layout_covers_each_bin_once(layout, real, size):
    h = design.fft_bank_filters(design.fft_bands(layout, size, real=real), size, real=real)
    total = h[0] + h[-1] + 2 * h[1:-1].real.sum(axis=0) if real else h.sum(axis=0)
    np.testing.assert_allclose(total, np.arange(h.shape[1]) == h.shape[1] // 2, atol=1e-14)
    assert "gap" not in graphs.fft_bank(layout, size, real=real).note


def test_the_shapes_of_the_channel_filters():
    def response_db(low, high):
        (h,) = design.fft_bank_filters([(low, high)], 256, WINDOW)
        return np.roll(20 * np.log10(abs(np.fft.fft(h, 256 * 16)) + 1e-20), -16 * low)

    peaks = [response_db(20, 19 + width).max() for width in (8, 2, 1)]
    np.testing.assert_allclose(peaks, [-0.23, -8.04, -13.8], atol=0.05)
    assert response_db(63, 126)[-8] == pytest.approx(-6.02, abs=0.01)
    for low, high in DESIGNS["octave"]:
        assert response_db(low, high)[16 * (high - low + 7) : -16 * 7].max() < -90.5


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize(("form", "wait"), [("prompt", 0), ("blocks", 128), ("direct", 0)])
def test_both_sides_equal_filters_and_rate_changers(name, form, wait):
    bank, x = reference_bank(name, form=form), noise(1003, complex=name != "real")
    channels, n = bank.analysis.run(x), np.arange(-63, 64)
    y, expected = bank.synthesis.run(*channels), 0
    for (low, high), slots, channel in zip(DESIGNS[name], SLOTS[name], channels, strict=True):
        factor = 256 // slots
        h = np.pad(channel_filter(low, high), (wait, 0))
        np.testing.assert_allclose(channel, decimated(h, x, factor), rtol=0, atol=1e-12)
        assert np.isrealobj(channel) == (name == "real" and (low + high) % 256 == 0)
        g = WINDOW * np.sinc(n / factor) * np.exp(1j * np.pi * (low + high) * n / 256)
        part = upfirdn(np.pad(g, (wait, 0)), channel, up=factor)[: len(y)]
        expected += part.real * (1 + np.iscomplexobj(channel)) if name == "real" else part
    np.testing.assert_allclose(y, expected, rtol=0, atol=1e-12)
    assert bank.delay == 126 + 2 * wait


@pytest.mark.parametrize(
    ("name", "options", "delay", "error"),
    [
        *[(name, {}, 126, e) for name, e in zip(DESIGNS, [-15.5, -86.2, -70.6, -85.2], strict=True)],
        *[
            (name, {"form": "frames"}, 190, e)
            for name, e in zip(DESIGNS, [-16.7, -92, -90.6, -90.7], strict=True)
        ],
        ("octave", {"synthesis_window": chebwin(255, 80)}, 190, -90.3),
        ("tight", {"synthesis_window": chebwin(255, 80)}, 190, -88.3),
        ("real", {"synthesis_window": chebwin(255, 80), "form": "blocks"}, 446, -88.5),
        ("octave", {"guard": 14}, 126, -89.0),
        ("real", {"guard": 14}, 126, -90.2),
        ("real", {"baseband": True}, 126, -85.2),
    ],
)
def test_the_errors_of_the_reference_designs(name, options, delay, error):
    bank = reference_bank(name, **options)
    assert (bank.delay, bank.gain, bank.exact) == (delay, 1, False)
    assert error_db(bank, noise(1 << 15, complex=name != "real")) == pytest.approx(error, abs=1)


@pytest.mark.parametrize("form", ["prompt", "blocks", "frames"])
def test_each_form_streams_and_has_the_delay_it_reports(form):
    bank = reference_bank("real", form=form)
    assert_streams(bank.round_trip, noise(1500))
    report = check_reconstruction(bank.round_trip)
    assert report.delay == bank.delay and not report.perfect and report.error_db < -84
    with pytest.raises(GraphError, match="complex"):
        bank.analysis.run(noise(10, complex=True))


@pytest.mark.parametrize("hop", [8, 40, 128, 512])
def test_the_hop_does_not_change_the_prompt_form(hop):
    x = noise(1500, complex=True)
    expected = reference_bank("octave").round_trip.run(x)
    np.testing.assert_allclose(reference_bank("octave", hop=hop).round_trip.run(x), expected, atol=1e-12)


def test_a_muted_band_shows_whether_aliasing_was_only_cancelled():
    x = noise(1 << 14, complex=True)
    for name, bound in ("octave", -85), ("critical", -15):
        bank, mute = reference_bank(name), Graph()
        for port in bank.analysis.outputs:
            mute.output(port, mute.input(port) >> Gain(float(port != "band3")))
        kept = sum(channel_filter(*band) for k, band in enumerate(DESIGNS[name]) if k != 3)
        error = db(bank.through(mute).run(x) - decimated(np.pad(kept, (63, 0)), x, 1), x)
        assert bound - 3 < error < bound


def test_baseband_channels_are_demodulated():
    x = noise(1000, complex=True)
    channel = reference_bank("tight", baseband=True).analysis.run(x)[2]
    mixed = decimated(channel_filter(67, 84), x, 1) * np.exp(-2j * np.pi * 60 * np.arange(1000) / 256)
    np.testing.assert_allclose(channel, mixed[::8], atol=1e-12)


@pytest.mark.parametrize("seed", range(6))
def test_any_partition_of_any_size(seed):
    rng, real = np.random.default_rng(seed), seed % 2 == 0
    size = [240, 360, 225, 512, 200, 243][seed]
    starts = np.sort(rng.choice(np.arange(2, size // 2 if real else size), 5, replace=False))
    bounds = [0, *starts, size // 2 + 1] if real else [*starts, starts[0]]  # the last wraps round
    bands = list(zip(bounds[:-1], np.array(bounds[1:]) - 1, strict=True))
    for form in "prompt", "blocks", "frames":
        bank = graphs.fft_bank(bands, size, real=real, form=form, guard=14)
        assert error_db(bank, noise(4000, complex=not real)) < -90


def test_overlapping_weights_equal_rates_and_undecimated_channels():
    knots = [0, 16, 40, 128]
    triangles = [np.interp(np.arange(129), knots, row) for row in np.eye(4)]
    assert error_db(graphs.fft_bank(triangles, 256, real=True), noise(4000)) < -85
    ring = [np.interp(np.arange(256), [0, 64, 128, 192], row, period=256) for row in np.eye(4)]
    assert error_db(graphs.fft_bank(ring, 256), noise(4000, complex=True)) < -85
    uniform = graphs.fft_bank([0, 1000, 2000, 3000], 256, fs=4000)
    assert uniform.analysis.run(noise(100)).shape == (50, 4)
    np.testing.assert_allclose(uniform.centers, np.array([-500, 500, 1500, -1500]) - 4000 / 512)
    assert error_db(uniform, noise(4000, complex=True)) < -90
    undecimated = graphs.fft_bank("octave", 256, ["kaiser", 3], guard=128)
    assert undecimated.exact and error_db(undecimated, noise(1000, complex=True)) < -280


def test_third_octaves_at_48_khz():
    bands = design.bands_from_edges(design.fractional_octave_edges(3, 100, 20000), 16384, fs=48000)
    assert (len(bands), bands[1], bands[-2]) == (26, (30, 37), (6130, 7722))
    assert graphs.fft_bank(bands, 16384, real=True).delay == 8190
    bank = graphs.octave_fft_bank(3, 48000)
    assert bank.delay == 8190 + 2 * 8192
    np.testing.assert_allclose(bank.centers[[0, 11, -1]], [0, 1000, 24000], rtol=0.01)
    stream, x = bank.analysis.compile(), noise(1 << 16)
    assert sum(port.rate for port in stream.outputs) == pytest.approx(0.762, abs=0.001)
    y = bank.synthesis.run(*stream.process(np.pad(x, (0, bank.delay))))
    assert db(y[bank.delay :][: len(x)] - x, x) == pytest.approx(-93, abs=1)


def test_the_spikes_of_a_long_chebyshev_window_cost_11_db():
    bands = design.bands_from_edges(design.fractional_octave_edges(3, 100, 20000), 16384, fs=48000)
    window, n, x, y = chebwin(8191, 80), np.arange(-4095, 4096), noise(1 << 15), 0
    for (low, high), h in zip(bands, design.fft_bank_filters(bands, 16384, window, real=True), strict=True):
        factor = 16384 >> (high - low + 14).bit_length()
        g = window * np.sinc(n / factor) * np.exp(1j * np.pi * (low + high) * n / 16384)
        channel = fftconvolve(h, x) * (np.arange(len(x) + 8190) % factor == 0)
        y += fftconvolve(g, channel).real * (2 if (low + high) % 16384 else 1)
    assert db(y[8190:-8190] - x, x) == pytest.approx(-82, abs=1)


@pytest.mark.parametrize("form", ["blocks", "frames"])
@pytest.mark.parametrize("name", ["critical", "real"])
def test_pruning_changes_the_channels_only_by_their_stop_bands(name, form):
    x = noise(4000, complex=name != "real")
    whole, pruned = reference_bank(name, form=form), reference_bank(name, form=form, prune=True)
    assert -130 < db(restored(pruned, x) - restored(whole, x), x) < -84
    for expected, channel in zip(whole.analysis.run(x), pruned.analysis.run(x), strict=True):
        assert db(channel - expected, expected) < -78


@pytest.mark.parametrize("factory", [graphs.fft_bank, graphs.bin_sum_bank, graphs.bin_group_bank])
def test_gaps_and_overlaps_are_flagged(factory):
    for bands, reason in (
        ([(0, 19), (23, 63)], "gap at bins 20 to 22"),
        ([(0, 20), (20, 63)], "overlap at bin 20;"),
    ):
        with pytest.warns(UserWarning, match=reason):
            bank = factory(bands, 64)
        assert reason in bank.note and not bank.exact
        assert error_db(bank, noise(2000, complex=True)) > -30


def test_bin_sums_equal_the_channel_filters():
    x, bands = noise(4000, complex=True), [*DESIGNS["octave"][:5], (127, 190), (191, 247)]
    for hop, delay, bound in (1, 63, -280), (2, 126, -85):
        bank = graphs.bin_sum_bank(bands, 256, WINDOW, hop)
        expected = np.stack([decimated(channel_filter(*band), x, hop) for band in bands], axis=1)
        np.testing.assert_allclose(bank.analysis.run(x), expected, atol=1e-12)
        assert (bank.delay, bank.exact) == (delay, hop == 1) and error_db(bank, x) < bound
    with pytest.warns(UserWarning, match="widest band aliases"):
        assert error_db(graphs.bin_sum_bank(bands, 256, WINDOW, 4), x) > -30


def test_bin_groups_of_a_known_block():
    channels = graphs.bin_group_bank("octave", 8).analysis.run(np.arange(9))
    expected = [36, -4 + 9.656854j, -4 + 2.828427j, 1.171573j, -4 - 3.828427j, -2 + 1j, 1.828427j, 2 + 1j]
    assert [channel.shape[1] for channel in channels] == [1, 1, 2, 4]
    np.testing.assert_allclose(np.hstack(channels)[1], expected, atol=1e-6)


@pytest.mark.parametrize(("serial", "delay"), [(False, 29), (True, 59)])
def test_bin_groups_are_exact_for_any_partition(serial, delay):
    bank, x = (
        graphs.bin_group_bank([(-2, 2), (3, 3), (4, 10), (11, 27)], 30, serial=serial),
        noise(500, complex=True),
    )
    assert bank.exact and bank.delay == delay
    np.testing.assert_allclose(restored(bank, x), x, rtol=0, atol=1e-12)
    assert sum(channel.size for channel in bank.analysis.run(x[:300])) == 300


def test_half_bin_bands_are_real_octaves_that_sum_to_the_input():
    bank, x = graphs.half_bin_bank(32), noise(500)
    assert bank.exact and bank.delay == 31
    np.testing.assert_allclose(restored(bank, x), x, rtol=0, atol=1e-12)
    np.testing.assert_allclose(bank.centers * 32, [0.5, 1.5, 3, 6, 12])
    for k, band in (0, 0), (1, 1), (3, 2), (4, 3), (15, 4):
        tone = np.cos(2 * np.pi * (k + 0.5) / 32 * np.arange(128) + 1)
        bands = bank.analysis.run(tone)
        assert bands.dtype == float
        np.testing.assert_allclose(bands[32:], np.outer(tone[1:97], np.arange(5) == band), atol=1e-12)
    with pytest.raises(GraphError, match="complex"):
        bank.analysis.run(noise(10, complex=True))


def test_fft_banks_on_recordings(shared):
    speech, trumpet = recording(shared, "speech", -1), recording(shared, "trumpet")
    expected = np.zeros(len(speech))
    for (low, high), slots in zip(DESIGNS["real"], SLOTS["real"], strict=True):
        factor, n = 256 // slots, np.arange(-63, 64)
        g = WINDOW * np.sinc(n / factor) * np.exp(1j * np.pi * (low + high) * n / 256)
        part = upfirdn(g, upfirdn(channel_filter(low, high), speech, down=factor), up=factor)
        expected += part.real[126:][: len(speech)] * (2 if (low + high) % 256 else 1)
    np.testing.assert_allclose(restored(reference_bank("real"), speech), expected, rtol=0, atol=1e-12)
    assert db(expected - speech, speech) == pytest.approx(-83.0, abs=0.1)
    assert error_db(graphs.octave_fft_bank(1, 44100), trumpet) < -88
    assert error_db(graphs.half_bin_bank(64), trumpet) < -280
    pairs = np.fromfile(shared("recordings/adsb_1090mhz.sigmf-data"), np.uint8, 80000) - 127.5
    assert error_db(reference_bank("octave"), pairs.view(complex).astype(np.complex64)) < -84
    assert error_db(graphs.bin_group_bank(), pairs.view(complex)) < -280


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: graphs.fft_bank("octave", 256, np.ones(128)), "odd number"),
        (lambda: graphs.fft_bank("octaves"), "one of"),
        (lambda: graphs.fft_bank("octave", 200), "power of two"),
        (lambda: graphs.fft_bank([]), "empty"),
        (lambda: graphs.fft_bank([(0, 300)]), "from 1 to size"),
        (lambda: graphs.fft_bank([(0.5, 7)]), "whole number"),
        (lambda: graphs.fft_bank([(0, 99), (100, 255)], real=True), "within bins 0 to 128"),
        (lambda: graphs.fft_bank([500, 2000], real=True), "give fs="),
        (lambda: graphs.fft_bank([500, 501], real=True, fs=8000), "holds no bin"),
        (lambda: graphs.fft_bank(form="blocks", hop=100), "multiple of 8"),
        (lambda: graphs.fft_bank(form="frames", hop=131), "130 at most"),
        (lambda: graphs.fft_bank(prune=True), "form='blocks' or 'frames'"),
        (lambda: graphs.fft_bank(form="fast"), "form must be"),
        (lambda: graphs.octave_fft_bank(96, low=1), "raise low"),
        (lambda: graphs.half_bin_bank(24), "power of two"),
    ],
)
def test_bad_fft_bank_parameters_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("size", "length", "used"),
    [
        (2048, 1023, 1024),
        (2048, 1501, 2048),  # the tails do not fit half the size
        (3000, 901, 3000),  # they fit, but the first band's ↓40 does not divide 1500
    ],
)
def test_long_prompt_banks_use_a_shorter_fft_and_give_the_same_samples(size, length, used):
    bands, x = [(-20, 19), (20, 199), (200, size - 21)], noise(3000)
    prompt, direct = (graphs.fft_bank(bands, size, length, form=form) for form in ("prompt", "direct"))
    blocks = [block for _, block in prompt.analysis.to_networkx().nodes(data="block")]
    assert [block.size for block in blocks if isinstance(block, FFT)] == [used]
    assert prompt.round_trip.run(x) == pytest.approx(direct.round_trip.run(x), abs=1e-12)
