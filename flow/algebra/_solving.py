"""Every solution of some equations for the symbols in them, which may stand in angles and under roots."""

from __future__ import annotations

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence

import sympy

from flow._errors import GraphError, warn
from flow.algebra._expressions import expression, is_zero
from flow.algebra._generators import Expr
from flow.algebra._ring import Polynomial, Ring
from flow.algebra._triangular import Case, Step, triangular_cases

Values = dict[Expr, Expr]

_DIGITS, _NEGLIGIBLE = 60, 1e-40  # of the evaluations that weed out false and repeated roots
_WORK_PER_ROOT = 20_000  # that SymPy takes to find and tidy one; see `Ring.spend`
_LONGEST_TIDIED = 200  # operations


class _Undecided(Exception):
    """An expression is zero to many digits, but that can be neither proved nor refuted."""


def solutions(ring: Ring, equations: Sequence[Polynomial], nonzero: Sequence[Polynomial]) -> list[Values]:
    """Return the values for which all `equations` are zero, and none of the polynomials `nonzero` is."""
    if not equations:
        return [{}]
    must_vanish, must_not = ([expression(ring, x, exact=True) for x in each] for each in (equations, nonzero))
    found = list(_allowed_solutions(ring, must_vanish, must_not))
    kept: list[Values] = []
    for values in sorted(found, key=len):
        if not any(all(_vanishes(k - x, values) for k, x in wider.items()) for wider in kept):
            kept.append(values)
    return kept


def _allowed_solutions(ring: Ring, equations: list[Expr], nonzero: list[Expr]) -> Iterator[Values]:
    unknowns = _Unknowns(ring, equations)
    for values in unknowns.candidates(nonzero):
        if further := [x for symbol, value in values.items() if symbol.is_real for x in _real_only_if(value)]:
            if not set(further) <= set(equations):
                yield from _allowed_solutions(ring, equations + further, nonzero)
            continue
        if not all(_is_allowed(symbol, value) for symbol, value in values.items()):
            continue
        # Squaring a root brings false solutions in, and a case may have roots at which its divisors vanish.
        if unknowns.radicals and not all(_vanishes(x, values) for x in equations):
            continue
        if all(_vanishes(x, values) is False for x in nonzero):
            yield dict(sorted(values.items(), key=lambda pair: str(pair[0])))


def _real_only_if(value: Expr) -> list[Expr]:
    """Return what must be zero for a family of values to have real members, as b must for a = j·b."""
    if not value.free_symbols or not all(symbol.is_real for symbol in value.free_symbols):
        return []
    roots = [x.base for x in value.atoms(sympy.Pow) if x.exp.is_Rational and x.exp.q == 2 and x.free_symbols]
    if roots:
        return [sympy.numer(sympy.together(radicand)) for radicand in roots if radicand.is_nonpositive]
    if not value.is_rational_function() or (imaginary := sympy.factor(sympy.im(value))) == 0:
        return []
    return [sympy.expand(sympy.numer(imaginary))]


class _Unknowns:
    """The same equations as polynomials, with u = exp(jθ) for each angle, and an unknown for each root.

    Attributes
    ----------
    phasors, radicals : dict
        The angle or the root that each new unknown stands for.
    """

    def __init__(self, ring: Ring, equations: Sequence[Expr]) -> None:
        self.budget, found = ring, ring.generators
        held = set().union(*(x.free_symbols for x in equations))
        self.phasors = {sympy.Dummy(): angle for angle in found.angles if angle.free_symbols & held}
        self.radicals = {sympy.Dummy(): root for root in found.roots if root[0].free_symbols & held}
        self._changes: Values = {}
        for u, angle in self.phasors.items():
            self._changes |= {
                sympy.cos(angle): (u + 1 / u) / 2,
                sympy.sin(angle): (u - 1 / u) / (2 * sympy.I),
            }
        self.equations = [self._changed(x) for x in equations]
        self.equations += [r**index - self._changed(base) for r, (base, index) in self.radicals.items()]
        in_angles = [symbol for angle in self.phasors.values() for symbol in angle.free_symbols]
        outside = set().union(*(x.free_symbols for x in self.equations))
        for angle in self.phasors.values():
            (symbol, *others) = sorted(angle.free_symbols, key=str)
            if others or (angle / symbol).free_symbols or in_angles.count(symbol) > 1 or symbol in outside:
                raise _unsolvable(sympy.cos(angle))

    def _changed(self, x: Expr) -> Expr:
        powers = {
            power: r ** (power.exp * index)
            for power in x.atoms(sympy.Pow)
            for r, (base, index) in self.radicals.items()
            if power.exp.is_Rational and power.exp.q == index and sympy.expand(power.base - base) == 0
        }
        return x.xreplace(powers).xreplace(self._changes)

    def candidates(self, nonzero: Sequence[Expr]) -> Iterator[Values]:
        """Yield every solution, and perhaps some false ones."""
        nonzero = [*map(self._changed, nonzero), *self.phasors]
        ring = Ring([*self.equations, *nonzero])
        wanted = set().union(*(x.free_symbols for x in self.equations))
        unknowns = [k for k, x in enumerate(ring.meanings) if x is not None and x.free_symbols & wanted]
        holders = Counter(symbol for k in unknowns for symbol in ring.meanings[k].free_symbols)
        for atom in (ring.meanings[k] for k in unknowns):
            if not atom.is_Symbol and [holders[symbol] for symbol in atom.free_symbols] != [1]:
                raise _unsolvable(atom)
        polynomials = (tuple(ring.element(x).numerator for x in each) for each in (self.equations, nonzero))
        first = [k for k in unknowns if ring.meanings[k] in self.radicals]
        for case in triangular_cases(ring, Case(*polynomials), unknowns, first):  # type: ignore[arg-type]
            steps = [step for step in reversed(case.steps) if step.unknown not in first]
            for values in self._substituted_back(ring, steps, {}):
                yield from self._in_symbols(values)

    def _substituted_back(self, ring: Ring, steps: Sequence[Step], values: Values) -> Iterator[Values]:
        if not steps:
            yield values
            return
        unknown, equation = ring.meanings[steps[0].unknown], expression(ring, steps[0].equation, exact=True)
        x = sympy.Dummy("x")
        polynomial = sympy.Poly(equation.xreplace({unknown: x}), x)
        coefficients = [tidy(each.xreplace(values)) for each in polynomial.all_coeffs()]
        if _vanishes(coefficients[0], {}):  # that is another case's
            return
        for root in _roots(coefficients, x):
            self.budget.spend(_WORK_PER_ROOT)
            yield from self._substituted_back(ring, steps[1:], values | {unknown: tidy(root)})

    def _in_symbols(self, values: Values) -> Iterator[Values]:
        """Turn the values of the phasors into those of the symbols in their angles, which must be real."""
        free = {u: sympy.exp(sympy.I * angle) for u, angle in self.phasors.items() if u not in values}
        choices = []
        for unknown, value in values.items():
            if unknown not in self.phasors:
                value = (
                    tidy(value.xreplace(free).rewrite(sympy.exp, sympy.cos)) if value.has(*free) else value
                )
                choices.append(_inverted(unknown, value))
                continue
            factor, rest = value.as_independent(*value.free_symbols, as_Add=False)
            powers = rest.as_powers_dict() if rest != 1 else {}
            if all(base in free for base in powers):
                if not _vanishes(sympy.Abs(factor) - 1, {}):
                    return
                angle = _angle_of(factor) + sum(power * self.phasors[u] for u, power in powers.items())
            else:
                angle = -sympy.I * sympy.log(value.xreplace(free))
            (symbol,) = self.phasors[unknown].free_symbols
            scale = self.phasors[unknown] / symbol
            turns = range(scale.p if scale.is_Rational else 1)
            options = [(angle + 2 * sympy.pi * k) / scale for k in turns]
            choices.append([(symbol, _within_a_turn(x) if scale.is_Integer else x) for x in options])
        yield from map(dict, itertools.product(*choices))


def _inverted(unknown: Expr, value: Expr) -> list[tuple[Expr, Expr]]:
    """Return the values of the symbol in an unknown such as a or exp(a), for which that has this value."""
    (symbol,) = unknown.free_symbols
    if unknown == symbol:
        return [(symbol, value)]
    real = sympy.Dummy(real=True)
    function = unknown.xreplace({symbol: real})
    try:
        found = sympy.solve(function - value, real)
    except NotImplementedError:
        raise _unsolvable(unknown) from None
    # SymPy solves within one period, and a function such as tan(a) has several periods in a turn.
    period = sympy.periodicity(function, real)
    if period and (periods := 2 * sympy.pi / period).is_Integer:
        found = [_within_a_turn(x + k * period) for x in found for k in range(periods)]
    return [(symbol, x) for x in found]


def _unsolvable(part: Expr) -> GraphError:
    return GraphError(
        f"the conditions cannot be solved for a symbol inside {part}; put a symbol of its own in the place "
        "of that, or give it a value with graph.subs"
    )


def _roots(coefficients: list[Expr], unknown: Expr) -> list[Expr]:
    """Return all the distinct zeros of a polynomial, as radicals where those are short."""
    if len(coefficients) == 2:
        return [-coefficients[1] / coefficients[0]]
    polynomial = sympy.Poly(coefficients, unknown)
    found = sympy.roots(polynomial, cubics=False, quartics=False)
    is_nested = any(x.base.has(sympy.Pow) for root in found for x in root.atoms(sympy.Pow))
    is_long = is_nested and polynomial.degree() > 2 and all(x.is_Rational for x in coefficients)
    if sum(found.values()) == polynomial.degree() and not is_long:
        return list(found)
    if all(x.is_number and x.is_algebraic for x in coefficients):
        x = sympy.Symbol("x")
        return list(dict.fromkeys(sympy.Poly(coefficients, x, extension=True).all_roots()))
    if sum((found := sympy.roots(polynomial)).values()) == polynomial.degree():
        return list(found)
    raise GraphError(
        f"the zeros of {polynomial.as_expr()!s:.200} have no closed form; give some of its symbols values "
        "with graph.subs"
    )


def _angle_of(phasor: Expr) -> Expr:
    real, imaginary = phasor.as_real_imag()
    guess = sympy.pi * sympy.Rational(float(sympy.atan2(imaginary, real) / sympy.pi)).limit_denominator(720)
    with contextlib.suppress(_Undecided):
        if _surely_vanishes(phasor - sympy.exp(sympy.I * guess)):
            return guess
    return sympy.atan2(tidy(imaginary), tidy(real))


def _within_a_turn(angle: Expr) -> Expr:
    """Bring the constant part of an angle to between −π and π."""
    constant = angle.as_independent(*angle.free_symbols, as_Add=True)[0]
    return angle - 2 * sympy.pi * sympy.ceiling(constant / (2 * sympy.pi) - sympy.S.Half)


def tidy(value: Expr) -> Expr:
    """Return a short expression in a simpler form, and a long one as it is."""
    if value.has(sympy.CRootOf):
        return _in_powers_of_root(value)
    if value.is_Atom or sympy.count_ops(value) > _LONGEST_TIDIED:
        return value
    if value.is_number and not value.has(sympy.cos, sympy.sin):
        return sympy.expand(sympy.sqrtdenest(sympy.radsimp(value)))
    return sympy.trigsimp(sympy.factor(value)) if value.has(sympy.cos, sympy.sin) else sympy.factor(value)


def _in_powers_of_root(value: Expr) -> Expr:
    """Write a quotient of polynomials in one `CRootOf` as a polynomial of the least degree."""
    (root, *others), x = value.atoms(sympy.CRootOf), sympy.Dummy()
    above, below = sympy.together(value.xreplace({root: x})).as_numer_denom()
    if others or value.free_symbols or not (above.is_polynomial(x) and below.is_polynomial(x)):
        return value
    above, below, least = (sympy.Poly(each, x) for each in (above, below, root.poly.as_expr(x)))
    if not all(each.domain.is_ZZ or each.domain.is_QQ for each in (above, below)) or below.rem(least).is_zero:
        return value
    return (above * below.invert(least)).rem(least).as_expr().xreplace({x: root})


def approximated(x: Expr) -> Expr:
    """Return an expression with floats for its `CRootOf`s, which SymPy is very slow to evaluate."""
    return x.xreplace({root: root.eval_approx(_DIGITS) for root in x.atoms(sympy.CRootOf)})


def _vanishes(x: Expr, values: Values) -> bool | None:
    """Whether it is zero with these values, whatever the other symbols are; None if it is not finite."""
    try:
        return _surely_vanishes(x.xreplace(values))
    except _Undecided:
        warn(
            "these solutions are not proved: an expression in their roots is zero to 40 digits, and was "
            "taken to be zero, since exact arithmetic could not decide it"
        )
        return True


def _surely_vanishes(x: Expr) -> bool | None:
    """One evaluation shows that most expressions are not zero. What looks like zero is decided exactly."""
    symbols = sorted(x.free_symbols, key=str)
    point = {symbol: (sympy.log(k + 2) / (k + 3)).evalf(_DIGITS) for k, symbol in enumerate(symbols)}
    terms = [term.xreplace(point).evalf(_DIGITS) for term in sympy.Add.make_args(approximated(x))]
    if not all(term.is_finite for term in terms):
        return None
    if abs(sympy.Add(*terms).evalf(_DIGITS)) > _NEGLIGIBLE * max(1, *(abs(term) for term in terms)):
        return False
    if x.has(sympy.CRootOf):
        return _vanishes_at_roots(x)
    try:
        ring = Ring([x])
        return is_zero(ring, ring.element(x).numerator)
    except ZeroDivisionError:
        return None
    except GraphError:
        raise _Undecided from None


def _vanishes_at_roots(x: Expr) -> bool | None:
    """Decide it for an expression with `CRootOf`s, by dividing by the least polynomial of each."""
    unknowns = {root: sympy.Dummy() for root in x.atoms(sympy.CRootOf)}
    least = [root.poly.as_expr(unknown) for root, unknown in unknowns.items()]
    sides = sympy.together(x.xreplace(unknowns)).as_numer_denom()
    try:
        above, below = (sympy.reduced(side, least, *unknowns.values())[1] for side in sides)
    except sympy.PolynomialError:
        raise _Undecided from None
    if below == 0:
        return None
    if above == 0:
        return True
    # A remainder may still be zero if it holds several roots, or other irrational numbers.
    coefficients = above.as_coefficients_dict(*above.free_symbols).values() if above.free_symbols else [above]
    if len(unknowns) == 1 and above.is_polynomial() and all(each.is_Rational for each in coefficients):
        return False
    raise _Undecided


def _is_allowed(symbol: Expr, value: Expr) -> bool:
    """Whether a value may be one that the symbol's assumptions allow."""
    if value.has(sympy.CRootOf):
        value = approximated(value).evalf(chop=True)
    if value.is_number and symbol.is_real and not _vanishes(sympy.im(value), {}):
        return False
    return not any(getattr(value, f"is_{fact}") is (not holds) for fact, holds in symbol.assumptions0.items())
