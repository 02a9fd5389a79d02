"""Proof that two linear graphs compute the same thing, for all values of their symbols."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import printable
from flow._analysis.model.view import end_to_end, widened
from flow._ir.net import Wire
from flow.algebra._expressions import formula, is_zero
from flow.algebra._model import Model, refusing
from flow.algebra._ring import Ratio, Ring
from flow.algebra._system import Arithmetic, Component, System

_ROUNDING = 1e-12  # a difference below this, relative to the responses, is put down to rounded coefficients
_LONGEST_SHOWN = 300  # characters of a difference


@dataclass(frozen=True, repr=False, eq=False)
class Proof:
    """What `equivalent` found. Its truth value is `equivalent`.

    Attributes
    ----------
    equivalent : bool
    reason : str
        For what it is proved, or where the graphs differ.
    difference : SymPy expression or None
        The first graph's response less the second's, at the place that the `reason` names.
    """

    equivalent: bool
    reason: str
    difference: Any = None

    def __bool__(self) -> bool:
        return self.equivalent

    @printable
    def __repr__(self) -> str:
        return f"{'Equivalent' if self else 'Not equivalent'}: {self.reason}"


def equivalent(a: Any, b: Any, *, named: bool = False, dtype: DTypeLike = np.float64) -> Proof:
    """Prove or refute that two linear graphs give the same outputs, for all values of their symbols.

    The arithmetic is exact, so graphs that differ by a rounding error are not equivalent; for those there is
    `flow.check_equivalent`. Ports are matched in order.

    Parameters
    ----------
    a, b : Graph, Block or Bank
        The two sides. Of a bank, the round trip is taken.
    named : bool
        True lets each named filter stand for any filter. One name is one filter, in both graphs.
    dtype : dtype
        The input type. Give a complex one to tell `Real` or `Conjugate` from a plain wire.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> before, after = FIR([1, 0, 1], name="H(z²)"), FIR([1, 1], name="H(z)")
    >>> equivalent(before >> Decimator(2), Decimator(2) >> after, named=True)
    Equivalent: proved for every real input, and any H
    """
    left, right = end_to_end(a), end_to_end(b)
    models = [Model(widened(*pair), dtype=dtype, named=named) for pair in ((left, right), (right, left))]
    if mismatch := next(_port_differences(*models), None):
        return Proof(False, mismatch)
    with refusing(*models):
        arithmetic = Arithmetic(models)
        ring = arithmetic.ring
        first, second = (_by_port(System(model, arithmetic)) for model in models)
        for place in sorted(first.keys() | second.keys()):
            gains = first.get(place, ring.zero), second.get(place, ring.zero)
            if not is_zero(ring, (difference := ring.subtract(*gains)).numerator):
                return _refutation(models[0], arithmetic, place, gains, difference)
    return Proof(True, _scope(models))


def _port_differences(a: Model, b: Model) -> Iterator[str]:
    for side, ours, theirs in ("input", a.inputs, b.inputs), ("output", a.outputs, b.outputs):
        if len(ours) != len(theirs):
            yield f"the first has {len(ours)} {side}(s), but the second has {len(theirs)}"
        for (name, x), y in zip(ours.items(), theirs.values(), strict=False):
            if x.shape.lanes != y.shape.lanes:
                yield f"{side} '{name}' is {x.shape} in the first, but {y.shape} in the second"
            if x.rate / a.rate != y.rate / b.rate:
                rates = f"{x.rate / a.rate} in the first, but {y.rate / b.rate} in the second"
                yield f"{side} '{name}' has the rate {rates}"


_End = tuple[int, int, int, bool]  # a `Component`, with the number of its port in place of its wire
_Place = tuple[_End, _End]


def _by_port(system: System) -> dict[_Place, Ratio]:
    """Return the gain from each component of an input to each of an output."""

    def ends(component: Component, ports: dict[str, Wire]) -> list[_End]:
        wire, *rest = component
        return [(k, *rest) for k, port in enumerate(ports.values()) if port is wire]  # type: ignore[misc]

    return {
        (source, target): gain
        for y, row in system.responses().items()
        for target in ends(y, system.model.outputs)
        for x, gain in row.items()
        for source in ends(x, system.model.inputs)
    }


def _scope(models: list[Model]) -> str:
    symbols = sorted({symbol.name for model in models for symbol in model.symbols})
    nodes = (node for model in models for node in model.net.nodes if node not in model.terms)
    filters = sorted({node.item.stem for node in nodes})  # type: ignore[attr-defined]
    parts = [f"proved for every {'complex' if models[0].view.dtype.kind == 'c' else 'real'} input"]
    parts += [f"all values of {', '.join(symbols)}"] if symbols else []
    parts += [f"any {', '.join(filters)}"] if filters else []
    return ", and ".join(parts)


def _refutation(
    model: Model, arithmetic: Arithmetic, place: _Place, gains: tuple[Ratio, Ratio], difference: Ratio
) -> Proof:
    def port(end: _End, ports: dict[str, Wire]) -> str:
        index, _, lane, conjugate = end
        name, wire = list(ports.items())[index]
        text = f"lane {lane} of '{name}'" if wire.shape.lanes > 1 else f"'{name}'"
        return f"the conjugate of {text}" if conjugate else text

    source, target = port(place[0], model.inputs), port(place[1], model.outputs)
    number, phase = place[0][1], place[1][1]
    if arithmetic.by_alias:
        where = f"the gains of {f'alias {number} of ' if number else ''}{source} in {target}"
    else:
        count = int(list(model.outputs.values())[place[1][0]].rate / model.rate * arithmetic.period)
        samples = f"samples {phase}, {phase + count}, … of " if count > 1 else ""
        where = f"the responses in {samples}{target} to an impulse at sample {number} of {source}"
    ring = arithmetic.ring
    shown = formula(ring, difference, arithmetic.unit)
    text = str(shown) if len(difference.numerator) < _LONGEST_SHOWN else "a long formula"
    reason = f"{where} differ by {text if len(text) <= _LONGEST_SHOWN else text[:_LONGEST_SHOWN] + ' …'}"
    if ring.generators.rounded and _size(ring, difference) <= _ROUNDING * max(
        1, *(_size(ring, x) for x in gains)
    ):
        reason += (
            "\n  That is no more than the rounding of their coefficients. Give those as SymPy's exact "
            "numbers, or use flow.check_equivalent, which has a tolerance."
        )
    return Proof(False, reason, shown)


def _size(ring: Ring, a: Ratio) -> float:
    """Return roughly how large the coefficients of a quotient are."""
    above, below = (max(map(abs, ring.reduced(x).coeffs()), default=0) for x in (a.numerator, ring.below(a)))
    return float(above / below)
