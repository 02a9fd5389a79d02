"""The design functions, against Zhang's tables and the properties that define each design."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphs import design
from support.resonator_reference import (
    THIRD_OCTAVE,
    UNIFORM,
    circle,
    fifb_transfer,
    rfb_transfer,
    set_distance,
    table,
)

THIRDS = design.mirror(THIRD_OCTAVE)
GRID = (np.arange(999) + 0.37) / 999 - 0.5


def octaves(per_octave, count, structure=1):
    return design.mirror(design.octave_centers(per_octave, count, structure))


def polar(rows, modulus, angle):
    return np.array([row[modulus] * np.exp(1j * np.radians(row[angle])) for row in rows])


class TestInterpolation:
    def test_constant_q_gains(self):
        gains = design.fifb_gains(THIRDS, design.constant_q_poles(THIRDS, 0.85))
        assert_allclose(
            [gains[0], gains.sum()], [0.0774868594 - 0.0021647522j, 0.7456011267], atol=1e-10, rtol=0
        )

    def test_gains_and_poles_are_inverses(self):
        rng = np.random.default_rng(1)
        centers = (np.arange(12) + rng.uniform(0, 0.7, 12)) / 12 - 0.5
        poles = rng.uniform(0.3, 0.9, 12) * circle(centers + 0.02)
        assert set_distance(design.fifb_poles(centers, design.fifb_gains(centers, poles)), poles) < 1e-12

    def test_gains_survive_products_that_underflow(self):
        centers = octaves(30, 400)
        poles = design.constant_q_poles(centers, 0.97)
        assert np.prod(circle(centers[399]) - poles) == 0
        assert_allclose(
            design.fifb_gains(centers, poles).sum(), 1 - np.prod(poles / circle(centers)), atol=1e-11
        )

    def test_response_is_the_definition_and_finite_at_the_centers(self):
        gains, z = design.allpass_gains(THIRDS), circle(THIRDS)
        expected = fifb_transfer(z, gains, circle(GRID))
        assert_allclose(design.fifb_response(THIRDS, gains, GRID), expected, atol=1e-12)
        filtering = design.fifb_response(THIRDS * 8000, gains, GRID * 8000, "filtering", fs=8000)
        assert_allclose(filtering, expected * circle(GRID)[:, None] / z, atol=1e-12)
        assert_allclose(
            design.fifb_response(THIRDS, gains, GRID, "error"), 1 - expected.sum(axis=1), atol=1e-12
        )
        assert_allclose(design.fifb_response(THIRDS, gains, THIRDS), np.eye(32), atol=1e-14)


class TestFlat:
    @pytest.mark.parametrize("size", [2, 3, 4])
    @pytest.mark.parametrize("forgetting", [0.9, 0.95])
    def test_appendix_a(self, size, forgetting):
        rows = [row for row in table("appendix_A") if (row["N"], row["lambda"]) == (size, forgetting)]
        poles = design.flat_poles([row["centre"] for row in rows], forgetting)
        for row, pole in zip(rows, poles, strict=True):
            for column, ours in ("pole_freq", np.angle(pole) / (2 * np.pi)), ("radius", abs(pole)):
                sound = column not in row.get("suspect", "")
                assert abs(ours - row[column if sound else f"{column}_recomputed"]) < 3e-9

    def test_peaks_fall_to_one(self):
        centers = octaves(6, 35)
        grid = np.concatenate([centers[:35], np.geomspace(0.004, 0.5, 4000)])
        peaks = [
            abs(design.fifb_response(centers, design.fifb_gains(centers, place(centers, 0.8)), grid)).max()
            for place in (design.constant_q_poles, design.flat_poles)
        ]
        assert peaks[0] == pytest.approx(1.0202, abs=1e-4)
        assert peaks[1] == pytest.approx(1, abs=1e-12)

    def test_slope_is_zero_in_any_order_with_dc_and_nyquist(self):
        centers = np.random.default_rng(2).permutation(octaves(3, 10, 2))
        poles = design.flat_poles(centers * 100, 0.85, dc_radius=0.97, fs=100)
        gains = design.fifb_gains(centers, poles)
        above, below = (
            abs(design.fifb_response(centers, gains, centers + h).diagonal()) for h in (1e-7, -1e-7)
        )
        assert abs(above - below).max() / 2e-7 < 1e-6
        assert (poles[centers == 0], poles[centers == 0.5]) == (0.97, pytest.approx(-0.85))

    @pytest.mark.parametrize(
        ("centers", "limit"),
        [([0.2, 0.22], 0.77), (THIRDS, 0.56), (octaves(6, 35), 0.75), (octaves(12, 85, 4), 0.86)],
    )
    def test_says_where_the_solutions_end(self, centers, limit):
        with pytest.raises(ValueError, match="no maximally flat solution") as error:
            design.flat_poles(centers, limit - 0.02)
        advised = float(re.search(r"forgetting to ([\d.]+)", str(error.value))[1])
        assert advised == pytest.approx(limit, abs=0.006)
        assert abs(design.flat_poles(centers, advised)).max() < 1


class TestLossless:
    @pytest.mark.parametrize(("structure", "extra"), [(1, 0), (2, 0), (3, 1), (4, -1)])
    @pytest.mark.parametrize("count", [250, 450])
    def test_mid_band_gain_is_proportional_to_frequency(self, structure, extra, count):
        centers = octaves(12, count, structure)
        gains = design.rfb_gains(centers, design.rfb_zeros(centers, "geometric"))
        assert len(centers) == 2 * count + extra
        assert gains[count // 2] / centers[count // 2] == pytest.approx(np.log(2) / 12, abs=1e-6)

    @pytest.mark.parametrize("structure", [1, 2, 3, 4])
    @pytest.mark.parametrize(
        ("mean", "ratio"), [("geometric", 2 ** (-1 / 6)), ("harmonic", 2 / (1 + 2 ** (1 / 3)))]
    )
    def test_zeros_are_placed_as_published_and_z_vanishes_there(self, structure, mean, ratio):
        centers = octaves(3, 9, structure)
        below = centers[:9] * ratio
        if structure in (1, 4):
            below[-1] = 0
        expected = design.mirror(np.append(0.5, below) if structure in (1, 3) else below)
        zeros = design.rfb_zeros(centers, mean)
        assert_allclose(zeros, expected, atol=1e-15)
        gains = design.rfb_gains(centers, zeros, 1.3)
        assert gains.min() > 0
        assert gains.sum() == pytest.approx(1.3, abs=1e-13)
        assert abs(rfb_transfer(circle(centers), gains, circle(zeros)).sum(axis=1)).max() < 1e-13

    def test_unmirrored_centers_get_midway_zeros(self):
        centers = np.array([0.3, -0.1, 0.45, 0.02])
        zeros = design.rfb_zeros(centers)
        assert_allclose(np.sort(zeros), [-0.325, -0.04, 0.16, 0.375])
        gains = design.rfb_gains(centers, zeros)
        assert abs(rfb_transfer(circle(centers), gains, circle(zeros)).sum(axis=1)).max() < 1e-14
        with pytest.raises(ValueError, match=r"move the zeros by -0\.04 in all"):
            design.rfb_gains(centers, zeros + 0.01)

    @pytest.mark.parametrize(
        ("b", "n", "below", "above"), [(6, 43, 1.0810, 1.1453), (12, 85, 1.0965, 1.1286)]
    )
    def test_crossover_scale(self, b, n, below, above):
        centers = octaves(b, n, 3)
        zeros = design.rfb_zeros(centers)
        for side, expected, step in ("below", below, -0.5), ("above", above, 0.5):
            scale = design.crossover_scale(centers, zeros, 10, 3, side=side)
            assert scale == pytest.approx(expected, abs=1e-4)
            response = design.rfb_response(
                centers, design.rfb_gains(centers, zeros, scale), centers[10] * 2 ** (step / b)
            )
            assert 20 * np.log10(abs(response[0, 10])) == pytest.approx(-3, abs=1e-9)

    @pytest.mark.parametrize(("scale", "sidelobe"), [(1, 12.9), (1.08, 12.3)])
    def test_twelfth_octave_channel(self, scale, sidelobe):
        centers = octaves(12, 85, 2)
        gains = design.rfb_gains(centers, design.rfb_zeros(centers), scale)
        assert gains[24] == pytest.approx(0.0072168169 * scale, abs=1e-10)
        assert design.window_weights(centers, gains, 24, 1, 1).sidelobe_db == pytest.approx(
            sidelobe, abs=0.05
        )
        assert_allclose(design.rfb_response(centers, gains, centers), np.eye(170), atol=1e-13)

    @pytest.mark.parametrize(
        "poles", [[0, 0.5, 0.6 + 0.3j, 0.6 - 0.3j, -0.2], [0, 0.7j, 0.4 + 0.1j, -0.5 - 0.5j]]
    )
    def test_polynomial_route_has_the_polynomial_s_poles(self, poles):
        centers, gains = design.rfb_from_polynomial(3 * np.poly(poles))
        assert gains.sum() == pytest.approx(1, abs=1e-12)
        assert set_distance(design.fifb_poles(centers, gains), poles) < 1e-12  # 2K/(1 + ΣK) = K


@pytest.fixture(scope="module")
def mother():
    centers = octaves(12, 85, 2)
    return centers, design.rfb_gains(centers, design.rfb_zeros(centers), 1.08)


def magnitude(mother, first, weights, frequencies):
    """The window's response from the definition of H_i."""
    channels = rfb_transfer(circle(mother[0]), mother[1], circle(frequencies))
    return abs(channels[:, first : first + len(weights)] @ (weights * (-1) ** np.arange(len(weights))))


class TestWindows:
    @pytest.mark.parametrize("row", table("table_IV_1"), ids=lambda row: f"row{row['row']:.0f}")
    def test_table_iv_1(self, mother, row):
        width, first = int(row["M"]), 24 - (int(row["M"]) - 1) // 2
        printed = np.array([row[f"w{m + 1}"] for m in range(width)])
        window = design.window_weights(*mother, first, width, int(row["L"]))
        stopband = np.concatenate(
            [
                np.geomspace(1e-3, mother[0][first + width] - 1e-9, 3000),
                np.geomspace(mother[0][first - 1] + 1e-9, 0.4999, 3000),
            ]
        )
        measured = -20 * np.log10(magnitude(mother, first, window.weights, stopband).max())
        assert measured == pytest.approx(window.sidelobe_db, abs=0.05)
        if row["row"] == 3:  # not reproduced: the printed weights fall short of the printed figure
            assert -20 * np.log10(magnitude(mother, first, printed, stopband).max()) < measured < 41.3
        else:
            assert window.sidelobe_db == pytest.approx(row["sidelobe_minus_db"], abs=0.5)
            assert_allclose(window.weights, printed, atol=2e-3, rtol=0)

    @pytest.mark.parametrize("row", table("table_IV_2")[2:8], ids=lambda row: f"row{row['row']:.0f}")
    def test_table_iv_2(self, mother, row):
        # The published widths count samples of an unstated grid; this conversion is a fit.
        band = mother[0][24] * (1 + 0.0016 * (row["passband_samples"] + 4) * np.array([-1, 1]))
        window = design.window_weights(*mother, 23, 3, 1, passband=band)
        assert window.sidelobe_db == pytest.approx(row["sidelobe_minus_db"], abs=0.5)
        assert_allclose(
            window.weights, [row["w1"], 1, row["w3"]], atol=1e-3 if row["row"] == 3 else 1e-2, rtol=0
        )
        assert abs(magnitude(mother, 23, window.weights, np.linspace(*band, 100)) - 1).max() < 0.085 + 1e-6

    @pytest.mark.parametrize(("width", "ones", "loss", "published"), [(6, 2, 6, 53), (7, 3, 3, 50)])
    def test_crossovers(self, mother, width, ones, loss, published):
        first = 24 - (width - 1) // 2
        edges = np.sqrt(mother[0][first] * mother[0][first + width - 1]) * 2 ** np.array([-1 / 6, 1 / 6])
        window = design.window_weights(*mother, first, width, ones, crossovers=edges, crossover_db=loss)
        assert window.sidelobe_db > published
        assert_allclose(
            magnitude(mother, first, window.weights, edges + 1e-11), 10 ** (-loss / 20), atol=1e-6
        )

    def test_order_side_and_units_do_not_matter(self, mother):
        centers, gains = mother
        expected = design.window_weights(centers, gains, 23, 4, 2).weights
        rising = design.window_weights(centers[::-1] * 48e3, gains[::-1], 170 - 27, 4, 2, fs=48e3)
        assert_allclose(rising.weights[::-1], expected, atol=1e-6)
        assert_allclose(design.window_weights(centers, gains, 86 + 22, 4, 2).weights, expected, atol=1e-6)

    def test_uniform_complex_bank_gives_about_a_hamming_window(self):
        window = design.window_weights(np.arange(64) / 64 - 0.49, 1 / 64, 10, 3, 1)
        assert_allclose(window.weights, [0.23 / 0.54, 1, 0.23 / 0.54], atol=0.01)


class TestAllpass:
    @pytest.mark.parametrize(
        ("centers", "tables", "tolerances"),
        [
            (UNIFORM, ("table_V_1", "table_V_2"), (2e-7, 3e-8)),
            (THIRD_OCTAVE, ("table_V_3", "table_V_4"), (1e-8, 3e-9)),
        ],
    )
    def test_tables_v(self, centers, tables, tolerances):
        gains = design.allpass_gains(design.mirror(centers))
        printed = polar(table(tables[0]), "modulus", "angle_deg")
        poles = design.fifb_poles(design.mirror(centers), gains)
        assert set_distance(poles, np.append(printed, printed.conj())) < tolerances[0]
        assert (
            abs(gains[: len(centers)] - polar(table(tables[1]), "magnitude", "phase_deg")).max()
            < tolerances[1]
        )

    def test_table_ii_2(self):
        moduli = abs(design.fifb_poles(THIRDS, design.allpass_gains(THIRDS)))
        assert_allclose(
            moduli[:31:2], [row["modulus_before"] for row in table("table_II_2")], atol=1.5e-8, rtol=0
        )

    @pytest.mark.parametrize(
        "centers",
        [
            octaves(24, 240),
            octaves(12, 85, 2),
            np.fft.fftfreq(64),
            np.random.default_rng(3).uniform(-0.5, 0.5, 100),
            [0.1],
        ],
        ids=["480", "dc-and-nyquist", "coincident-poles", "random", "one"],
    )
    def test_is_stable_and_power_complementary(self, centers):
        gains = design.allpass_gains(centers)
        grid = np.concatenate([GRID, np.geomspace(1e-4, 0.49, 300)])
        assert (
            abs((abs(fifb_transfer(circle(centers), gains, circle(grid))) ** 2).sum(axis=1) - 1).max() < 1e-10
        )
        assert abs(design.fifb_poles(centers, gains)).max() < 1

    def test_gains_follow_any_weights(self):
        weights = np.random.default_rng(4).uniform(0.01, 1, 32)
        ratio = abs(design.allpass_gains(THIRDS, weights)) / weights
        assert_allclose(ratio, ratio[0], rtol=1e-12)

    def test_imaging(self):
        gains = design.allpass_gains(THIRDS)
        published = abs(design.allpass_imaging(THIRDS, gains, 2, np.arange(201) / 400)).max()
        assert published == pytest.approx(0.05244, abs=5e-6)
        peaks = [
            abs(design.allpass_imaging(THIRDS, gains, r, np.linspace(0, 0.5, 20001))).max()
            for r in (1, 2, 3, 4)
        ]
        assert_allclose(peaks, [0, 0.05256, 0.07883, 0.08741], atol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design.flat_poles([0.1, 0.2], 1), "forgetting must be a number above 0 and below 1"),
        (lambda: design.flat_poles([0, 0.2], 0.9), "dead channel"),
        (lambda: design.octave_centers(3, 8, 5), "structure"),
        (lambda: design.rfb_zeros([0.1, 0.2], "geometric"), "± pairs"),
        (lambda: design.rfb_gains([0.1, -0.1], [0.3, -0.3]), "interlace"),
        (lambda: design.rfb_gains([0.1, -0.1], [0]), "as many zeros"),
        (lambda: design.rfb_from_polynomial([1, 0.5]), "append a 0"),
        (lambda: design.rfb_from_polynomial([1, -1.5, 0]), "unstable"),
        (lambda: design.allpass_gains([0.1, 0.2], [1, -1]), "weights must be positive"),
        (lambda: design.window_weights(THIRDS, 0.03, 4, 4, 1), "both odd or both even"),
        (lambda: design.window_weights(THIRDS, 0.03, 14, 3, 1), "not neighbors"),
        (lambda: design.window_weights(THIRDS, 0.03, 31, 3, 1), "first"),
        (lambda: design.window_weights(THIRDS, 0.03, 4, 3, 1, passband=(0.05, 0.3)), "no window of width 3"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
