"""Formulas that print as a textbook has them, in rising powers of z⁻¹, and not as 1 + 2/z + z**(-2)."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import sympy

from flow.algebra._generators import Expr

z = sympy.Symbol("z")
"""The variable of the formulas, `sympy.Symbol("z")`."""


class _InTextbookOrder:
    """Changes how an expression prints and nothing else. It equals the plain one."""

    __slots__ = ()
    args: tuple[Expr, ...]

    @property
    def func(self) -> Any:
        return type(self).__bases__[-1]

    def _plain(self) -> Expr:
        return self.func(*self.args, evaluate=False)

    def __eq__(self, other: object) -> bool:
        return bool(self._plain() == (other._plain() if isinstance(other, _InTextbookOrder) else other))

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self._plain())

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self.func, self.args

    def _latex(self, printer: Any) -> str:
        above, below = _sides(self._plain(), printer._print, r"\left({}\right)", "{} {}", "z^{{{}}}")
        return above if below is None else rf"\frac{{{above}}}{{{below}}}"

    def _sympystr(self, printer: Any) -> str:
        above, below = _sides(self._plain(), printer._print, "({})", "{}*{}", "z**({})")
        if below is None:
            return above
        return f"({above})/({below})" if " " in above else f"{above}/({below})"


# SymPy orders and hashes expressions by the names of their classes, so these keep the names of their parents.
_ORDERED = {
    kind: type(kind.__name__, (_InTextbookOrder, kind), {"__slots__": ()})
    for kind in (sympy.Add, sympy.Mul, sympy.Pow)
}


def in_textbook_order(formula: Expr) -> Expr:
    """Return an expression that equals a polynomial in z⁻¹, or a quotient of two, and prints as one."""
    if type(formula) not in _ORDERED or not formula.has(z):
        return formula
    ordered = sympy.Basic.__new__(_ORDERED[type(formula)], *formula.args)
    ordered.is_commutative = True
    return ordered


def _sides(
    formula: Expr, write: Callable[[Expr], str], brackets: str, product: str, power: str
) -> tuple[str, str | None]:
    """Write the numerator, and the denominator if it has z in it, with these three patterns."""

    def polynomial(terms: Expr) -> str:
        gains: dict[Expr, list[Expr]] = {}
        for term in sympy.Add.make_args(terms):
            factors = sympy.Mul.make_args(term)
            exponent = sum(x.as_base_exp()[1] for x in factors if x.as_base_exp()[0] == z)
            gains.setdefault(exponent, []).append(sympy.Mul(*(x for x in factors if x.as_base_exp()[0] != z)))
        text = ""
        for exponent in sorted(gains, reverse=True):
            gain = sympy.Add(*gains[exponent])
            is_negative = not gain.is_Add and gain.could_extract_minus_sign()
            gain = -gain if is_negative else gain
            written = write(gain)
            if exponent:
                delay = "z" if exponent == 1 else power.format(exponent)
                written = brackets.format(written) if gain.is_Add else written
                written = delay if gain == 1 else product.format(written, delay)
            text += (" - " if is_negative else " + ") + written
        return text[3:] if text.startswith(" +") else "-" + text[3:]

    factors = sympy.Mul.make_args(formula)
    below = [x for x in factors if x.is_Pow and x.exp == -1 and x.base.is_Add and x.has(z)]
    if len(below) != 1:
        return polynomial(formula), None
    return polynomial(sympy.Mul(*(x for x in factors if x is not below[0]))), polynomial(below[0].base)


def typeset_lines(lines: Iterable[str]) -> str:
    """Return lines of LaTeX as a notebook shows them, one below the other."""
    return (
        r"$\displaystyle \begin{array}{l} "
        + r" \\ ".join(rf"\displaystyle {x}" for x in lines)
        + r" \end{array}$"
    )


class AliasTerms(list[Any]):
    """A list of formulas that a notebook typesets as T(z), A₁(z) and so on."""

    def _repr_latex_(self) -> str:
        names = ["T", *(f"A_{{{k}}}" for k in range(1, len(self)))]
        return typeset_lines(f"{name}(z) = {sympy.latex(x)}" for name, x in zip(names, self, strict=False))
