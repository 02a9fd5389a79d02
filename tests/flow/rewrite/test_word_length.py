import numpy as np
import pytest
from scipy import signal

import blocks as b
import flow
import graphs
from flow import Graph, GraphError
from flow.rewrite import expand, limit_cycles, quantize, round_coefficients
from support.rewrite_cases import assert_same, blocks_of, random_graph
from support.scale import slow

THIRD_OCTAVES = 0.5 * 2.0 ** (-(np.arange(16) + 0.5) / 3)


def words(rng, count, bits, peak=1.0):
    return np.round(rng.uniform(-peak, peak, count) * 2 ** (bits - 1)) / 2 ** (bits - 1)


@pytest.mark.filterwarnings("ignore:.*words")
@slow
def test_random_graphs_survive_opening_and_very_long_words():
    for seed in range(30):
        graph = random_graph(seed, size=8, recursive=seed % 10 == 0)
        assert_same(graph, expand(graph))
        assert not blocks_of(
            expand(graph), b.FIR | b.IIR | b.SOS | b.Matrix | b.PolynomialMatrix | b.Resonator
        )
        products = ["each", "sum"][seed % 2]
        fine = quantize(round_coefficients(graph, 45), 53, 1024, overflow="none", products=products)
        assert_same(graph, fine, tol=1e-8)


@pytest.mark.parametrize("block", [b.Resonator([0.1, 0.3], 0.2j), b.LosslessResonator(0.2, [0.1, 0.3])])
def test_resonators_open_into_the_same_filter(block):
    assert_same(Graph.of(block), expand(block))
    assert_same(Graph.of(block), round_coefficients(block, 53))


@pytest.mark.parametrize("products", ["each", "sum"])
@pytest.mark.parametrize(
    ("rounding", "overflow"), [("floor", "wrap"), ("nearest", "saturate"), ("zero", "none")]
)
def test_a_section_matches_integer_arithmetic_bit_for_bit(products, rounding, overflow):
    b0, b1, b2, a1, a2 = taps = [77, 150, -45, 201, -110]  # in steps of 1/128
    x = np.random.default_rng(0).integers(-128, 128, 400).tolist()
    shift = {"floor": lambda v: v >> 7, "nearest": lambda v: round(v / 128), "zero": lambda v: int(v / 128)}[
        rounding
    ]
    limit = {
        "wrap": lambda v: (v + 128) % 256 - 128,
        "saturate": lambda v: min(max(v, -128), 127),
        "none": int,
    }
    padded, y = [0, 0, *x], [0, 0]
    for n in range(len(x)):
        terms = [g * v for g, v in zip(taps, [*padded[n : n + 3][::-1], y[-1], y[-2]], strict=True)]
        y.append(limit[overflow](sum(map(shift, terms)) if products == "each" else shift(sum(terms))))
    section = b.SOS([b0, b1, b2, 128, -a1, -a2])
    result = quantize(section, 8, rounding=rounding, overflow=overflow, products=products)
    assert (result.run(np.array(x) / 128) * 128).tolist() == y[2:]


def test_a_complex_product_is_four_rounded_real_ones():
    rng, gain = np.random.default_rng(0), 0.37 - 0.58j
    x = words(rng, 50, 8, 0.5) + 1j * words(rng, 50, 8, 0.5)
    rr, ii, ri, ir = (
        np.round(128 * p)
        for p in (gain.real * x.real, gain.imag * x.imag, gain.real * x.imag, gain.imag * x.real)
    )
    np.testing.assert_array_equal(128 * quantize(b.Gain(gain), 8).run(x), rr - ii + 1j * (ri + ir))


def test_only_the_named_wires_are_quantized():
    result = quantize(b.FIR([0.3, 0.3], name="h") >> b.Gain(0.1), 4, wires=["h"])
    assert len(blocks_of(result)) == 3
    np.testing.assert_allclose(result.run([0.5, 0.55]), [0.0125, 0.0375])


def test_table_indices_are_not_quantized():
    graph = Graph()
    graph.output("y", graph.input("x") * (graph.input("index") >> b.Delay(0) >> b.Lookup([0.1, 0.2, 0.5])))
    assert quantize(graph, 8).run([0.5], [2]).tolist() == [0.25]


@pytest.mark.parametrize("products", ["each", "sum"])
def test_simulated_noise_is_the_predicted_noise(products):
    section = Graph.of(b.SOS(signal.cheby1(4, 1, 0.3, output="sos")))
    x = words(np.random.default_rng(0), 1 << 16, 14, 0.5)
    error = quantize(section, 14, overflow="none", products=products).run(x) - section.run(x)
    sos, impulse, power = blocks_of(section)[0].sos, signal.unit_impulse(4096), 0
    for k, row in enumerate(sos):
        response = signal.sosfilt([[1, 0, 0, *row[3:]], *sos[k + 1 :]], impulse)
        power += (
            (np.count_nonzero(row % 1) if products == "each" else 1) * np.sum(response**2) * 2.0**-26 / 12
        )
    assert 10 * np.log10(np.mean(error**2) / power) == pytest.approx(0, abs=0.3)


def test_coefficients_are_rounded_but_never_clipped():
    result = round_coefficients(
        b.Gain([2, 0.3 - 0.7j, 0.01], name="g") >> b.SOS([0.6, 0, 0, 2, -3.3, 1.7]), 4
    )
    assert blocks_of(result) == [
        b.Gain([2, 0.25 - 0.75j, 0], name="g"),
        b.SOS([0.25, 0, 0, 1, -1.625, 0.875]),
    ]
    assert result.steps[0] == "rounded 'g' by up to 0.071; 1 became zero"


def test_only_the_named_blocks_are_rounded():
    result = round_coefficients(b.Gain(-0.3, name="g") >> b.Gain(0.3), 3, rounding="floor", blocks=["g"])
    assert blocks_of(result) == [b.Gain(-0.5, name="g"), b.Gain(0.3)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: quantize(b.Gain(0.3), 0), "bits"),
        (lambda: quantize(b.Gain(0.3), [8, 9]), "single numbers"),
        (lambda: quantize(b.Gain(0.3), 8, products="all"), "'each' or 'sum'"),
        (lambda: quantize(b.Gain(0.3), 8, wires=["e"]), "called 'e'"),
        (lambda: round_coefficients(b.Gain(0.3), 8, rounding="up"), "rounding"),
        (lambda: round_coefficients(b.Gain(0.3), 8, blocks=["g"]), "no block called 'g'"),
        (lambda: limit_cycles(b.Gain(0.3)), "no Quantizer"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("pole", "period"), [(0.9, 1), (-0.9, 2)])
def test_the_dead_band_of_one_pole(pole, period):
    # Rounding holds any |y| ≤ 0.5 / (1 − |pole|) steps.
    graph = quantize(b.IIR([1], [1, -pole * 1.001]), 8, rounding="away")
    report = limit_cycles(graph)
    assert (report.found, report.lsbs, report.period) == (True, 5, period)
    assert abs(graph.run(np.r_[report.trigger, np.zeros(999)])[-1]) == report.amplitude
    assert not limit_cycles(quantize(b.IIR([1], [1, -pole]), 8, rounding="zero"))


def test_wrapping_overflow_oscillates_at_full_scale_and_saturation_does_not():
    section = b.IIR([1], [1, -1.6, 0.8])
    assert limit_cycles(quantize(section, 12, overflow="wrap")).amplitude > 0.5
    assert limit_cycles(quantize(section, 12, overflow="saturate")).amplitude < 0.01


def test_a_slow_decay_is_not_taken_for_a_cycle():
    report = limit_cycles(quantize(b.IIR([1], [1, -0.9995]), 40, 64, rounding="zero"), trials=1, samples=4096)
    assert (report.found, report.undecided) == (False, 1)
    assert "still decaying" in str(report)


def test_a_long_delay_does_not_hide_a_cycle():
    graph = quantize(b.IIR([1], [1, -0.9]) >> b.Delay(5000), 8)
    assert limit_cycles(graph, trials=2)


def test_an_unstable_graph_is_reported():
    with pytest.raises(GraphError, match="unstable"):
        limit_cycles(quantize(b.IIR([1], [1, -1.1]), 8, overflow="none"))


class TestThirdOctaveResonatorBank:
    """The allpass bank of G. Zhang, Non-Uniform-Band Digital Filter Banks (1992)."""

    @pytest.fixture
    def bank(self):
        return graphs.fifb(THIRD_OCTAVES, rule="allpass").analysis

    def test_rounding_moves_the_poles(self, bank):
        exact = flow.poles(bank)
        exact = exact[np.abs(exact) > 0.5]  # all but the one at 0

        def shift(graph, bits):
            moved = flow.poles(round_coefficients(graph, bits))
            nearest = moved[np.abs(moved - exact[:, None]).argmin(axis=1)]
            return np.abs(np.abs(nearest) - np.abs(exact)).max()

        assert shift(bank, 12) == pytest.approx(3.0e-3, abs=5e-5)
        assert shift(expand(bank), 12) == pytest.approx(5.2e-3, abs=5e-5)
        assert shift(bank, 16) == pytest.approx(3e-4, abs=5e-5)

    def test_eight_bits_cut_off_two_resonators_and_leave_one_outside_the_circle(self, bank):
        gains = [block.gain for block in blocks_of(round_coefficients(bank, 8), b.Gain)]
        gain, pole = sorted(filter(np.iscomplexobj, gains), key=np.linalg.norm)
        assert np.flatnonzero(gain == 0).tolist() == [14, 15]
        gain, pole = np.r_[gain, gain.conj()], np.r_[pole, pole.conj()]
        radii = np.abs(np.linalg.eigvals(np.diag(pole) - (gain * pole)[:, None]))
        assert radii.max() == pytest.approx(abs(pole[15]))
        assert radii.max() > 1

    def test_round_off_noise(self, bank):
        x = words(np.random.default_rng(0), 1 << 18, 16)
        error = quantize(bank, 16, overflow="none").run(x) - bank.run(x)
        decibels = 10 * np.log10(np.mean(np.abs(error[4096:]) ** 2, axis=0))
        np.testing.assert_allclose(decibels[[0, 7, 15]], [-81.39, -78.59, -73.76], atol=0.5)

    def test_rounding_leaves_limit_cycles_and_truncation_does_not(self, bank):
        nearest, truncated = (
            quantize(bank, 16, rounding=mode, overflow="none") for mode in ("nearest", "zero")
        )
        assert 10 < limit_cycles(nearest, trials=3).lsbs < 250
        report = limit_cycles(truncated, trials=3)
        assert (report.found, report.undecided) == (False, 0)


def test_limit_cycles_hold_an_index_input_still():
    graph = Graph()
    back = graph.feedback()
    pole = graph.input("which") >> b.Lookup([-0.875, 0.25])
    back.close(y := (graph.input("x") + pole * (back >> b.Delay(1))) >> b.Quantizer(8))
    graph.output("y", y)
    found = limit_cycles(graph, trials=4)
    # Rounding keeps up an oscillation of up to 0.5 / (1 − 0.875) steps.
    assert (found.lsbs, found.period) == (4, 2) and not found.trigger[0].any()


def test_a_limit_cycle_is_found_behind_a_resampler_whose_period_could_not_be_fed():
    resampler = b.Resampler([0, 0, 1, 0], 10**11 + 3, 10**11 + 57, phases=1)
    report = limit_cycles(resampler >> quantize(b.IIR([1], [1, 0.91]), 8), trials=4)
    assert (report.lsbs, report.period) == (5, 2)
