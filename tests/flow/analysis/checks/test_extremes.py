"""Extremes round the circle are found between the points of a grid, against formulas and brute force."""

import numpy as np
import pytest
from scipy import optimize, signal

import flow
from blocks import FIR, IIR, Decimator, Delay, Gain, Real
from flow import Graph
from support import hard_graphs as hard

HAAR = np.array([[1, 1], [1, -1]]) / 2**0.5


def notch(angle, radius=1.0):
    return np.array([1, -2 * radius * np.cos(angle), radius**2])


def greatest(curve, f):
    """The largest value of `curve`: the highest points of a dense grid, each polished by SciPy."""
    values = curve(f)
    peaks = signal.argrelmax(values)[0]
    found = [values.max()]
    for k in peaks[np.argsort(-values[peaks])[:12]]:
        width = f[k + 1] - f[k - 1]
        best = optimize.minimize_scalar(
            lambda u, k=k, width=width: -curve(np.array([f[k - 1] + u * width]))[0],
            bounds=(0, 1),
            options={"xatol": 1e-9},
        )
        found.append(-best.fun)
    return max(found)


def power(b, a):
    return lambda f: abs(signal.freqz(b, a, 2 * np.pi * f)[1]) ** 2


@pytest.mark.parametrize("seed", hard.seeds(1))
@pytest.mark.parametrize("pole", [0, 0.9, 0.999j])
def test_a_null_among_many_dips_gives_a_lower_bound_of_zero(seed, pole):
    random = np.random.default_rng([3, seed])
    taps = np.convolve(random.standard_normal(400), notch(random.uniform(0.3, 2.8)))
    assert flow.frame_bounds(FIR(taps) >> IIR([1], [1, -pole])).lower == 0


def test_a_null_is_found_in_multirate_and_real_only_banks():
    taps = np.convolve(np.random.default_rng(3).standard_normal(200), notch(1.234))
    front = FIR(taps) >> IIR([1], [1, -0.9995])
    assert flow.frame_bounds(front >> FIR(HAAR) >> Decimator(2)).lower == 0
    assert flow.frame_bounds(front >> Gain(1 + 2j) >> Real()).lower == 0


@pytest.mark.parametrize("seed", hard.seeds(2))
@pytest.mark.parametrize("radius", [0, 0.9995])
def test_bounds_of_random_filters_match_brute_force(seed, radius):
    random = np.random.default_rng([4, seed])
    b = random.standard_normal(150) + (1j * random.standard_normal(150) if seed % 2 else 0)
    a = notch(random.uniform(0.3, 2.8), radius)
    f, curve = np.linspace(-0.51, 0.51, 100_001), power(b, a)
    lower, upper = flow.frame_bounds(FIR(b) >> IIR([1], a) >> FIR(HAAR) >> Decimator(2))
    assert upper == pytest.approx(greatest(curve, f), rel=1e-9)
    assert lower == pytest.approx(1 / greatest(lambda f: 1 / curve(f), f), rel=1e-6, abs=1e-14 * upper)


@pytest.mark.parametrize("weak", [[1e-4], np.geomspace(1e-4, 1, 30)])
def test_a_null_is_not_hidden_by_channels_that_are_weak_everywhere(weak):
    matrix = np.zeros((3, len(weak) + 1, len(weak) + 1))
    matrix[0, 1:, 1:] = np.diag(weak)
    for angle in np.linspace(1.2, 1.3, 7):  # across one step of the grid
        matrix[:, 0, 0] = notch(angle)
        assert flow.frame_bounds(matrix).lower == 0


def test_a_peak_is_not_hidden_by_a_channel_that_is_strong_everywhere():
    matrix = np.zeros((2, 2, 2), complex)
    matrix[:, 0, 0] = 1, np.exp(2j * np.pi / 64)  # it peaks at 2, half way between two points of the grid
    matrix[0, 1, 1] = 1.9999
    assert flow.frame_bounds(matrix).upper == pytest.approx(4, rel=1e-13)


def test_a_null_is_found_on_the_skirt_of_a_far_narrower_pole():
    b, a = [1, -np.exp(1.00003j)], [1, -(1 - 1e-9) * np.exp(1j)]
    assert flow.frame_bounds(IIR(b, a)).lower == 0


def test_the_highest_of_many_equal_looking_peaks_is_found():
    taps = np.zeros(3002)
    taps[[0, 1, 3001]] = 1, 1e-4, -0.5
    lower, upper = flow.frame_bounds(FIR(taps))
    assert (lower, upper) == pytest.approx(((0.5 - 1e-4) ** 2, (1.5 + 1e-4) ** 2), rel=1e-9)


def test_resonances_of_a_loop_too_long_to_list_are_found():
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + (back >> Delay(800) >> FIR([-0.9, -0.0999]))
    back.close(y)
    graph.output("y", y)

    def curve(f):
        z = np.exp(-2j * np.pi * f)
        return abs(1 + z**800 * (0.9 + 0.0999 * z)) ** -2

    assert flow.frame_bounds(graph).upper == pytest.approx(greatest(curve, np.linspace(0, 0.01, 10**5)), 1e-7)


def test_too_many_resonances_are_refused_by_name():
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + (1 - 1e-9) * (back >> Delay(100_000, name="echo"))
    back.close(y)
    graph.output("y", y)
    with pytest.raises(flow.GraphError, match=r"cannot tell.*'echo'"):
        flow.frame_bounds(graph)


@pytest.mark.parametrize(
    ("predicate", "departure"), [(flow.is_allpass, 1e-6), (flow.is_power_complementary, 2e-6)]
)
def test_a_departure_between_the_points_of_the_grid_counts(predicate, departure):
    # With four points on a lobe, every point misses the crest by an eighth of a turn.
    taps = np.zeros(257, complex)
    taps[[0, 256]] = 1, 1e-6 * np.exp(2j * np.pi / 16)
    assert not predicate(FIR(taps), tol=0.98 * departure)
    assert predicate(FIR(taps), tol=1.02 * departure).error == pytest.approx(departure, rel=2e-3)


def test_small_errors_at_many_lags_are_not_paraunitary():
    taps = np.r_[1, np.full(1000, 1e-11)]  # the power at DC is 1 + 2e-8
    assert not flow.is_paraunitary(FIR(taps))
    assert flow.is_paraunitary(FIR(taps), tol=1e-7)


def test_channel_peaks_and_side_lobes_lie_between_the_points():
    taps = np.ones(255) * np.exp(2j * np.pi * 0.12347 * np.arange(255))
    shapes = flow.channel_shapes(FIR(taps))
    side = greatest(power(np.ones(255) / 255, 1), np.linspace(1 / 255, 2 / 255, 100))
    assert shapes.peak_db[0] == pytest.approx(20 * np.log10(255), abs=1e-4)
    assert shapes.sidelobe_db[0] == pytest.approx(-10 * np.log10(side), abs=5e-4)


def test_a_worst_case_gain_that_leaves_out_a_long_faint_tail_says_so():
    graph = Graph()
    x = graph.input("x")
    graph.output("y", x + 1e-14 * (x >> IIR([1], [1, -(1 - 1e-10)], name="slow")))
    with pytest.warns(UserWarning, match=r"may be a little low.*'slow'"):
        assert flow.worst_case_gain(graph, "y")["y"] == pytest.approx(1 + 1e-4, abs=2e-4)
