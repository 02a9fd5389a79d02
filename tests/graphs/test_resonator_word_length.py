"""The general analysis functions on resonator banks, against the closed forms for these banks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import flow
from flow import rewrite
from graphs import design, fifb, rfb
from support.resonator_reference import (
    THIRD_OCTAVE,
    circle,
    fifb_recursion,
    fifb_transfer,
    impulse,
    rfb_transfer,
    set_distance,
)

GRID = np.linspace(-0.48, 0.47, 23)
AT = circle(GRID)[:, None]
CENTERS = design.mirror(THIRD_OCTAVE[:6])
STEP = 2.0**-15


@pytest.fixture(scope="module")
def bank():
    return fifb(THIRD_OCTAVE, rule="allpass")


def by_gain(response, gains, j):
    """dH_i/dK_j = (δ_ij − H_i)·H_j/K_j"""
    return (np.eye(len(gains))[j] - response) * response[:, [j]] / gains[j]


def test_poles_and_response(bank):
    assert set_distance(flow.poles(bank.analysis), bank.poles) < 1e-12
    assert_allclose(flow.frequency_response(bank.analysis, bank.resonators), np.eye(32, 16), atol=1e-12)
    edges = rfb([0.5, 0.2, 0])
    assert set_distance(flow.poles(edges.analysis), edges.poles) < 1e-12


class TestSensitivity:
    """Full-size banks, so that one coefficient moves and not its mirror image with it."""

    bank = fifb(CENTERS, real=False)
    z, gains = circle(CENTERS), bank.gains
    response = fifb_transfer(z, gains, AT[:, 0])

    def by(self, parameter, j, grid=GRID, **options):
        return flow.sensitivity(
            self.bank.analysis, "Resonator1", grid, parameter=parameter, index=j, **options
        )

    @pytest.mark.parametrize("j", [0, 4, 9])
    def test_to_a_gain(self, j):
        assert_allclose(self.by("gain", j), by_gain(self.response, self.gains, j), rtol=1e-8)
        assert abs(self.by("gain", j, CENTERS)).max() < 1e-9

    @pytest.mark.parametrize("j", [0, 4, 9])
    def test_to_a_center(self, j):
        z = self.z[j]
        by_z = by_gain(self.response, self.gains, j) * self.gains[j] * AT / (z * (AT - z))
        assert_allclose(self.by("frequency", j), by_z * 2j * np.pi * z, rtol=1e-8)

    def test_to_a_pole(self):
        pole = design.constant_q_poles(CENTERS, 0.85)[3]
        # A pole moves every gain: dK_i/dp = −K_i/(z_i − p).
        ours = sum(self.by("gain", i) * -self.gains[i] / (self.z[i] - pole) for i in range(12))
        assert_allclose(ours, self.response * (self.z - AT) / ((AT - pole) * (self.z - pole)), rtol=1e-8)

    def test_of_a_real_input_bank_is_that_of_a_mirrored_pair(self):
        ours = flow.sensitivity(fifb(CENTERS[:6]).analysis, "Resonator1", GRID, parameter="gain", index=2)
        pair = by_gain(self.response, self.gains, 2) + by_gain(self.response, self.gains, 8)
        assert_allclose(ours, pair[:, :6], rtol=1e-8)

    def test_of_the_lossless_bank(self):
        bank, z = rfb(CENTERS, real=False), self.z[4]
        expected = by_gain(rfb_transfer(self.z, bank.gains, AT[:, 0]), bank.gains, 4)
        by_z = expected * bank.gains[4] * 2 * AT / (AT**2 - z**2)

        def by(block, parameter, i):
            return flow.sensitivity(bank.analysis, block, GRID, parameter=parameter, index=i)

        assert_allclose(by("Resonator1", "frequency", 4), by_z * 2j * np.pi * z, rtol=1e-8)
        # The graph holds k_i = K_i/(1 + ΣK) in its taps and 2·k_i in its loop; K_j moves them all.
        chain = (np.eye(12)[4] - bank.loop_gains / 2) / (1 + bank.gains.sum())
        ours = sum((2 * by("Resonator1", "gain", i) + by("kₖ", "gain", i)) * chain[i] for i in range(12))
        assert_allclose(ours, expected, rtol=1e-8)


def rounded(values, bits):
    return np.round(values * 2 ** (bits - 1)) / 2 ** (bits - 1)


@pytest.mark.parametrize(
    ("bits", "expanded", "shift"), [(12, False, 3.0e-3), (12, True, 5.2e-3), (16, False, 3e-4)]
)
def test_coefficient_rounding_moves_the_poles(bank, bits, expanded, shift):
    z = circle(bank.resonators)
    entry = rounded(bank.gains * z, bits) if expanded else rounded(bank.gains, bits) * rounded(z, bits)
    graph = fifb(THIRD_OCTAVE, rule="allpass", expanded=expanded).analysis
    poles = flow.poles(rewrite.round_coefficients(graph, bits))
    assert set_distance(poles, np.linalg.eigvals(np.diag(rounded(z, bits)) - entry[:, None])) < 1e-12
    # The pole at the origin, which comes last, moves further and matters least.
    assert abs(abs(poles) - abs(bank.poles))[:-1].max() == pytest.approx(shift, abs=5e-5)


def test_eight_bit_gains_leave_the_lowest_channels_dead(bank):
    levels = abs(flow.frequency_response(rewrite.round_coefficients(bank.analysis, 8), GRID)).max(axis=0)
    assert np.flatnonzero(levels == 0).tolist() == [14, 15]


def test_rounded_centers_can_make_a_lossless_bank_unstable():
    lossless = rfb(design.octave_centers(12, 85, 2))
    loop = fifb(lossless.centers, gains=lossless.loop_gains, form="G").analysis
    for bits, stable in (11, False), (12, True):
        z = rounded(circle(lossless.resonators), bits)
        radius = abs(np.linalg.eigvals(np.diag(z) - (lossless.loop_gains * z)[:, None])).max()
        report = flow.stability(rewrite.round_coefficients(loop, bits, blocks=["zₖ"]))
        assert (report.stable, report.radius) == (stable, pytest.approx(radius, abs=1e-12))
    assert flow.stability(rewrite.round_coefficients(loop, 16)).radius == pytest.approx(0.99987, abs=5e-6)


def test_round_off_noise(bank):
    z = circle(bank.resonators)
    covariance = solve_discrete_lyapunov(np.diag(z) - (bank.gains * z)[:, None], np.eye(32) * STEP**2 / 2)
    fixed = rewrite.quantize(bank.analysis, 16, overflow="none")
    power = flow.roundoff_noise(fixed, input_step=STEP)
    assert_allclose(power, covariance.diagonal().real[:16], rtol=1e-9)
    assert_allclose(10 * np.log10(power[[0, 7, 15]]), [-81.39, -78.59, -73.76], atol=0.01)
    x = rounded(np.random.default_rng(0).uniform(-1, 1, 200_000), 16)
    simulated = (abs(fixed.run(x) - bank.analysis.run(x)) ** 2).mean(axis=0)
    assert abs(10 * np.log10(simulated / power)).max() < 0.2  # the scatter of 2,000 independent samples


def test_overflow_bounds_are_attained(bank):
    y, e = fifb_recursion(bank.resonators, bank.gains, impulse(4000))
    bounds = flow.worst_case_gain(bank.analysis, ["e", "y"])
    assert_allclose(bounds["y"], abs(y).sum(axis=0)[:16], rtol=1e-6)
    assert (bounds["y"].min().round(2), bounds["y"].max().round(2), round(bounds["e"], 3)) == (
        1.07,
        1.61,
        11.467,
    )
    driven = fifb(THIRD_OCTAVE, rule="allpass", output="error").analysis.run(np.sign(e.real[::-1]))
    assert driven[-1] == pytest.approx(bounds["e"], rel=1e-6)


def test_limit_cycles_persist_unless_products_are_rounded_toward_zero(bank):
    nearest, toward_zero = (
        rewrite.limit_cycles(
            rewrite.quantize(bank.analysis, 16, rounding=rule, overflow="none"), trials=3, amplitude=1
        )
        for rule in ("nearest", "zero")
    )
    assert 25 < nearest.lsbs < 100
    assert not toward_zero
