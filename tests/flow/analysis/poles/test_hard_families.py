"""Seeded families of ill-conditioned graphs, against mpmath, whole numbers and long simulation."""

import numpy as np
import pytest
from scipy import signal

import flow
from blocks import FIR, IIR, SOS, Decimator, Gain, Interpolator, LaneSum, Quantizer
from flow import Graph
from support import hard_graphs as hard
from support.scale import slow


def assert_verdict(graph, a):
    """The verdict, its radius and every pole agree with the denominator a."""
    verdict, poles = flow.stability(graph), flow.poles(graph)
    assert verdict.error < 1e-9
    assert hard.all_inside(a, verdict.radius + verdict.error)
    assert not hard.all_inside(a, verdict.radius - verdict.error)
    assert verdict.marginal or verdict.stable == hard.all_inside(a)
    assert abs(poles[0]) == pytest.approx(verdict.radius, abs=1e-10)
    poles = poles[poles != 0]
    assert len(poles) == len(np.trim_zeros(a, "b")) - 1
    assert max(hard.newton_step(a, pole) / abs(pole) for pole in poles[:12] * (1 + 1e-15)) < 1e-10
    assert poles.sum() == pytest.approx(-float(a[1] / a[0]), abs=1e-9)  # so none is given twice
    return verdict


def assert_response(graph, b, a, random):
    sharpest = abs(np.angle(flow.stability(graph).pole)) / (2 * np.pi)
    f = np.r_[0, sharpest * random.uniform(0.9, 1.1, 3), 10 ** random.uniform(-6, -0.31, 5)]
    gains, delays = hard.response(b, a, f)
    got = flow.frequency_response(graph, f)
    np.testing.assert_allclose(got, gains, rtol=1e-8, atol=1e-12 * max(abs(gains).max(), 1))
    got = flow.group_delay(graph, f)
    known = ~np.isnan(got)
    np.testing.assert_allclose(got[known], delays[known], rtol=1e-5, atol=1e-5)
    # NaN is allowed only where the numerator is zero to within its last bits.
    assert (abs(hard.response(b, [1], f[~known])[0]) < 1e-14 * float(abs(b).sum())).all()


@pytest.mark.parametrize("seed", hard.seeds(8))
def test_narrow_sections_alone_and_in_loops(seed):
    random = np.random.default_rng([1, seed])
    sos = hard.narrow_sections(random, 12)
    graph, (b, a) = SOS(sos), hard.multiplied_out(sos)
    if seed % 4:
        k, delay = random.choice([-1, 1]) * 10 ** random.uniform(-1.5, 0.3), random.choice([1, 1, 2, 7, 90])
        size = 2.0 ** random.choice([0, 0, 200, -200])  # the same loop, with huge or tiny signals inside
        graph = hard.loop(Gain(size) >> graph >> Gain(1 / size), k, delay)
        b, a = hard.closed(b, a, k, delay)
    if assert_verdict(graph, a):
        assert_response(graph, b, a, random)


@pytest.mark.parametrize("seed", hard.seeds(8))
def test_clustered_poles_of_one_polynomial(seed):
    random = np.random.default_rng([2, seed])
    b, a = signal.sos2tf(hard.narrow_sections(random))
    if seed % 4 == 0:
        b, a = [1.0], np.poly([1 - 2.0 ** -random.integers(2, 12)] * random.integers(2, 9))
    graph, b, a = IIR(b, a), hard.exactly(b), hard.exactly(a)
    if seed % 4 == 1:
        graph, (b, a) = hard.loop(graph, 0.1), hard.closed(b, a, 0.1)
    if assert_verdict(graph, a):
        assert_response(graph, b, a, random)


@pytest.mark.parametrize("seed", hard.seeds(3))
def test_noise_through_clustered_poles(seed):
    random = np.random.default_rng([12, seed])
    order = int(random.integers(4, 9))
    b, a = signal.butter(order, 10 ** (-random.uniform(6, 11.5) / order))
    # Σh² by the Åström-Jury-Agniel recursion, in fractions.
    top, bottom, energy = hard.exactly(b), hard.exactly(a), 0
    while len(bottom):
        energy += top[-1] ** 2 / bottom[0]
        top, bottom = ((p - p[-1] / bottom[0] * bottom[::-1])[:-1] for p in (top, bottom))
    noise = flow.roundoff_noise(Quantizer(16) >> IIR(b, a))
    assert noise == pytest.approx(2.0**-30 / 12 * float(energy), rel=1e-4, abs=0)


def test_a_response_that_starts_slowly_is_not_taken_to_grow():
    sos = signal.butter(20, 0.002, output="sos")
    h = signal.sosfilt(sos, np.r_[1.0, np.zeros(100_000)])
    assert flow.worst_case_gain(SOS(sos))["y"] == pytest.approx(abs(h).sum())
    assert flow.check_reconstruction(SOS(sos)).fault in ("amplitude", "phase")


@pytest.mark.parametrize("seed", hard.seeds(4))
def test_reverbs(seed):
    random = np.random.default_rng([3, seed])
    size = int(random.choice([2, 3, 4, 8]))
    delays = random.choice(np.arange(20, random.choice([60, 400])), size, replace=False)
    matrix, sign = hard.orthogonal(random, size), random.choice([-1, 1])
    if seed % 2:  # a loss in proportion to each delay puts every pole on one circle
        low = high = 1 + sign * 10 ** random.uniform(-8, -3)
        matrix = matrix * low**delays
    else:
        gain = 1 + sign * 10 ** random.uniform(-5, -1)
        matrix, (low, high) = gain * matrix, sorted(gain ** (1 / np.array([delays.min(), delays.max()])))
    graph = hard.reverb(delays, matrix)
    verdict = flow.stability(graph)
    assert verdict.stable == (sign < 0) and not verdict.marginal
    assert low - 2e-9 <= verdict.radius <= high + 2e-9
    assert np.linalg.svd(np.diag(verdict.pole**delays) - matrix)[1][-1] < 1e-8
    if verdict:
        f = np.r_[random.random(4), np.angle(verdict.pole) / (2 * np.pi) + 1e-6]
        want = [np.linalg.solve(np.diag(np.exp(2j * np.pi * x * delays)) - matrix, np.ones(size)) for x in f]
        np.testing.assert_allclose(flow.frequency_response(graph, f), want, atol=1e-7 * np.abs(want).max())


@pytest.mark.parametrize("seed", hard.seeds(2))
def test_the_outermost_pole_sets_the_growth_of_a_long_run(seed):
    random = np.random.default_rng([4, seed])
    if seed % 2:
        graph = hard.loop(SOS(hard.narrow_sections(random)), random.uniform(0.3, 2), random.integers(1, 900))
    else:
        matrix = random.uniform(0.9, 1.1) * hard.orthogonal(random, 4)
        graph = hard.reverb(random.integers(50, 400, 4), matrix, IIR([0.8], [1, -0.2]))
    rate = np.log(flow.stability(graph).radius)
    half = int(min(150 / abs(rate), 1 << 19))
    y = np.abs(graph.run(np.r_[1.0, np.zeros(2 * half)]))
    early, late = y[half // 2 : half].max(), y[half + half // 2 : 2 * half].max()
    assert np.log(late / early) == pytest.approx(rate * half, abs=3)  # beats and crowds move a peak a little


@pytest.mark.parametrize("seed", hard.seeds(7))
@slow
def test_cic_filters_however_drawn(seed):
    random = np.random.default_rng([5, seed])
    stages, factor = int(random.integers(3, 9)), int(random.choice([2, 5, 10, 16, 25, 64]))
    gain = random.choice([1.0, float(factor) ** -stages, 0.3])
    drawing = hard.CIC_DRAWINGS[seed % 7]
    graph, up = hard.cic(drawing, stages, factor, gain)
    taps = hard.boxcars(stages, factor)
    f = np.r_[0, 10 ** random.uniform(-14, -1, 6), random.uniform(0, 0.5)]
    want = gain / up * hard.response(taps, [1], f / up)[0]
    np.testing.assert_allclose(flow.frequency_response(graph, f), want, rtol=1e-8, atol=1e-12 * abs(want[0]))
    np.testing.assert_allclose(flow.group_delay(graph, f), stages * (factor - 1) / 2 / up, rtol=1e-6)
    assert flow.stability(graph).marginal
    assert flow.worst_case_gain(graph, "y")["y"] == pytest.approx(gain * factor**stages / up, rel=1e-8)
    h = flow.impulse_response(graph, 3000)
    down = 1 if drawing in ("one block", "averages", "interpolator") else factor
    want = gain * taps.astype(float)[::down]
    np.testing.assert_allclose(h, np.pad(want, (0, 3000 - len(want))), atol=1e-9 * want.max())


@pytest.mark.parametrize("seed", hard.seeds(3))
def test_group_delay_deep_in_stop_bands(seed):
    random = np.random.default_rng([6, seed])
    taps = signal.firwin(random.integers(20, 90), random.uniform(0.05, 0.4), window=("kaiser", 25))
    taps = np.convolve(taps, [1, random.uniform(-0.9, 0.9)])
    f = random.uniform(0.3, 0.5, 6)
    gains, want = hard.response(hard.exactly(taps), [1], f)
    got = flow.group_delay(FIR(taps), f)
    zero = np.isnan(got) & (abs(gains) < 2e-15 * abs(taps).sum())  # to within the taps' last bits
    np.testing.assert_allclose(got[~zero], want[~zero], rtol=1e-5)


@pytest.mark.parametrize("seed", hard.seeds(3))
def test_a_weak_pole_on_the_circle_is_not_taken_as_cancelled(seed):
    random = np.random.default_rng([7, seed])
    stages, factor, weak = (
        int(random.integers(1, 5)),
        int(random.choice([4, 5, 16])),
        2.0 ** -random.integers(20, 44),
    )
    combs = hard.chain([FIR([1, -1])] * (stages - 1) + [FIR([1 + weak, -1])])
    graph = hard.chain([IIR([1], [1, -1])] * stages) >> Decimator(factor) >> combs
    assert np.isinf(flow.frequency_response(graph, [0])[0])
    for analysis in flow.worst_case_gain, flow.impulse_response, flow.frame_bounds:
        with pytest.raises(flow.GraphError, match="marginally stable"):
            analysis(graph)


def test_the_zeros_of_a_cic_filter_are_not_taken_for_its_poles():
    cic = hard.cic("sections", 8, 1000)[0]
    assert flow.frequency_response(cic, [0.013, 0.497]).tolist() == [0, 0]


def test_a_cic_filter_is_equivalent_to_its_taps():
    cic, taps = hard.cic("wires", 6, 10, 0.3)[0], 0.3 * hard.boxcars(6, 10).astype(float)
    assert flow.check_equivalent(cic, FIR(taps) >> Decimator(10))
    taps[3] += 1e-8 * taps.max()
    assert not flow.check_equivalent(FIR(taps) >> Decimator(10), cic)


def test_a_cic_filter_on_another_input_does_not_spoil_the_worst_case():
    graph = Graph()
    cic = graph.input("a") >> hard.cic("sections", 3, 4)[0]
    graph.output("y", cic + (graph.input("b") >> IIR([1], [1, -0.5]) >> Decimator(4)))
    assert flow.worst_case_gain(graph)["y"] == pytest.approx(4**3 + 2)


def test_a_cic_filter_among_other_blocks():
    cic, taps = hard.cic("sections", 5, 12)[0], hard.boxcars(5, 12).astype(float)
    after = Interpolator(5) >> IIR([[1, 0.5], [1, -1]], [1, 0.9]) >> Gain(1j)
    graph, plain = Graph.of(cic >> after), Graph.of(FIR(taps) >> Decimator(12) >> after)
    gains = flow.worst_case_gain(graph)
    np.testing.assert_allclose(gains["y"], flow.worst_case_gain(plain)["y"], rtol=1e-10)
    assert gains["x"] == pytest.approx(1) and sum(np.isinf(gain).all() for gain in gains.values()) >= 5
    got, want = (flow.impulse_response(each, 400, phase=7) for each in (graph, plain))
    np.testing.assert_allclose(got, want, atol=1e-11 * abs(want).max())
    assert flow.impulse_response(cic, phase=3).tolist() == [0, *taps[9::12]]
    assert np.array_equal(flow.polyphase_matrix(cic).ravel()[: len(taps)], taps)


@pytest.mark.parametrize("seed", hard.seeds(2))
def test_long_echoes_do_not_slip_between_frequencies(seed):
    random = np.random.default_rng([8, seed])
    delay, gain = 1 << int(random.integers(17, 25)), 10 ** random.uniform(-8, -0.3)
    for predicate in flow.is_allpass, flow.is_power_complementary, flow.is_linear_phase:
        assert not predicate(hard.echo(delay, gain))


def test_properties_of_long_responses_are_proved_or_refused():
    assert flow.is_linear_phase(hard.echo(1 << 15, 1.0)).value == 1 << 14
    with pytest.raises(flow.GraphError, match="cannot tell"):
        flow.is_linear_phase(hard.echo(1 << 26, 1.0))
    with pytest.raises(flow.GraphError, match="cannot tell"):
        flow.frame_bounds(hard.echo(1 << 26, 0.5))
    taps = signal.firwin(3001, 0.1)
    shape = flow.channel_shapes(Interpolator(3) >> FIR(3 * taps) >> Decimator(4))
    assert shape.bandwidth[0] == pytest.approx(0.3, abs=1e-3) and abs(shape.peak_db[0]) < 0.03
    assert flow.is_linear_phase(FIR(taps) >> Decimator(7)).value == 1500
    taps[5] += 1e-8
    assert not flow.is_linear_phase(FIR(taps) >> Decimator(7))


def test_a_faint_resonance_is_not_missed():
    for radius in 1.0, 1 - 1e-7:
        graph = Graph()
        x = graph.input("x")
        graph.output("y", x + 1e-14 * (x >> IIR([1], [1, -1.3 * radius, radius**2])))
        assert not flow.is_allpass(graph)
    assert not flow.is_paraunitary(graph)
    assert flow.is_paraunitary(IIR([-radius, 1], [1, -radius]))


@pytest.mark.parametrize("seed", hard.seeds(3))
def test_frame_bounds_of_slow_poles(seed):
    random = np.random.default_rng([9, seed])
    pole, turn = 1 - 10 ** random.uniform(-8, -3), np.exp(2j * np.pi * random.random()) if seed % 3 else 1
    # A lossless split after the filter leaves the bounds those of its squared magnitude.
    bank = IIR([1], [1, -pole * turn]) >> FIR(np.array([[1, 1], [1, -1]]) / 2**0.5) >> Decimator(2)
    radius = float(abs(hard.mp.mpc(pole * turn)))
    assert flow.frame_bounds(bank) == pytest.approx(((1 + radius) ** -2, (1 - radius) ** -2), rel=1e-7)


def test_a_lower_frame_bound_far_below_the_upper():
    lower, upper = flow.frame_bounds([[1, 1e2], [1e2, 1e4 + 1]])
    assert lower * upper == pytest.approx(1, rel=1e-7)  # the determinant is 1
    assert flow.frame_bounds(FIR([1, 1 - 2.0**-30])).lower == pytest.approx(2.0**-60, rel=1e-6, abs=0)
    assert flow.frame_bounds(FIR([1, 0.3, 1])).lower == 0


@pytest.mark.parametrize("seed", hard.seeds(2))
def test_huge_and_tiny_gains_change_no_verdict(seed):
    random = np.random.default_rng([10, seed])
    size = 10 ** ((-1) ** seed * random.uniform(155, 280))
    for error in 0, 10 ** random.uniform(-8, -2):
        analysis = FIR(size * np.array([[1, 1], [1, -1 - error]])) >> Decimator(2)
        bank = analysis >> Interpolator(2) >> FIR([[1, 1], [-1, 1]]) >> LaneSum()
        report = flow.check_reconstruction(bank)
        assert (report.perfect, report.delay) == (not error, 1)
        assert report.gain / size == pytest.approx(2 + error / 2, rel=1e-12)
        assert not error or report.error_db == pytest.approx(20 * np.log10(3**0.5 * error / 4), abs=0.1)
        for predicate in flow.is_paraunitary, flow.is_power_complementary:
            assert predicate(analysis).holds == (not error)


@pytest.mark.parametrize("seed", hard.seeds(2))
def test_integer_lifting_is_verified_on_whole_numbers(seed):
    random = np.random.default_rng([11, seed])
    steps = [random.choice([-11, -5, -3, 1, 3, 7], 2) / 16 for _ in range(random.integers(2, 5))]
    graph = hard.lifting(steps, "floor")
    assert flow.check_reconstruction(graph, dtype=np.int16)
    report = flow.check_reconstruction(graph)
    assert report.fault == "nonlinear" and "whole numbers come back exactly" in report.notes[-1]
    wrong = hard.lifting(steps, "floor", [steps[0] + [0, 2.0**-14], *steps[1:]])
    assert flow.check_reconstruction(wrong, dtype=np.int16).fault == "nonlinear"
    assert "come back" not in str(flow.check_reconstruction(wrong))


def test_an_integer_type_sets_the_range_that_is_tried():
    word = Quantizer(12, 2.0**11)
    assert flow.check_reconstruction(word, dtype=np.uint8)
    assert flow.check_reconstruction(word, dtype=np.int16, amplitudes=[2047])
    assert not flow.check_reconstruction(word, dtype=np.int16, amplitudes=[2048])
    assert not flow.check_reconstruction(word, dtype=np.int16)
    assert "dtype=np.int8" in flow.check_reconstruction(word).notes[-1]


def test_a_report_says_how_its_two_aliasing_figures_differ():
    text = str(flow.check_reconstruction(Decimator(4) >> Interpolator(4)))
    assert "aliasing 0.0 dB in the worst term" in text and "-1.2 dB rms over all terms" in text
