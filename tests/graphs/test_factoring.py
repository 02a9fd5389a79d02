"""Half-band products, their factors, and the lifting and lattice forms of a bank."""

import functools

import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from scipy import signal

import flow
import graphs
from flow import GraphError
from graphs import design
from support.random_wiring import several
from support.scale import slow
from support.wired_banks import F_53, H_53, STEPS_97, direct


def product_of(*filters):
    return functools.reduce(np.convolve, filters)


def test_maximally_flat_half_bands():
    assert (2048 * design.halfband(15))[:8].tolist() == [-5, 0, 49, 0, -245, 0, 1225, 2048]
    db9 = pywt.Wavelet("db9")
    assert_allclose(design.halfband(35), np.convolve(db9.dec_lo, db9.rec_lo), atol=1e-15)
    with pytest.raises(ValueError, match="use 7 or 11"):
        design.halfband(9)


def test_an_equiripple_half_band_is_that_of_remez():
    wanted = 2 * signal.remez(31, [0, 0.2, 0.3, 0.5], [1, 0], grid_density=256)
    assert_allclose(design.halfband(31, 1600, fs=8000), wanted, atol=1e-6)  # the spacing of its grid


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "h",
    [
        pywt.Wavelet("db2").rec_lo,
        pywt.Wavelet("db30").rec_lo,
        product_of(pywt.Wavelet("db8").rec_lo, [1, 0.5]),
        product_of(*[[1, -1]] * 5, [1, 0.2, 0.7]),
        product_of(*[np.ones(8)] * 4, [1, -0.3, 0.4]),
        [2, 1, 0],
    ],
)
def test_spectral_factor_keeps_zeros_of_high_order_on_the_circle(h):
    found = design.spectral_factor(np.correlate(h, h, "full"))
    assert_allclose(found, h, rtol=0, atol=1e-12 * np.linalg.norm(h))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("taps", "passband"), [(63, 0.22), pytest.param(511, 0.245, marks=slow)])
def test_spectral_factor_of_an_equiripple_product(taps, passband):
    product = design.halfband(taps, passband, nonnegative=True)
    h = design.spectral_factor(product)
    assert_allclose(np.correlate(h, h, "full"), product, rtol=0, atol=1e-14)
    radii = abs(np.roots(h))
    assert radii.max() < 1 + 1e-9 and (radii > 1 - 1e-9).sum() >= taps // 4


def test_spectral_factor_warns_where_rounding_hides_the_answer():
    h = signal.firwin(41, 0.3, window=("kaiser", 17))
    with pytest.warns(UserWarning, match="not accurate"):
        design.spectral_factor(np.convolve(h, h))


def test_splits_start_with_the_5_3_and_the_9_7():
    splits = design.linear_phase_splits(design.halfband(7))
    assert len(splits) == 10  # none to four zeros at z = −1, with or without the real pair
    assert_allclose(np.concatenate(splits[0]), [*H_53[0], *F_53[0]], atol=1e-15)
    h0, f0 = design.linear_phase_splits(design.halfband(15))[0]
    assert (len(h0), len(f0)) == (9, 7)
    assert_allclose([h0[4], f0[3]], [0.60294902, 1.11508705], atol=5e-9)


@pytest.mark.parametrize(
    "product", [design.halfband(15), design.halfband(11, 0.2), design.halfband(11, 0.2, nonnegative=True)]
)
def test_every_split_is_symmetric_and_makes_the_product(product):
    for h0, f0 in design.linear_phase_splits(product):
        assert_allclose(np.convolve(h0, f0), product, atol=1e-11)
        assert_allclose(h0, h0[::-1], atol=1e-11)


def test_splits_are_refused_with_the_reason():
    with pytest.raises(ValueError, match="symmetric"):
        design.linear_phase_splits([1, 2, 3])
    with pytest.raises(ValueError, match="more than 10,000 ways"):
        design.linear_phase_splits(design.halfband(63, 0.22))


def blocks_of(graph, kind):
    return [block for _, block in graph.to_networkx().nodes(data="block") if type(block).__name__ == kind]


def test_the_9_7_has_the_lifting_steps_of_jpeg_2000():
    steps = blocks_of(graphs.biorthogonal("9/7").factored("lifting").analysis, "FIR")
    assert_allclose([step.taps for step in steps], np.outer(STEPS_97, [1, 1]), rtol=0, atol=1e-13)


def test_a_lattice_gives_back_its_angles():
    filters = graphs.rotation_lattice([np.pi / 3, -np.pi / 12]).analysis_filters
    stages = blocks_of(graphs.filter_bank(filters).factored("lattice").analysis, "Matrix")
    angles = [np.arctan2(*stage.matrix[0, ::-1]) for stage in stages]
    assert_allclose(angles, [np.pi / 3, -np.pi / 12], atol=1e-15)


def late_and_scaled():
    return graphs.Bank.of(direct([np.r_[0, h] for h in H_53], [np.r_[0, 0, -3 * f] for f in F_53]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("call", "form"),
    [
        (
            "late_and_scaled()",
            "lifting",
        ),
        ("graphs.haar()", "lattice"),
        *(
            pytest.param(call, form, marks=slow)
            for call in [
                "graphs.cqf(32)",
                "graphs.wavelet_tree('db30', 1)",
                "graphs.householder_lattice([[1, 2j], [3 - 1j, 1]])",
                "graphs.rotation_lattice([0.3, 0, np.pi / 2, 1])",
            ]
            for form in ("lifting", "lattice")
        ),
    ],
)
def test_a_factored_bank_is_the_same_bank(call, form):
    bank = eval(call)
    other = bank.factored(form)
    assert (other.delay, other.gain) == (bank.delay, pytest.approx(bank.gain))
    x = np.random.default_rng(0).normal(size=200)
    assert_allclose(other.analysis.run(x), np.column_stack(several(bank.analysis.run(x))), atol=1e-13)
    assert_allclose(other.round_trip.run(x), bank.round_trip.run(x), atol=1e-13)


def test_an_analysis_alone_gets_a_synthesis():
    report = flow.check_reconstruction(graphs.Bank(graphs.biorthogonal("5/3").analysis).factored("lifting"))
    assert (report.perfect, report.delay, report.gain) == (True, 3, 1)


def test_a_bank_without_the_form_is_refused_and_a_near_one_warns():
    for bank, form, reason in [
        (graphs.biorthogonal("5/3"), "lattice", "not orthogonal"),
        (graphs.cqf(design.daubechies(4).round(4)), "lifting", "not a single power"),
        (graphs.serializer(3), "lifting", "two channels at half rate"),
        (graphs.Bank.of(direct(f=[F_53[0], -F_53[1]])), "lifting", "does not undo"),
    ]:
        with pytest.raises(GraphError, match=reason):
            bank.factored(form)
    with pytest.warns(UserWarning, match="differ from those of"):
        assert flow.check_reconstruction(graphs.cqf(design.daubechies(2).round(7)).factored("lattice"))
