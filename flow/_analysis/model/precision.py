"""The use of python-flint: its precision, which all threads share, and its long calls on matrices."""

from __future__ import annotations

import contextlib
import operator
from collections.abc import Callable, Iterator
from typing import Any

from flow._analysis.model.interruptible import LONG_CALL, interruptibly
from flow._forks import fork_safe_lock

BallMatrix = Any  # a flint.arb_mat or flint.acb_mat

_MATRIX_PRODUCT = 500  # what one product within a matrix routine costs, in products of doubles

_flint_in_use = fork_safe_lock()


def load_flint() -> Any:
    """Import python-flint, so that no fork finds it half imported."""
    with _flint_in_use:
        import flint

    return flint


@contextlib.contextmanager
def precision(bits: int) -> Iterator[None]:
    """Compute with this many bits. Other analyses, and forks, wait until the old precision is back."""
    with _flint_in_use:
        context = load_flint().ctx
        before, context.prec = context.prec, bits
        try:
            yield
        finally:
            if context.prec == bits:  # otherwise a thread of the user's has just chosen its own
                context.prec = before


def slowdown(bits: int) -> float:
    """How many times longer a product of balls takes than at the lowest precisions."""
    return float(max(1, bits / 512) ** 1.5)


def determinant(matrix: BallMatrix) -> Any:
    return _matrix_call(_determinant, matrix)[0, 0]


def solution(matrix: BallMatrix, right: BallMatrix) -> BallMatrix:
    """Solve matrix · x = right. The result is NaN if the matrix may be singular."""
    return _matrix_call(_solution, matrix, right)


def product(left: BallMatrix, right: BallMatrix) -> BallMatrix:
    return _matrix_call(operator.mul, left, right)


def _determinant(matrix: BallMatrix) -> BallMatrix:
    return type(matrix)([[matrix.det()]])


def _solution(matrix: BallMatrix, right: BallMatrix) -> BallMatrix:
    return matrix.solve(right, nonstop=True)


def _matrix_call(function: Callable[..., BallMatrix], *matrices: BallMatrix) -> BallMatrix:
    """Call a function of matrices that takes cubic time, in a way that Ctrl-C can stop."""
    bits = load_flint().ctx.prec
    products = _MATRIX_PRODUCT * slowdown(bits) * matrices[0].nrows() * matrices[0].ncols() ** 2
    if products < LONG_CALL:
        return function(*matrices)
    return _unpacked(interruptibly(products, _packed_call, bits, function, *map(_packed, matrices)))


# Balls cannot be pickled, so they travel to a child process as whole numbers.
_PackedBall = tuple[tuple[int, ...], tuple[int, ...]] | None  # midpoint and radius; None if not finite
_PackedMatrix = list[list[list[_PackedBall]]]  # the real part, and the imaginary part if there is one


def _packed_call(bits: int, function: Callable[..., BallMatrix], *matrices: _PackedMatrix) -> _PackedMatrix:
    with precision(bits):
        return _packed(function(*map(_unpacked, matrices)))


def _packed(matrix: BallMatrix) -> _PackedMatrix:
    def packed(ball: Any) -> _PackedBall:
        if not ball.is_finite():
            return None
        return tuple(map(int, ball.mid().man_exp())), tuple(map(int, ball.rad().man_exp()))

    parts = [matrix.real, matrix.imag] if isinstance(matrix, load_flint().acb_mat) else [matrix]
    return [[[packed(ball) for ball in row] for row in part.tolist()] for part in parts]


def _unpacked(parts: _PackedMatrix) -> BallMatrix:
    flint = load_flint()

    def unpacked(ball: _PackedBall) -> Any:
        return flint.arb("nan") if ball is None else flint.arb(*ball)

    real, *imaginary = ([list(map(unpacked, row)) for row in part] for part in parts)
    if not imaginary:
        return flint.arb_mat(real)
    return flint.acb_mat([list(map(flint.acb, *rows)) for rows in zip(real, imaginary[0], strict=True)])
