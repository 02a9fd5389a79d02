import numpy as np
import pytest
from scipy.signal import windows

import graphs
from blocks import Gain, Quantizer
from flow import check_reconstruction
from graphs import BlockType, design
from graphs.design._modulated.mpeg import ALIAS_CONSTANTS
from support.modulated_tools import assert_is_bank, db, error_db, noise, recording, restored

LONG, START, SHORT, STOP = BlockType
# Every legal pair occurs in this, and it may be repeated.
TYPES = np.array([LONG, LONG, START, SHORT, SHORT, STOP, START, STOP, LONG, START, SHORT, STOP])


def cosines(lines):
    return np.cos(np.pi / lines * np.outer(np.arange(lines) + 0.5, np.arange(2 * lines) + 0.5 + lines / 2))


def test_tables_equal_the_published_ones(shared):
    table = np.genfromtxt(shared("reference/mpeg1/window.csv"), delimiter=",", names=True)
    window = design.mpeg1_prototype() * (-1) ** (np.arange(512) // 64)
    np.testing.assert_allclose([window, 32 * window], [table["C"], table["D"]], rtol=0, atol=1e-9)
    table = np.genfromtxt(shared("reference/mpeg1/layer3_alias.csv"), delimiter=",", names=True)
    assert tuple(table["c"]) == ALIAS_CONSTANTS


def test_mpeg1_equals_its_filters_and_meets_its_figures():
    p, k, n = design.mpeg1_prototype(), np.arange(32)[:, None], np.arange(512)
    h, f = (p * np.cos((2 * k + 1) * (n + shift) * np.pi / 64) for shift in (-16, 16))
    bank = graphs.mpeg1()
    assert_is_bank(bank, h, 32 * f, 32, 1e-11)
    report = check_reconstruction(bank.round_trip)
    assert report.delay == bank.delay == 512 and not report.perfect and not bank.exact
    assert error_db(bank, noise(40000)) == pytest.approx(-84.4, abs=0.5)
    assert report.ripple_db == pytest.approx(0.0008, abs=0.0001)
    assert report.alias_db < -104
    assert bank.analysis.run(np.ones(1000))[-1, 0] == pytest.approx(1.000032, abs=1e-6)
    response = abs(np.fft.rfft(p, 1 << 15))
    assert 20 * np.log10(response[0] / response[512:].max()) == pytest.approx(95.5, abs=0.1)


def standard_subbands(x):
    """The encoder's flow chart: shift in 32 samples, window, add modulo 64, matrix."""
    window = design.mpeg1_prototype() * (-1) ** (np.arange(512) // 64)
    matrix = np.cos(np.outer(2 * np.arange(32) + 1, np.arange(64) - 16) * np.pi / 64)
    fifo, rows = np.zeros(512), []
    for block in x.reshape(-1, 32):
        fifo = np.r_[block[::-1], fifo[:-32]]
        rows.append(matrix @ (fifo * window).reshape(8, 64).sum(axis=0))
    return np.array(rows)


def standard_granules(x, types):
    """Each type is block_type + 4 * mixed_block_flag."""
    bands = standard_subbands(x)
    bands[1::2, 1::2] *= -1
    bands = np.vstack([np.zeros((18, 32)), bands])
    long, short = windows.cosine(36), windows.cosine(12)
    start = np.r_[long[:18], np.ones(6), short[6:], np.zeros(6)]
    granules = np.zeros((len(types), 32, 18))
    for g, (code, lines) in enumerate(zip(types, granules, strict=True)):
        (mixed, kind), frame = divmod(code, 4), bands[18 * g : 18 * g + 36].T
        if kind == SHORT:
            for j in range(3):
                lines[:, j::3] = frame[:, 6 + 6 * j : 18 + 6 * j] * short @ cosines(6).T / 3
        else:
            lines[:] = frame * {LONG: long, START: start, STOP: start[::-1]}[kind] @ cosines(18).T / 9
        if mixed:
            lines[:2] = frame[:2] * long @ cosines(18).T / 9
        lines = lines[: 2 * mixed] if kind == SHORT else lines
        for i, c in enumerate(ALIAS_CONSTANTS):
            u, v = lines[:-1, 17 - i].copy(), lines[1:, i].copy()
            lines[:-1, 17 - i], lines[1:, i] = (u + c * v) / np.hypot(1, c), (v - c * u) / np.hypot(1, c)
    return granules.reshape(-1, 576)


def test_a_delay_of_one_gives_the_values_of_the_standard():
    x = noise(576 * len(TYPES))
    late = np.r_[0, x]
    np.testing.assert_allclose(graphs.mpeg1().analysis.run(late)[1:], standard_subbands(x), atol=1e-12)
    lines, types = graphs.layer3(switched=True).analysis.run(late, np.r_[LONG, TYPES])
    np.testing.assert_allclose(lines[1:], standard_granules(x, TYPES), atol=1e-12)
    np.testing.assert_array_equal(types[1:], TYPES)
    np.testing.assert_allclose(
        graphs.layer3().analysis.run(late)[1:], standard_granules(x, 0 * TYPES), atol=1e-12
    )


def test_layer3_is_the_32_band_round_trip_delayed():
    x = noise(576 * 24 - 1632)
    expected = restored(graphs.mpeg1(), x)
    plain, switched = graphs.layer3(), graphs.layer3(switched=True)
    assert plain.delay == switched.delay == check_reconstruction(plain.round_trip).delay == 1632
    np.testing.assert_allclose(restored(plain, x), expected, atol=1e-12)
    np.testing.assert_allclose(restored(switched, x, np.tile(TYPES, 2)), expected, atol=1e-12)
    assert db(expected - x, x) == pytest.approx(-84.4, abs=1)


def test_the_butterflies_have_the_right_sign():
    bank = graphs.layer3()
    tone = np.cos(2 * np.pi * bank.centers[86] * np.arange(576 * 60))

    def alias_db(graph):
        power = np.mean(graph.run(tone)[4:] ** 2, axis=0)
        return 10 * np.log10(power[93] / power[86])

    assert alias_db(bank.analysis) == pytest.approx(-44, abs=1)
    assert alias_db(bank.analysis.replace("butterflies", Gain(1))) == pytest.approx(-15, abs=1)


def standard_aac(x, types, shapes):
    long = windows.cosine(2048), windows.kaiser_bessel_derived(2048, 4 * np.pi)
    short = windows.cosine(256), windows.kaiser_bessel_derived(256, 6 * np.pi)
    x, basis, frames = np.r_[np.zeros(2047), x], cosines(1024) / np.sqrt(512), []
    for m, (kind, old, new) in enumerate(zip(types, np.r_[0, shapes], shapes, strict=False)):
        frame = x[1024 * m : 1024 * m + 2048]
        if kind == SHORT:
            slopes = [np.r_[short[new if j else old][:128], short[new][128:]] for j in range(8)]
            pieces = np.array([frame[448 + 128 * j :][:256] for j in range(8)])
            frames.append((pieces * slopes @ cosines(128).T / 8).ravel())
            continue
        rise = np.r_[np.zeros(448), short[old][:128], np.ones(448)] if kind == STOP else long[old][:1024]
        fall = np.r_[np.ones(448), short[new][128:], np.zeros(448)] if kind == START else long[new][1024:]
        frames.append(basis @ (frame * np.r_[rise, fall]))
    return np.array(frames)


@pytest.mark.parametrize("shape", ["sine", "kbd", "switched"])
def test_aac_follows_its_types_and_shapes_and_is_exact(shape):
    types, x = np.tile(TYPES, 2), noise(1024 * 24 - 2047)
    shapes = (
        np.random.default_rng(3).integers(0, 2, 24)
        if shape == "switched"
        else np.full(24, int(shape == "kbd"))
    )
    sides = (types, shapes) if shape == "switched" else (types,)
    bank, padded = graphs.aac(True, shape), np.pad(x, (0, 2047))
    # The reference's own cosines lose three digits to their large angles.
    np.testing.assert_allclose(
        bank.analysis.run(padded, *sides)[0], standard_aac(padded, types, shapes), atol=1e-10
    )
    np.testing.assert_allclose(restored(bank, x, *sides), x, rtol=0, atol=1e-12)


def test_aac_with_long_blocks_only_is_an_ordinary_bank():
    bank, x = graphs.aac(shape="kbd"), noise(4096)
    assert bank.exact and bank.delay == 2047 and error_db(bank, x) < -280
    np.testing.assert_allclose(bank.analysis.run(x), standard_aac(x, [LONG] * 4, [1] * 4), atol=1e-10)


@pytest.mark.parametrize(("factory", "hop"), [(graphs.aac, 1024), (graphs.layer3, 576)])
def test_an_illegal_order_is_refused_and_the_stream_carries_on(factory, hop):
    graph, x = factory(switched=True).through(Gain(2)), noise(hop * len(TYPES))
    stream = graph.compile()
    pieces = [stream.process(x[: 3 * hop - 7], TYPES[:3])]
    for wrong, message in (
        ([LONG], "LONG may not follow START"),
        ([SHORT, START], "use SHORT or STOP"),
        ([4], "0 to 3"),
    ):
        with pytest.raises(ValueError, match=message):
            stream.process(x[:hop], wrong)
    pieces.append(stream.process(x[3 * hop - 7 :], TYPES[3:]))
    np.testing.assert_allclose(np.concatenate(pieces), graph.run(x, TYPES), atol=1e-12)
    with pytest.raises(ValueError, match="SHORT may not follow LONG"):
        graph.run(x, [LONG, SHORT] * 6)


def test_mixed_blocks_follow_the_standard_and_reconstruct():
    types = np.array([LONG, 4 + START, 4 + SHORT, 4 + SHORT, 4 + STOP, START, SHORT, STOP, 4 + LONG, LONG])
    bank, x = graphs.layer3(switched=True, mixed=True), noise(576 * len(types))
    lines = bank.analysis.run(np.r_[0, x], np.r_[LONG, types])[0]
    np.testing.assert_allclose(lines[1:], standard_granules(x, types), atol=1e-12)
    np.testing.assert_allclose(
        restored(bank, x[:-1632], types), restored(graphs.mpeg1(), x[:-1632]), atol=1e-12
    )
    with pytest.raises(ValueError, match="mixed SHORT may not follow START"):
        bank.analysis.run(x[:1152], [START, 4 + SHORT])


def test_without_strictness_any_order_gives_the_values_of_the_standard():
    rng = np.random.default_rng(1)
    types, shapes, x = rng.integers(0, 8, 30), rng.integers(0, 2, 30), noise(1024 * 30)
    layer3 = graphs.layer3(switched=True, strict=False, mixed=True)
    lines = layer3.analysis.run(np.r_[0, x[: 576 * 30]], np.r_[LONG, types])[0]
    np.testing.assert_allclose(lines[1:], standard_granules(x[: 576 * 30], types), atol=1e-12)
    aac = graphs.aac(True, "switched", strict=False)
    np.testing.assert_allclose(
        aac.analysis.run(x, types % 4, shapes)[0], standard_aac(x, types % 4, shapes), atol=1e-10
    )
    assert not aac.exact and "illegal order" in aac.note and "illegal order" in layer3.note
    assert np.isfinite(graphs.layer3(switched=True, strict=False).synthesis.run(lines[:3], [0, 2, 0])).all()


@pytest.mark.parametrize(("kind", "length", "start"), [(LONG, 2048, 0), (SHORT, 256, 448)])
def test_standard_scaling_gives_the_transforms_of_the_aac_standard(kind, length, start):
    """The encoder's sum has the factor 2, and the decoder's has 2/N."""
    bank, x = graphs.aac(switched=True, strict=False, scaling="standard"), noise(2048)
    basis, count = windows.cosine(length) * cosines(length // 2), length // 2
    lines = bank.analysis.run(np.r_[0, x], [kind] * 3)[0][2, :count]
    np.testing.assert_allclose(lines, 2 * basis @ x[start : start + length], atol=1e-9)
    frames = np.zeros((2, 1024))
    frames[0, :count] = lines
    y = bank.synthesis.run(frames, [kind] * 2)[start : start + length]
    np.testing.assert_allclose(y, 2 / length * lines @ basis, atol=1e-10)


def test_bad_switching_parameters_are_refused():
    for build, message in [
        (lambda: graphs.aac(shape="hann"), "'sine', 'kbd' or 'switched'"),
        (lambda: graphs.aac(shape="switched"), "switched=True"),
        (lambda: graphs.aac(scaling="iso"), "'orthonormal' or 'standard'"),
        (lambda: graphs.layer3(mixed=True), "switched=True"),
        (lambda: graphs.transient_detector("opus"), "layer3"),
        (lambda: graphs.transient_detector(floor=0), "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()


@pytest.mark.parametrize(("codec", "hop", "bound"), [("aac", 1024, -280), ("layer3", 576, -80)])
def test_the_detector_gives_a_legal_order_for_any_attacks(codec, hop, bound):
    x = 1e-3 * noise(hop * 80)
    x[np.random.default_rng(5).choice(hop * 76, 22)] = 1
    detector, bank = graphs.transient_detector(codec), getattr(graphs, codec)(switched=True)
    assert set(detector.run(x)[1]) == set(BlockType)
    y, delay = (detector >> bank.round_trip).run(x), bank.delay + hop
    assert db(y[delay:] - x[:-delay], x) < bound
    assert not detector.run(noise(hop * 40))[1][5:].any()
    assert not detector.run(np.zeros(hop * 4))[1].any()


@pytest.mark.parametrize(
    ("codec", "hop", "step", "spread"), [("aac", 1024, 0.2, 256), ("layer3", 576, 0.02, 600)]
)
def test_switching_keeps_noise_from_spreading_ahead_of_an_attack(codec, hop, step, spread):
    factory, rounding = getattr(graphs, codec), Quantizer(1, step, overflow="none")
    plain = factory()
    switched = (graphs.transient_detector(codec) >> factory(switched=True).through(rounding)).compile()
    late, early = plain.through(rounding).compile(), np.zeros(2)
    for onset in range(4 * hop, 5 * hop, 67):
        x = noise(10 * hop) * (np.arange(10 * hop) >= onset)
        for k, (stream, delay) in enumerate([(switched, plain.delay + hop), (late, plain.delay)]):
            stream.reset()
            early[k] += np.sum(stream.process(x)[: delay + onset - spread] ** 2)
    assert early[0] < 1e-3 * early[1]


@pytest.mark.parametrize(("codec", "hop", "bound"), [("aac", 1024, -280), ("layer3", 576, -82)])
@pytest.mark.parametrize("name", ["speech", "trumpet"])
def test_switched_banks_on_recordings(shared, name, codec, hop, bound):
    x = recording(shared, name)
    detector, bank = graphs.transient_detector(codec), getattr(graphs, codec)(switched=True)
    assert 0 < np.mean(detector.run(x)[1] == SHORT) < 0.5
    stream = (detector >> bank.round_trip).compile(channels=2 if x.ndim == 2 else None)
    y = np.concatenate([stream.process(x), stream.flush()])
    assert db(y[bank.delay + hop :][: len(x)] - x, x) < bound
