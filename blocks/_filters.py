"""Time-invariant filters."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from blocks._arithmetic import Gain
from blocks._block import Block
from blocks._slips import check_frequency, check_not_a_ratio, check_not_sections
from blocks._time import Delay
from blocks.model import (
    Array,
    Equation,
    Expression,
    Formula,
    Linear,
    Shape,
    Terms,
    Traced,
    coefficients,
    equation,
    sample_rate,
    whole,
)
from blocks.model._equations import difference, leading_zeros, weighted_sum
from blocks.model._symbol_text import written_filter

_SUBSCRIPT = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


def _stretched(polynomial: Array, ratio: Fraction) -> Array:
    """Coefficients along the last axis, with z replaced by z^ratio."""
    kept = polynomial[..., :: ratio.denominator]
    result = np.zeros((*kept.shape[:-1], (kept.shape[-1] - 1) * ratio.numerator + 1), kept.dtype)
    result[..., :: ratio.numerator] = kept
    return result


def _monic(b: Array, a: Array, rounding: Callable[[Array], Array]) -> tuple[Array, Array]:
    """b and a scaled to a[0] = 1, which is no multiplier, and then rounded."""
    b, a = rounding(b / a[..., :1]), rounding(a / a[..., :1])
    a[..., 0] = 1
    return b, a


def _check_divisor(values: Array, what: str) -> None:
    # A stand-in passes: a retune to zero gives weights that are not finite, and is then sent here.
    if not isinstance(values, Traced) and not values.all():
        raise ValueError(f"{what} must not be zero")


class FIR(Block):
    """y[n] = Σ taps[k] · x[n − k]. With 2-D `taps`, each row filters one lane.

    A scalar input is spread over the lanes, so `FIR([h0, h1])` is a two-channel bank.

    Parameters
    ----------
    taps : array of shape (taps,) or (lanes, taps)
        The impulse response.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"taps": 1}

    def __init__(self, taps: ArrayLike, *, name: str | None = None) -> None:
        self.taps = coefficients(taps, "FIR taps", (1, 2))
        if self.taps.ndim == 2 and isinstance(self.taps, np.ndarray):
            check_not_a_ratio(taps, self.taps, "FIR")
            check_not_sections(self.taps)
        super().__init__(name=name)

    def label(self) -> str:
        return self._spelled_out() or ("Hₖ(z)" if self.coefficient_lanes else "H(z)")

    def _spelled_out(self) -> str | None:
        return written_filter(self.taps) if self.free_symbols else None

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return [difference(self.taps, None, inputs[0])]


class PolyphaseBranch(Block):
    """One polyphase component of `taps`, as a filter at the low rate.

    Type I (`kind=1`) is E_l with e_l[n] = taps[n·branches + l]; type II is R_l = E_(branches−1−l).

    Parameters
    ----------
    taps : sequence
        The whole filter's impulse response.
    branches : int
        The number of components.
    index : int
        Which component this is, from 0.
    kind : {1, 2}
        The type of the decomposition.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"taps": 1}

    def __init__(
        self, taps: ArrayLike, branches: int, index: int, kind: int = 1, *, name: str | None = None
    ) -> None:
        self.taps = coefficients(taps, "PolyphaseBranch taps", (1,))
        self.branches = whole(branches, "PolyphaseBranch branches")
        self.index = whole(index, "PolyphaseBranch index", 0, self.branches - 1)
        self.kind = whole(kind, "PolyphaseBranch kind", 1, 2)
        super().__init__(name=name)

    def label(self) -> str:
        return f"{'ER'[self.kind - 1]}{str(self.index).translate(_SUBSCRIPT)}(z)"

    def _own_taps(self) -> Array:
        phase = self.index if self.kind == 1 else self.branches - 1 - self.index
        return self.taps[phase :: self.branches] if phase < len(self.taps) else np.zeros(1)

    def _spelled_out(self) -> str | None:
        return written_filter(self._own_taps())

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return [difference(self._own_taps(), None, inputs[0])]

    def rounded(self, rounding: Callable[[Array], Array]) -> Block:
        return self.replace(taps=rounding(self.taps))


class IIR(Block):
    """The filter B(z)/A(z), as in `scipy.signal.lfilter`. With 2-D `b` or `a`, each row is a lane.

    High orders are ill-conditioned in this form; prefer `SOS`.

    Parameters
    ----------
    b, a : number, or array of shape (order + 1,) or (lanes, order + 1)
        The numerator and denominator, in powers of z⁻¹.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"b": 1, "a": 1}

    def __init__(self, b: ArrayLike, a: ArrayLike, *, name: str | None = None) -> None:
        self.b = np.atleast_1d(coefficients(b, "IIR b", (0, 1, 2)))
        self.a = np.atleast_1d(coefficients(a, "IIR a", (0, 1, 2)))
        _check_divisor(self.a[..., 0], "IIR a[0]")
        super().__init__(name=name)

    def label(self) -> str:
        return self._spelled_out() or "B(z)/A(z)"

    def _spelled_out(self) -> str | None:
        return written_filter(self.b, self.a) if self.free_symbols else None

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        return [difference(self.b, self.a, inputs[0])]

    def stretched(self, ratio: Fraction) -> Block:
        b, a = self._expressions.get("b", self.b), self._expressions.get("a", self.a)
        return self.replace(b=_stretched(b, ratio), a=_stretched(a, ratio))

    def rounded(self, rounding: Callable[[Array], Array]) -> Block:
        b, a = _monic(self.b, self.a, rounding)
        return self.replace(b=b, a=a)


class SOS(Block):
    """A cascade of second-order sections, rows of b0 b1 b2 a0 a1 a2 as in `scipy.signal.sosfilt`.

    Parameters
    ----------
    sos : array of shape (sections, 6), or one such for each lane
        Lanes may have different numbers of sections. Shorter ones are filled up with 1 0 0 1 0 0.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"sos": 2}

    def __init__(self, sos: ArrayLike, *, name: str | None = None) -> None:
        sections = coefficients(_evened(sos), "SOS sections", (1, 2, 3))
        self.sos = sections[None] if sections.ndim == 1 else sections
        if self.sos.shape[-1] != 6:
            raise ValueError(
                f"SOS sections need 6 columns, b0 b1 b2 a0 a1 a2; got shape {sections.shape}. "
                "Design them with output='sos', or for a pair (b, a) write IIR(b, a)"
            )
        check_not_a_ratio(sos, self.sos, "SOS")
        _check_divisor(self.sos[..., 3], "SOS a0, the fourth column,")
        super().__init__(name=name)

    def label(self) -> str:
        return "Hₖ(z)" if self.coefficient_lanes else "H(z)"

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        sections = np.moveaxis(self.sos, -2, 0)
        wires = ["x0", *(f"section{k}" for k in range(len(sections) - 1)), "y0"]
        (x,), (y,) = inputs, self.shapes(inputs)
        return [
            difference(section[..., :3], section[..., 3:], y if k else x, wires[k], wires[k + 1])
            for k, section in enumerate(sections)
        ]

    def stretched(self, ratio: Fraction) -> Block | None:
        if ratio > 1:
            return None
        sos = self._expressions.get("sos", self.sos)
        sections = sos * [1, 0, 0, 1, 0, 0]
        if ratio == Fraction(1, 2):
            sections[..., 1::3] = sos[..., 2::3]
        return self.replace(sos=sections + 0)

    def rounded(self, rounding: Callable[[Array], Array]) -> Block:
        return self.replace(sos=np.concatenate(_monic(self.sos[..., :3], self.sos[..., 3:], rounding), -1))


def _evened(sos: Any) -> Any:
    """Lanes of different numbers of sections, made equal by sections that pass their input on."""
    if not isinstance(sos, list | tuple) or not all(isinstance(x, list | tuple | np.ndarray) for x in sos):
        return sos
    lanes = [coefficients(lane, "SOS sections", (1, 2)) for lane in sos]
    if all(lane.ndim == 1 for lane in lanes) or any(lane.shape[-1] != 6 for lane in lanes):
        return sos
    most = max(lane.size for lane in lanes) // 6
    return [np.vstack([lane, *[[1, 0, 0, 1, 0, 0]] * (most - lane.size // 6)]) for lane in lanes]


class PolynomialMatrix(Block):
    """E(z) = Σ matrices[k] · z^−k on a vector wire.

    Parameters
    ----------
    matrices : array of shape (order + 1, output lanes, input lanes)
        The coefficient of each power of z⁻¹.
    name : str, optional
    """

    coefficient_axes: ClassVar = {"matrices": 3}
    lanewise = False

    def __init__(self, matrices: ArrayLike, *, name: str | None = None) -> None:
        self.matrices = coefficients(matrices, "PolynomialMatrix matrices", (3,))
        self.input_width = self.matrices.shape[2]
        super().__init__(name=name)

    def label(self) -> str:
        return "E(z)"

    def shapes(self, inputs: Sequence[Shape]) -> tuple[Shape, ...]:
        return (self._shape(self.matrices.shape[1], inputs),)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        first = leading_zeros(self.matrices[:1])
        matrices = self.matrices[first:]
        lag, row, column = np.ix_(*map(np.arange, matrices.shape))
        (y,) = self.shapes(inputs)
        return equation(Linear(Terms.of(inputs, y, row, -first - lag, column, matrices)))


class _Resonant(Block):
    coefficient_axes: ClassVar = {"frequency": 0, "gain": 0}
    makes_complex = True
    _direct: ClassVar[bool]  # whether the present input reaches the output

    def __init__(
        self, frequency: ArrayLike, gain: ArrayLike, *, fs: float = 1.0, name: str | None = None
    ) -> None:
        kind = type(self).__name__
        self.frequency = coefficients(frequency, f"{kind} frequency", (0, 1), real=True)
        self.gain = coefficients(gain, f"{kind} gain", (0, 1))
        self.fs = sample_rate(fs, kind)
        check_frequency(self.frequency, self.fs, kind)
        super().__init__(name=name)

    def _pole_and_gain(self) -> tuple[Array, ...]:
        quarters = 4 * self.frequency / self.fs
        pole = np.exp(0.5j * np.pi * quarters)
        if not isinstance(pole, Traced):  # 1, j, −1 and −j are made exact; a trace would lose its slope there
            pole = np.where(quarters % 1 == 0, pole.round(), pole)
        return np.broadcast_arrays(pole, self.gain)

    def equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        pole, gain = self._pole_and_gain()
        return [weighted_sum("y0", (gain * self._direct, "x0", 0), (gain * pole, "x0", 1), (pole, "y0", 1))]

    def tunable_equations(self, inputs: Sequence[Shape]) -> list[Equation]:
        """y = p·(y[n − 1] + K·x[n − 1]), plus K·x if it is lossless, with a new pole p for each sample.

        A ramp then moves the frequency in a straight line, and the pole stays on the unit circle.
        """
        x_before, y_before, x = (Expression("input", position=k) for k in range(3))
        frequency, gain, turn = (Expression("parameter", position=k) for k in range(3))
        pole = Expression("exp", (Expression("multiply", (turn, frequency)),))
        total = Expression("add", (y_before, Expression("gain", (gain, x_before))))
        y, reads = Expression("multiply", (pole, total)), ["x before", "y before"]
        if self._direct:
            y = Expression("add", (y, Expression("gain", (gain, x))))
            reads.append("x0")
        formula = Formula(y, [self.frequency, self.gain, np.array(2j * np.pi / self.fs)])
        return [
            weighted_sum("x before", (1, "x0", 1))._replace(shapes={"x before": inputs[0]}),
            weighted_sum("y before", (1, "y0", 1)),
            Equation(formula, tuple(reads), ("y0",)),
        ]

    def transposed(self, inputs: Sequence[Shape], conjugate: bool) -> list[Block]:
        return [self.replace(frequency=-self.frequency, gain=self.gain.conj()) if conjugate else self]


class Resonator(_Resonant):
    """K·p/(z − p) with K = `gain` and p = exp(j2π·frequency/fs).

    The pole is on the unit circle, so it belongs inside a loop. It has no feedthrough.

    Parameters
    ----------
    frequency : number, or one per lane
        The pole's frequency, in the units of `fs`.
    gain : number, or one per lane
        K, which may be complex.
    fs : float
        The sample rate.
    name : str, optional
    """

    _direct = False

    def label(self) -> str:
        return "Kp/(z−p)"

    def expanded(self, graph: Any, *signals: Any) -> Any:
        """s ← p·s + (K·p)·x."""
        (pole, gain), y = self._pole_and_gain(), graph.feedback()
        y.close(((y >> Gain(pole, name="p")) + (signals[0] >> Gain(gain * pole, name="Kp"))) >> Delay(1))
        return y


class LosslessResonator(_Resonant):
    """K(z + p)/(z − p) with K = `gain` and p = exp(j2π·frequency/fs).

    Parameters
    ----------
    frequency : number, or one per lane
        The pole's frequency, in the units of `fs`.
    gain : number, or one per lane
        K, which may be complex.
    fs : float
        The sample rate.
    name : str, optional
    """

    _direct = True

    def label(self) -> str:
        return "K(z+p)/(z−p)"

    def expanded(self, graph: Any, *signals: Any) -> Any:
        """y = K·x + 2t, with t ← p·(t + K·x)."""
        (pole, gain), state = self._pole_and_gain(), graph.feedback()
        direct = signals[0] >> Gain(gain, name="K")
        y = direct + 2 * state
        state.close((state + direct) >> Gain(pole, name="p") >> Delay(1))
        return y
