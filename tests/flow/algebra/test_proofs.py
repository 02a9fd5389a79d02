"""Proofs, refutations of near misses, and the conditions for perfect reconstruction."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from sympy import I, Rational, cos, exp, pi, sin, sqrt, tan

import blocks as b
import flow
from flow import Graph, GraphError, algebra, rewrite
from flow.algebra import z
from support.formulas import two_channel
from support.scale import slow

a, c = sympy.symbols("a c")
r, s, t = sympy.symbols("r s t", real=True)


def named(name):
    return b.FIR([1], name=name)


def rotation(angle):
    return b.Matrix(sympy.rot_givens(0, 1, angle, dim=2))


def lattice(angles, inverse=None):
    (first, *later), (last, *earlier) = angles, inverse or angles
    analysis, synthesis = b.CommutatorIn(2) >> rotation(first), rotation(-last) >> b.CommutatorOut(2)
    for there, back in zip(later, earlier, strict=True):
        analysis = analysis >> b.Delay([0, 1]) >> rotation(there)
        synthesis = rotation(-back) >> b.Delay([1, 0]) >> synthesis
    return analysis >> synthesis


@pytest.mark.parametrize("factor", [2, 3, 5])
def test_the_noble_identities_hold_for_any_filter_and_only_as_stated(factor):
    down, up, h = b.Decimator(factor), b.Interpolator(factor), named("H(z)")
    for name, holds in (
        (f"H(z^{factor})", True),
        (f"H(z^{factor + 1})", False),
        (f"G(z^{factor})", False),
        ("H(z)", False),
    ):
        assert bool(algebra.equivalent(named(name) >> down, down >> h, named=True)) == holds
        assert bool(algebra.equivalent(up >> named(name), h >> up, named=True)) == holds


def test_what_holds_for_these_taps_need_not_hold_for_any():
    sides = named("H(z)") >> b.Decimator(2), b.Decimator(2) >> named("H(z)")
    assert algebra.equivalent(*sides) and not algebra.equivalent(*sides, named=True)


def test_named_matrices_do_not_commute():
    e, g = (b.PolynomialMatrix(np.ones((1, 2, 2)), name=name) for name in ("E(z)", "G(z)"))
    assert not algebra.equivalent(e >> g, g >> e, named=True)
    assert algebra.equivalent(e >> named("H(z)"), named("H(z)") >> e, named=True)


LIFTED = b.Matrix([[1, -tan(a / 2)], [0, 1]])


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (b.Gain(2**-0.5) >> b.Gain(np.sqrt(0.5)), b.Gain(0.5)),
        (b.Gain(0.1) >> b.Gain(3), b.Gain(0.3)),
        (b.Gain(np.cos(np.pi / 8)) >> b.Gain(sin(pi / 8)), b.Gain(sqrt(2) / 4)),
        (b.Gain(sqrt(3)) >> b.Mixer(1 / 3) >> b.Mixer(2 / 3), b.Gain(2 * cos(pi / 6))),
        (b.Gain(2 * cos(pi / 5)), b.Gain((1 + 5**0.5) / 2)),
        (b.Gain(sqrt(3 + 2 * sqrt(2))), b.Gain(1 + sqrt(2))),
        (b.Gain(exp(a)) >> b.Gain(exp(a)), b.Gain(exp(2 * a))),
        (b.Gain(sqrt(1 - a**2)) >> b.Gain(sqrt(1 - a**2)), b.Gain(1 - a**2)),
        (rotation(a) >> rotation(c), rotation(a + c)),
        (
            LIFTED >> b.Matrix([[1, 0], [sin(a), 1]]) >> LIFTED,
            b.Matrix([[cos(a), -sin(a)], [sin(a), cos(a)]]),
        ),
        (b.IIR(1, [1, -a]), b.IIR([1, a], [1, 0, -(a**2)])),
        (b.Interpolator(3) >> b.Decimator(2), b.Decimator(2) >> b.Interpolator(3)),
    ],
)
def test_an_identity_is_proved_and_its_near_miss_refuted(first, second):
    assert algebra.equivalent(first, second)
    assert not algebra.equivalent(first, second >> b.Gain(1 + Fraction(1, 10**30)))


def test_a_refutation_says_where_and_by_what():
    found = algebra.equivalent(b.FIR([1, a]) >> b.Decimator(2), b.FIR([1, c]) >> b.Decimator(2))
    assert found.difference == (a - c) / z and "impulse at sample 1 of 'x'" in repr(found)
    assert "rounding" in repr(algebra.equivalent(b.Gain(0.1 + 0.2), b.Gain(0.3)))
    assert "rate 1/2 in the first" in repr(algebra.equivalent(b.Decimator(2), b.Gain(1)))
    assert not algebra.equivalent(b.Gain(sqrt(a**2)), b.Gain(a))
    assert not algebra.equivalent(b.Gain(2**-0.5 + 1e-15), b.Gain(2**-0.5))


def test_complex_input_tells_a_conjugate_from_a_wire():
    assert algebra.equivalent(b.Conjugate(), b.Gain(1))
    assert not algebra.equivalent(b.Conjugate(), b.Gain(1), dtype=complex)
    assert algebra.equivalent(b.Gain(I * a) >> b.Conjugate(), b.Conjugate() >> b.Gain(-I * a), dtype=complex)


@slow
def test_a_delay_free_loop_is_solved_with_its_symbols():
    graph = Graph()
    y = graph.feedback()
    y.close(graph.input("x", width=2) + (y >> b.Matrix([[a, 1], [c, 0]])) + (y >> b.FIR([0.5, a])))
    graph.output("y", y)
    solved = rewrite.solve_loops(graph)
    assert algebra.equivalent(solved, graph)
    values = {a: 0.1, c: -0.5}
    assert flow.check_equivalent(solved.subs(values), rewrite.solve_loops(graph.subs(values)))


def test_a_recursive_filter_is_split_with_its_symbols():
    graph = b.IIR([1, c], [1, -a, 0.25]) >> b.Decimator(3)
    assert algebra.equivalent(rewrite.polyphase(graph), graph)


def alias_free(h0, f0):
    h0, f0 = np.array(h0), np.array(f0)
    return two_channel(h0, f0 * (-1) ** np.arange(len(f0)), f0, -h0 * (-1) ** np.arange(len(h0)))


@pytest.mark.parametrize(
    ("graph", "wanted"),
    [
        (alias_free([1, 2, 1], [-1, a, 6, a, -1]), [({a: 2}, 16, 3)]),
        (alias_free([1, a], [1, c]), [({}, a + c, 1)]),
        (alias_free([1, 3, a, c], [c, a, 3, 1]), [({c: -a / 3}, sympy.factor(10 * a**2 / 9 + 10), 3)]),
        (b.FIR([a - 1, a + 2]), [({a: -2}, -3, 0), ({a: 1}, 3, 1)]),
        (b.FIR([1, a * c]), [({a: 0}, 1, 0), ({c: 0}, 1, 0)]),
        (b.FIR([1, a**2 - 2]), [({a: -sqrt(2)}, 1, 0), ({a: sqrt(2)}, 1, 0)]),
        (b.FIR([1, a**2 + 1]), [({a: -I}, 1, 0), ({a: I}, 1, 0)]),
        (b.FIR([1, r**2 + 1]), []),
        (b.FIR([1, (r - 1) ** 2 + s**2]), [({r: 1, s: 0}, 1, 0)]),
        (b.FIR([1, r**2 + s**2 + t**2]), [({r: 0, s: 0, t: 0}, 1, 0)]),
        (b.Gain(a) >> b.Real() >> b.FIR([1, a**2 + 1]), []),  # a = ±j would have no real part
        (b.FIR([a, a]), []),  # a gain of zero is no reconstruction
        (b.Gain(1 / a) >> b.FIR([a, a**2 * (a - 1)]), [({a: 1}, 1, 0)]),  # and a = 0 divides by zero
        (b.FIR([1, sqrt(r) + 1]), []),  # r = 1 is a root only of the square
        (b.FIR([1, exp(a) - 2]), [({a: sympy.log(2)}, 1, 0)]),
        (b.FIR([1, a]) >> b.IIR(1, [1, Rational(1, 2)]), [({a: Rational(1, 2)}, 1, 0)]),
        (b.Decimator(2) >> b.Interpolator(2) >> b.Gain(a), []),
        (b.Matrix([[1, a], [0, c]]), [({a: 0, c: 1}, 1, 0)]),
        (b.Delay(3), [({}, 1, 3)]),
        (lattice(sympy.symbols("t:4")), [({}, 1, 7)]),
        (lattice([a], [pi / 3]), [({a: -2 * pi / 3}, -1, 1), ({a: pi / 3}, 1, 1)]),
        (lattice([c], [a]), [({c: a}, 1, 1), ({c: a + pi}, -1, 1)]),
    ],
)
def test_every_solution_is_found_with_its_gain_and_delay(graph, wanted):
    assert [(x.values, x.gain, x.delay) for x in algebra.reconstructs_when(graph)] == wanted


@slow
def test_the_orthogonal_banks_with_two_zeros_at_pi_are_daubechies():
    h = np.convolve(np.array([1, 2, 1], object), [1, r])
    graph = alias_free(h, h[::-1])
    found = algebra.reconstructs_when(graph)
    assert [x.values[r] for x in found] == [-2 - sqrt(3), -2 + sqrt(3)]
    for solution in found:
        measured = flow.check_reconstruction(graph.subs(solution.values))
        assert measured and measured.delay == solution.delay == 3
        assert measured.gain == pytest.approx(float(solution.gain), rel=1e-12)


@slow
def test_roots_with_no_short_radicals_are_all_found():
    found = algebra.reconstructs_when(b.FIR([1, a**5 - a - 1]))
    assert len(found) == 5 and found[0].values == {a: sympy.CRootOf(a**5 - a - 1, 0)}
    assert len(algebra.reconstructs_when(b.FIR([1, r**5 - r - 1]))) == 1


def test_a_bank_that_misses_only_by_rounding_warns():
    with pytest.warns(UserWarning, match="rounded floats"):
        assert algebra.reconstructs_when(b.FIR([a, 0]) >> b.FIR([1, np.e * 1e-17])) == []


@pytest.mark.parametrize(
    ("graph", "cause"), [(b.Decimator(2), "round trip"), (b.FIR([1, a - cos(a)]), r"inside cos\(a\)")]
)
def test_what_cannot_be_solved_is_refused(graph, cause):
    with pytest.raises(GraphError, match=cause):
        algebra.reconstructs_when(graph)


@slow
def test_a_long_lattice_is_refused_with_its_symbols():
    with pytest.raises(GraphError, match=r"too large.*40 symbols"):
        algebra.reconstructs_when(lattice(sympy.symbols("t:40")))


@pytest.mark.parametrize("name", ["1/A(z)", "B(z)/A(z)", "A(z)/2", "1 - A(z)", "2A(z)", "z⁻¹A(z)", "A(zW)"])
def test_a_name_that_is_a_formula_is_not_taken_for_one_filter(name):
    with pytest.raises(GraphError, match="cannot be read as a function of z"):
        algebra.equivalent(named(name), named("A(z)"), named=True)


def test_a_name_may_have_a_path_or_the_reciprocal_of_z():
    assert algebra.equivalent(named("bank/H(1/z)"), named("H(z⁻¹)"), named=True)


def test_a_moved_filter_with_symbols_is_read_as_it_is_drawn():
    before = b.FIR([1, 0, a], name="H(z²)") >> b.Decimator(2)
    assert algebra.equivalent(before, rewrite.noble(before), named=True)


def test_a_root_of_z_is_refused_and_not_refuted():
    before = b.FIR([1, 0, 2], name="H(z)") >> b.Decimator(2)
    with pytest.raises(GraphError, match=r"not a filter for every H.*call it H\(z\^2\)"):
        algebra.equivalent(before, rewrite.noble(before), named=True)


def test_a_tangent_has_two_solutions_in_a_turn():
    found = algebra.reconstructs_when(b.FIR([1, tan(r) - 1]))
    assert [x.values[r] for x in found] == [-3 * pi / 4, pi / 4]


def test_a_tiny_gain_at_a_root_with_no_radicals_is_not_taken_for_zero():
    condition, tiny = r**5 - r - 1, Rational(1, 10**50)
    (solution,) = algebra.reconstructs_when(b.FIR([condition + tiny, condition, condition]))
    assert (solution.gain, solution.delay, solution.proved) == (tiny, 0, True)


@slow
def test_solutions_that_rest_on_floats_say_so():
    real, *others = algebra.reconstructs_when(b.FIR([1, a**3 - a - 1]))
    assert real.proved and [x.proved for x in others] == [False, False]
    assert "not proved" in repr(others[0]) and "not proved" in others[0]._repr_latex_()
    with pytest.warns(UserWarning, match="not proved"):
        algebra.reconstructs_when(b.FIR([1, sqrt(r) + r**3 - 3]))
