"""Formulas in z, against closed forms and against the numerical analysis."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import sympy
from sympy import I, Rational, cos, pi, sin, sqrt

import blocks as b
import flow
import graphs
from flow import Graph, GraphError, algebra
from flow.algebra import z
from support.formulas import at, two_channel, with_symbols
from support.random_wiring import RandomGraph, several
from support.scale import slow

a, c = sympy.symbols("a c")
H, G, H0, H1, F0, F1 = sympy.symbols("H G H0 H1 F0 F1", cls=sympy.Function)
HAAR = two_channel([0.5, 0.5], [0.5, -0.5], [1, 1], [-1, 1])


def fed_back(forward, back):
    graph = Graph()
    y = graph.feedback()
    y.close((graph.input("x") - (y >> back)) >> forward)
    graph.output("y", y)
    return graph


@pytest.mark.parametrize(
    ("graph", "wanted"),
    [
        (b.FIR([1, a, 0.1]), 1 + a / z + Rational(1, 10) / z**2),
        (b.FIR([1 / a, 1]), 1 / a + 1 / z),
        (b.IIR([1], [3, 1]), Rational(1, 3) / (1 + 1 / (3 * z))),
        (b.Gain(0), 0),
        (b.Delay(2**30), z ** -(2**30)),
        (b.Decimator(2) >> b.Delay(1), z**-2),
        (b.Interpolator(2) >> b.Delay(1), 1 / (2 * sqrt(z))),
        (fed_back(b.Gain(a), b.Delay(3)), a / (1 + a / z**3)),
        (fed_back(b.Gain(a), b.Gain(c)), a / (1 + a * c)),
        (b.Mixer(0.25) >> b.FIR([1, a]) >> b.Mixer(-0.25), 1 - I * a / z),
        (b.Gain(a + I * c) >> b.Imaginary(), c),
        (b.Gain(sympy.Symbol("w", complex=True)) >> b.Delay(1), sympy.Symbol("w", complex=True) / z),
        (b.Gain(cos(a)) >> b.Gain(2 * sin(a)), 2 * sin(a) * cos(a)),
        # Common factors, of which the last three show only through what the numbers obey.
        (b.IIR([1, 0, -(a**2)], [1, -a]), 1 + a / z),
        (b.IIR([1, 0, -0.5], [1, -(0.5**0.5)]), 1 + sqrt(2) / (2 * z)),
        (b.FIR([1, 0, 0, 0, -1]) >> b.Resonator(0.25, 1), I / z - z**-2 - I / z**3 + z**-4),
        (b.FIR([1, -2 * cos(a), 1]) >> b.IIR(1, [1, -sympy.exp(I * a)]), 1 - sympy.exp(-I * a) / z),
    ],
)
def test_transfer_functions_are_cancelled_and_in_powers_of_the_delay(graph, wanted):
    assert algebra.transfer_function(graph) == wanted


def test_formulas_print_in_rising_powers_and_are_ordinary_expressions():
    found, plain = (
        algebra.transfer_function(b.IIR([1, 2, 0, a + 1], [1, -a])),
        (1 + 2 / z + (a + 1) / z**3) / (1 - a / z),
    )
    assert str(found) == "(1 + 2*z**(-1) + (a + 1)*z**(-3))/(1 - a*z**(-1))"
    assert sympy.latex(found) == r"\frac{1 + 2 z^{-1} + \left(a + 1\right) z^{-3}}{1 - a z^{-1}}"
    assert plain == found == sympy.sympify(str(found)) == pickle.loads(pickle.dumps(found))
    assert found in {plain} and found - plain == 0 and found.subs(z, 1) == (a + 4) / (1 - a)
    assert r"T(z) = z^{-1} \\ \displaystyle A_{1}(z) = 0" in algebra.alias_terms(HAAR)._repr_latex_()


def test_named_filters_give_the_textbooks_two_terms():
    assert algebra.alias_terms(HAAR) == [1 / z, 0]
    assert algebra.alias_terms(HAAR, named=True) == [
        (H0(z) * F0(z) + H1(z) * F1(z)) / 2,
        (H0(-z) * F0(z) + H1(-z) * F1(z)) / 2,
    ]


@pytest.mark.parametrize(
    ("graph", "wanted"),
    [
        (b.FIR([1], name="H"), H(z)),
        (b.FIR([1], name="$H_0(-z^2)$"), H0(-(z**2))),
        (b.Decimator(2) >> b.IIR(1, [1, 0.5], name="H(z)"), H(z**2)),
        (b.Gain(3, name="g") >> b.Delay(2, name="d"), 3 / z**2),
        (b.Gain(3, name="G(z)"), G(z)),
        (b.Chain([b.Gain(3), b.Delay(1)], name="G(z)"), G(z)),
        (b.Chain([b.FIR([1, 2], name="H(z)"), b.Delay(1)], name="G(z)") >> b.Delay(1), G(z) / z),
        (b.FIR([[1, 1], [1, -1]], name="Hₖ(z)"), sympy.Matrix([H0(z), H1(z)])),
        (fed_back(b.FIR([1], name="G(z)"), b.FIR([0, 1], name="H(z)")), G(z) / (1 + G(z) * H(z))),
        (b.Mixer(0.5) >> b.FIR([1, 2], name="H(z)") >> b.Mixer(0.5), H(-z)),
    ],
)
def test_names_are_read_as_functions(graph, wanted):
    assert algebra.transfer_function(graph, named=True) == wanted


@slow
def test_named_terms_of_a_loop_at_two_rates_are_the_numerical_ones():
    inner = b.FIR([1, 2], name="H(z)") >> b.Interpolator(2) >> b.Decimator(3) >> b.FIR([0, 0.3], name="G(z)")
    graph, f = fed_back(inner >> b.Interpolator(3) >> b.Decimator(2), b.Gain(0.25)), np.array([0.07, -0.2])
    terms = [
        x.replace(H, lambda w: 1 + 2 / w).replace(G, lambda w: 0.3 / w)
        for x in algebra.alias_terms(graph, named=True)
    ]
    np.testing.assert_allclose(
        np.hstack([at(x, f)[:, 0] for x in terms]), flow.alias_terms(graph, f), atol=1e-13
    )


def test_the_title_of_the_graph_that_is_asked_about_is_no_filter():
    graph = Graph("T(z)")
    graph.output("y", graph.input("x") >> b.FIR([1], name="H(z)") >> b.Delay(1))
    assert algebra.transfer_function(graph, named=True) == H(z) / z


def test_one_name_on_two_filters_warns():
    with pytest.warns(UserWarning, match="one name is one filter"):
        algebra.transfer_function(b.FIR([1], name="H(z)") >> b.FIR([2], name="H(z)"), named=True)


def test_the_two_tap_qmf_has_the_gain_and_delay_of_its_taps():
    h, alternating = np.array([0, 0, a, 0, 0, c]), (-1) ** np.arange(6)
    assert algebra.alias_terms(two_channel(h, h * alternating, h, -h * alternating)) == [2 * a * c / z**7, 0]


def test_polyphase_matrices_multiply_to_the_textbooks_product():
    bank = graphs.biorthogonal("5/3")
    e, r = algebra.polyphase_matrix(bank.analysis), algebra.polyphase_matrix(bank.synthesis)
    assert e[1, :] == sympy.Matrix([[(1 + 1 / z) / 2, -1]])
    assert (r * e).expand() == sympy.eye(2) / z
    assert algebra.polyphase_matrix(b.Interpolator(3) >> b.FIR([1, 2, 3, a])) == sympy.Matrix(
        [3, 2, 1 + a / z]
    )
    assert algebra.polyphase_matrix(b.FIR([1, a]), phases=2) == sympy.Matrix([[1, a], [a / z, 1]])


def test_a_tree_has_the_product_and_the_delay_of_its_levels():
    tree = graphs.wavelet_tree(graphs.biorthogonal("5/3"), 2)
    e, r = algebra.polyphase_matrix(tree.analysis), algebra.polyphase_matrix(tree.synthesis)
    assert algebra.alias_terms(tree) == [z**-9, 0, 0, 0]
    assert sum((r * e)[0, k].subs(z, z**4) / z ** (3 + k) for k in range(4)).expand() == z**-9


@pytest.mark.parametrize("factor", [2, 3, 12])
def test_a_wired_loop_before_a_decimator_has_the_geometric_components(factor):
    found = algebra.polyphase_matrix(fed_back(b.Gain(1), b.Delay(1) >> b.Gain(-a)) >> b.Decimator(factor))
    assert found == sympy.Matrix([[a**k / (1 - a**factor / z) for k in range(factor)]])


@slow
def test_a_decimated_loop_of_resonators_matches_the_numerical_analysis():
    analysis, f = graphs.pr_fifb([0.05, 0.1, 0.2, 0.4]).analysis, np.array([0.03, 0.3])
    taps = flow.polyphase_matrix(analysis)
    wanted = np.einsum("fn,nij->fij", np.exp(-2j * np.pi * np.outer(f, np.arange(len(taps)))), taps)
    np.testing.assert_allclose(at(algebra.polyphase_matrix(analysis), f), wanted, atol=1e-10)


def test_a_resampler_between_its_taps_takes_symbols():
    block, f = b.Resampler([0, 0, 1, a, 0.5, 0, 0], 3, 2, phases=2), np.array([0.03, -0.2])
    found = np.hstack([at(x, f, {a: 2})[:, 0] for x in algebra.alias_terms(block)])
    np.testing.assert_allclose(found, flow.alias_terms(block.subs({a: 2}), f), atol=1e-14)


def test_windows_and_transforms_cancel_exactly():
    assert algebra.alias_terms(graphs.mdct("sine", 4)) == [z**-7, 0, 0, 0]
    dft = b.CommutatorIn(3) >> b.FFT(3, norm="ortho")
    assert algebra.polyphase_matrix(dft)[1, 1] == (sympy.exp(-2 * pi * I / 3) / sqrt(3)).expand(complex=True)


def test_hops_that_do_not_divide_the_frame_give_the_periodic_gain():
    gains = algebra.polyphase_matrix(b.CommutatorIn(6, 4) >> b.CommutatorOut(6, 4)).subs(z, 1) * sympy.ones(
        4, 1
    )
    assert sorted(gains) == [1, 1, 2, 2]


def test_rounded_coefficients_give_floats():
    found = algebra.transfer_function(b.FIR([np.e / 7, 1]))
    assert found.coeff(z, 0).is_Float and float(found.coeff(z, 0)) == np.e / 7 and found.coeff(z, -1) == 1


@pytest.mark.parametrize(
    "seed", [4, *(pytest.param(k, marks=slow) for k in (3, 5, 9, 11, 12, 13, 14, 15, 16, 17, 18))]
)
def test_random_graphs_match_the_numerical_analysis(seed):
    case, f, dtype = RandomGraph(seed, size=8), np.array([0.03, -0.31]), complex if seed % 3 == 0 else float
    outputs = several(flow.alias_terms(case.graph, f, input="x0", dtype=dtype))
    wanted = np.concatenate([y.reshape(2, y.shape[1], -1, case.widths[0] or 1) for y in outputs], 2)
    graph, values = with_symbols(case.graph, lambda block, key: key not in ("frequency", "phase"), most=2)
    found = algebra.alias_terms(graph, input="x0", dtype=dtype)
    # The formulas are expanded polynomials, with coefficients rounded to doubles.
    np.testing.assert_allclose(np.stack([at(x, f, values) for x in found], 1), wanted, atol=1e-10)


@pytest.mark.parametrize(
    ("graph", "cause"),
    [
        (b.Quantizer(8, name="q"), "needs a linear graph, but 'q'"),
        (b.Mixer(a, name="m"), "'m'.*symbol a.*subs"),
        (b.Gain(1 / z), "holds z.*Delay"),
        (fed_back(b.Gain(a, name="g"), b.Gain(-1 / a)), "delay-free loop.*gain of 1"),
        (b.Framer(4096) >> b.FFT(4096), "too large.*4,096"),
        (b.Decimator(2**20), "too large"),
        (b.Resampler([1, 2], 2, 3, name="H(z)"), r"'H\(z\)' is named like a filter"),
        (b.FIR([1], name="H(z+1)"), "cannot be read"),
    ],
)
def test_what_has_no_formula_is_refused_with_its_cause(graph, cause):
    with pytest.raises(GraphError, match=cause):
        algebra.transfer_function(graph, named=True)


@slow
def test_sympy_is_imported_only_when_it_is_used():
    code = (
        "import sys, fractions, blocks, flow, graphs\n"
        "graph = flow.Graph.of(blocks.FIR([fractions.Fraction(1, 3), 2]) >> blocks.Decimator(2))\n"
        "flow.rewrite.polyphase(graph).run([1.0]); graph.draw(); assert 'sympy' not in sys.modules\n"
        "assert str(flow.algebra.z) == 'z'"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
