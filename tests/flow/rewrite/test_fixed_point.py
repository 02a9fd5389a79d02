"""`fixed_point` reaches its ratio on signals that it has not seen, or refuses with the cause."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import blocks as b
import graphs
from blocks import FIR, IIR, SOS, Decimator, Delay, Gain, Mixer, Quantizer
from flow import Graph, GraphError, goals, rewrite, word_formats
from support.exported import STRICT, call, tool
from support.scale import slow

BUTTER = signal.butter(8, 0.05, output="sos")
REMEZ = signal.remez(35, [0, 0.2, 0.25, 0.5], [1, 0])


def noise(count=1 << 14, size=1.0):
    return np.floor(np.random.default_rng(7).uniform(-size, size, count) * 2**15) / 2**15


def ratio(exact, found):
    return 20 * np.log10(np.linalg.norm(exact) / np.linalg.norm(found - exact))


def wired(function):
    graph = Graph()
    graph.output("y", function(graph.input("x")))
    return graph


def looped(function):
    graph = Graph()
    back = graph.feedback()
    back.close(y := function(graph.input("x"), back >> Delay(1)))
    graph.output("y", y)
    return graph


def blocks_of(graph, kind):
    return [block for _, block in graph.to_networkx().nodes(data="block") if isinstance(block, kind)]


def band_limits(error):
    db = 20 * np.log10(error)
    return goals.passband("y", 0, 0.2, db=db), goals.stopband("y", 0.25, 0.5, db=db)


def peak_error(taps):
    f, response = signal.freqz(taps, worN=8000, fs=1)
    return max(abs(abs(response[f <= 0.2]) - 1).max(), abs(response[f >= 0.25]).max())


@pytest.mark.parametrize("snr", [30, 65, 100])
def test_a_filter_reaches_the_ratio_and_no_input_overflows_it(snr):
    fixed, x = rewrite.fixed_point(FIR(REMEZ), snr=snr), noise()
    assert snr < ratio(signal.lfilter(REMEZ, 1, x), fixed.run(x)) < snr + 6
    (rounded,) = blocks_of(fixed, FIR)
    assert (rounded.taps == rounded.taps[::-1]).all()
    hardest = np.sign(rounded.taps[::-1]) * (1 - 2**-15)
    assert not word_formats(fixed, np.r_[hardest, -hardest])["y"].overflows


def test_sections_whose_gain_would_round_to_zero_come_through():
    sections, x = signal.butter(6, 1000, fs=48000, output="sos"), noise()
    assert 70 < ratio(signal.sosfilt(sections, x), rewrite.fixed_point(SOS(sections), snr=70).run(x)) < 76


@slow
def test_sixteen_bits_beat_scaling_by_hand():
    fixed = rewrite.fixed_point(SOS(BUTTER), bits=16)
    table = word_formats(fixed)
    assert (
        max(row.bits for row in table.values()) == max(bits for bits, _ in table.coefficients.values()) == 16
    )
    for frequency in 0.002, 0.0101, 0.0243:
        x = np.round(2**14 * np.sin(2 * np.pi * frequency * np.arange(20_000))) / 2**15
        assert ratio(signal.sosfilt(BUTTER, x), fixed.run(x)) > 60


@slow
def test_a_narrow_filter_is_tried_for_as_long_as_it_rings():
    sections, x = signal.butter(2, [0.01, 0.0102], "band", output="sos"), noise(1 << 20)
    assert 50 < ratio(signal.sosfilt(sections, x), rewrite.fixed_point(SOS(sections), snr=50).run(x)) < 56


def test_coefficients_give_way_where_sums_of_long_words_would_not_export(tmp_path):
    matrix, x = np.random.default_rng(0).normal(size=(4, 4)), noise(400)
    fixed = rewrite.fixed_point(b.Framer(4) >> b.Window([0.3, 0.7, 0.6, 0.1]) >> b.Matrix(matrix), bits=32)
    fixed.export_c(tmp_path / "g.c", np.int32)
    assert ratio(np.r_[0, 0, 0, x[:-3]].reshape(-1, 4) * [0.3, 0.7, 0.6, 0.1] @ matrix.T, fixed.run(x)) > 130


def test_shifts_stay_exact_and_a_faint_branch_does_not_widen_the_sum(tmp_path):
    graph = wired(lambda x: (x >> FIR([0.5, -0.25], name="h")) + (x >> FIR([3e-17, 1e-16])))
    fixed = rewrite.fixed_point(graph, bits=12)
    assert FIR([0.5, -0.25], name="h") in blocks_of(fixed, FIR)
    fixed.export_c(tmp_path / "g.c", np.int16)


def test_a_filter_drawn_gain_by_gain_has_one_word_for_its_taps():
    fixed = rewrite.fixed_point(rewrite.expand(FIR(signal.firwin(11, 0.4))), snr=40)
    taps = fixed.run(np.r_[0.5, np.zeros(10)])
    assert (taps == taps[::-1]).all() and taps[0] == 0  # which was rounding residue


def boxcars(x, stages, factor):
    for _ in range(stages):
        x = np.convolve(x, np.ones(factor))[: len(x)]
    return x


@slow
@pytest.mark.parametrize("drawn", [True, False])
def test_a_cic_wraps_and_is_pruned(drawn):
    by_hand = b.Chain([*[IIR([1], [1, -1])] * 3, Decimator(10), *[FIR([1, -1])] * 3])
    cic = by_hand if drawn else Gain(2**15) >> graphs.cic(3, 10, bits=16) >> Gain(2**-15)
    fixed, x = rewrite.fixed_point(cic >> Gain(1e-3), snr=50), noise(1 << 17)
    assert 50 < ratio(boxcars(x, 3, 10)[::10] / 1000, fixed.run(x)) < 56
    lengths = [row.bits for row in word_formats(fixed).values() if row.overflow == "wrap"]
    assert len(lengths) == 6 and lengths == sorted(lengths, reverse=True) and lengths[-1] < 16
    assert fixed.run(-np.ones(200))[-1] == pytest.approx(-1, abs=0.01)


@slow
def test_an_interpolating_cic_rounds_nothing_that_it_would_never_forget():
    cic = b.Chain([Gain(0.3), *[FIR([1, -1])] * 2, b.Interpolator(4), *[IIR([1], [1, -1])] * 2])
    x = noise(1 << 17)
    exact = boxcars(signal.upfirdn([0.3, 0, 0, 0], x, 4), 2, 4)
    assert 50 < ratio(exact, rewrite.fixed_point(cic, snr=50).run(x)) < 56


def test_a_wrapping_quantizer_that_changes_the_signal_is_kept():
    phase = Quantizer(8) >> looped(lambda x, y: (x + y) >> Quantizer(8, overflow="wrap"))
    x = noise(2000)
    assert (rewrite.fixed_point(phase, bits=16).run(x) == phase.run(x)).all()


FUNCTIONS = {
    "tanh": lambda x: np.tanh(3 * x),
    "exp and sin": lambda x: np.exp(2 * x) * np.sin(9 * x),
    "quotient": lambda x: x / (0.1 + x * x),
    "log": lambda x: np.log10(x * x + 0.01),
    "magnitude": lambda x: abs(x + 0.3j),
    "angle": lambda x: np.arctan2(x + 1.5, 3 * x),
    "clip": lambda x: np.clip(3.3 * x, -1, 0.7) + 0.1,
}


@pytest.mark.parametrize(
    "name", [key if key == "clip" else pytest.param(key, marks=slow) for key in FUNCTIONS]
)
def test_formulas_go_to_integers(name, tmp_path):
    fixed, x = rewrite.fixed_point(wired(FUNCTIONS[name]), snr=55), noise()
    assert 55 < ratio(FUNCTIONS[name](x), fixed.run(x)) < 61
    fixed.export_c(tmp_path / "g.c", np.int32)


@slow
def test_a_nonlinear_loop_goes_to_integers():
    x, exact = noise(), [0.0]
    for sample in x:
        exact.append(max(abs(sample), 0.9 * exact[-1]))
    fixed = rewrite.fixed_point(looped(lambda x, y: np.maximum(abs(x), 0.9 * y)), snr=60)
    assert 60 < ratio(np.array(exact[1:]), fixed.run(x)) < 66


def test_a_signal_sets_the_scale_and_each_output_gets_the_ratio():
    graph = Graph()
    x = graph.input("x")
    graph.output("loud", x >> FIR([300.0, 70.1]))
    graph.output("soft", x >> FIR([[3e-4, 1e-4j], [2e-4, -1e-4]]))
    fixed = rewrite.fixed_point(graph, snr=50, signal=np.random.default_rng(0).uniform(-0.05, 0.05, 3000))
    for exact, found in zip(graph.run(x := noise(size=0.05)), fixed.run(x), strict=True):
        assert 50 < ratio(exact, found) < 56
    assert word_formats(fixed, 20 * x)["loud"].overflows


def test_formats_are_kept_and_blamed():
    chain = FIR([0.3, 0.4], name="h") >> Gain(0.7)
    fixed = rewrite.fixed_point(chain, snr=30, formats={"h": (8, 1), "y": (10, 2), "x": (12, 1)})
    assert {name: row[:2] for name, row in word_formats(fixed).items()} == {
        "x": (12, 1),
        "h": (8, 1),
        "y": (10, 2),
    }
    with pytest.raises(
        GraphError, match=r"best is 42\.\d dB at 'y', limited by the 8-bit word on 'h'"
    ) as caught:
        rewrite.fixed_point(chain, snr=60, formats={"h": (8, 1)})
    assert caught.value.blocks == ("h",)
    with pytest.raises(GraphError, match=r"'h', which reaches 0.69.* and overflows ±0.25"):
        rewrite.fixed_point(chain, snr=60, formats={"h": (16, 0.25)})


@pytest.mark.parametrize(
    ("graph", "options", "reason"),
    [
        (FIR(REMEZ, name="h"), {"snr": 80, "bits": 8}, "cannot reach 80 dB in 8 bits: the best is"),
        (IIR([1], [1, -1], name="sum"), {"snr": 40}, "'sum' has no bound"),
        (b.VariableDelay(5000, name="d"), {"bits": 16}, "'d' cannot go to fixed point: .* swing"),
        (b.Resampler([0, 0, 1], 10**7 + 1, 10**7, phases=2), {"bits": 16}, "a ratio with smaller terms"),
        (Gain(0), {"snr": 40}, "silent"),
        (Gain(0.3), {}, "snr= .* or bits="),
        (Gain(0.3), {"snr": -3}, "above 0"),
        (Gain(0.3), {"bits": 8, "signal": [np.nan]}, "finite"),
        (Gain(0.3), {"bits": 8, "formats": {"y": (8, 3.3)}}, "power of two"),
        (Gain(0.3), {"bits": 8, "formats": {"z": (8, 1)}}, "no output or wire called 'z'"),
        (FIR(REMEZ), {"bits": 16, "subject_to": band_limits(0.01)}, "before any rounding"),
    ],
)
def test_refusals_give_the_cause(graph, options, reason):
    with pytest.raises(ValueError, match=reason):
        rewrite.fixed_point(graph, **options)


def test_a_mean_of_lanes_that_is_no_shift_is_rounded():
    meter = wired(lambda x: np.mean(x >> b.Framer(5), axis=-1))
    fixed, x = rewrite.fixed_point(meter, snr=60), noise()
    assert 60 < ratio(meter.run(x), fixed.run(x)) < 66


def test_an_interpolating_resampler_becomes_a_table_of_its_phases():
    resampler = Graph.of(b.Resampler(np.r_[0, 0, np.hanning(33)], 21, 20, phases=8))
    fixed, x = rewrite.fixed_point(resampler, snr=70), noise()
    assert 70 < ratio(resampler.run(x), fixed.run(x)) < 76


@slow
@pytest.mark.parametrize(("order", "shortest", "lanes"), [(0, 0, ()), (1, 3, (2,)), (2, 1, ()), (3, 0, ())])
def test_a_variable_delay_reaches_its_ratio_over_and_beyond_its_range(order, shortest, lanes):
    delay, random = Graph(), np.random.default_rng(3)
    inputs = [delay.input("x", width=lanes[0] if lanes else None), delay.input("d")]
    delay.output("y", inputs >> b.VariableDelay(13, order, shortest=shortest))
    seen, unseen = (
        (
            random.integers(-(2**14), 2**14, (8000, *lanes)) / 2**15,
            random.integers(-(2**11), 30_000, 8000) / 2**11,
        )
        for _ in range(2)
    )
    fixed = rewrite.fixed_point(delay, snr=60, signal=seen)
    assert 60 < ratio(delay.run(*unseen), fixed.run(*unseen)) < 66


@slow
def test_a_discriminator_is_not_held_to_the_angle_of_minus_zero():
    receiver = wired(lambda z: np.angle(z * np.conj(z >> Delay(1))))
    z = np.round(20_000 * np.exp(1j * (np.cumsum(noise()) - 2))) / 2**15
    assert abs(receiver.run(z)[0]) == np.pi
    fixed = rewrite.fixed_point(receiver, snr=60, signal=z)
    assert abs(fixed.run(z)[0]) < 0.01 and 60 < ratio(receiver.run(z)[1:], fixed.run(z)[1:]) < 66
    assert not any(row.overflows for row in word_formats(fixed, z).values())


def test_goals_are_met_by_neighbors_where_the_nearest_words_miss():
    assert peak_error(np.round(REMEZ * 128) / 128) == pytest.approx(0.0327, abs=1e-4)
    fixed = rewrite.fixed_point(FIR(REMEZ), bits=7, subject_to=band_limits(0.0309))
    (taps,) = (block.taps for block in blocks_of(fixed, FIR))
    assert peak_error(taps) < 0.0309 and (taps == taps[::-1]).all() and not (taps * 128 % 1).any()


@slow
def test_the_search_finds_the_optimum_and_says_when_that_is_not_enough():
    with pytest.warns(UserWarning, match=r"comes to -30.45 dB"):
        rounded = rewrite.round_coefficients(FIR(REMEZ), 8, subject_to=band_limits(0.029))
    assert peak_error(rounded.run(np.eye(35)[0])) == pytest.approx(0.0300, abs=5e-5)
    with pytest.raises(GraphError, match=r"the best is -30.45 dB with 7-bit coefficients in 'h'"):
        rewrite.fixed_point(FIR(REMEZ, name="h"), bits=7, subject_to=band_limits(0.029))


@slow
def test_goals_lengthen_the_taps_after_a_mixer_at_any_frequency():
    taps, tuning = signal.firwin(41, 0.3, window=("kaiser", 9)), 0.1234567
    quiet = goals.stopband("h", tuning + 0.25, tuning + 0.37, db=-85)
    fixed = rewrite.fixed_point(Mixer(-tuning) >> FIR(taps, name="h"), snr=40, subject_to=quiet)
    (rounded,) = (block.taps for block in blocks_of(fixed, FIR) if block.name == "h")
    assert abs(signal.freqz(rounded, worN=np.linspace(0.25, 0.37, 999), fs=1)[1]).max() < 10 ** (-85 / 20)
    x = noise()
    exact = signal.lfilter(taps, 1, x * np.exp(-2j * np.pi * tuning * np.arange(len(x))))
    assert 40 < ratio(exact, fixed.run(x)) < 46


def test_the_table_has_the_shares_of_the_noise_model_and_counts_overflows():
    graph = (
        Quantizer(10) >> Gain(2.7, name="g") >> Quantizer(10, 2, name="q") >> FIR([0.3, 0.3]) >> Quantizer(12)
    )
    x = np.random.default_rng(0).uniform(-0.9, 0.9, 20_000)
    table = word_formats(graph, x)
    powers = np.array([4.0**-9 * 2.7**2 * 0.18, 4.0**-8 * 0.18, 4.0**-11])
    assert list(table) == ["x", "q", "y"]
    assert [row.share for row in table.values()] == pytest.approx(powers / powers.sum(), rel=0.1)
    counts = np.rint(np.rint(x * 512) / 512 * 2.7 * 256)
    assert table["q"].overflows == np.count_nonzero((counts < -512) | (counts > 511)) > 0
    assert table["q"].peak == pytest.approx(0.9 * 2.7, rel=0.01) and table.coefficients["g"] is None
    assert word_formats(graph)["q"].peak is None and "overflows" not in repr(word_formats(graph))
    with pytest.raises(GraphError, match="has no Quantizer"):
        word_formats(Gain(2))


@slow
def test_the_export_page_ends_in_a_passing_self_test_under_qemu(tmp_path, monkeypatch):
    compiler, emulator = tool("arm-none-eabi-gcc"), tool("qemu-arm")
    page = (Path(__file__).parents[3] / "docs" / "export.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names := {})
    assert names["best"].met
    call(compiler, *STRICT, "-Os", "--specs=rdimon.specs", "ddc.c", "ddc_test.c", "-o", "check.elf")
    assert "passed" in call(emulator, "check.elf")
