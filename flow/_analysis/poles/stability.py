"""Poles and stability, one feedback loop at a time."""

from __future__ import annotations

import cmath
import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np

from blocks.model import Array, Op, printable
from flow._analysis.model.lifted import System, layout, lift, terms_of
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.view import Names, Subject, View
from flow._analysis.poles.characteristic import Characteristic, TooHardError
from flow._analysis.poles.roots import Roots, eigenvalues, section_roots, settled
from flow._analysis.poles.winding import Arcs, Counter
from flow._errors import GraphError, quoted
from flow._ir.net import Node, Wire, is_loop
from flow._ir.sums import as_map

ON_CIRCLE = 1e-11
"""A pole this close to the unit circle is taken to be on it."""

_FEW = 64  # poles that are settled sooner than counted, however they cluster
_QUICK_ORDER = 700  # eigenvalues of this many states take about half a second
_MOST_ORDER = 4096
_MOST_LISTED = 1 << 24  # poles at the input's rate


class Dominant(NamedTuple):
    """The largest of a loop's roots, and a bound on the relative error of its size."""

    value: complex
    error: float


class Modes:
    """The free responses of one loop: every `cycle` input samples, each grows by one of `roots.values`.

    Unless they are few enough to be `listed`, questions about them are answered by counting them.
    """

    def __init__(self, system: System, period: Fraction, blocks: Sequence[str]) -> None:
        # Lags with a common factor are one delay of that length, so a comb has a single state.
        stride = max(1, int(np.gcd.reduce(system.lag)))
        self.system = System(system.row, system.column, system.lag // stride, system.weight, system.size)
        self.cycle, self.blocks = period * stride, tuple(dict.fromkeys(blocks))
        self.order = self.system.order
        self._exceeded: dict[float, bool] = {}

    @cached_property
    def listed(self) -> bool:
        """Whether the poles are few enough to be found one by one."""
        if _QUICK_ORDER < self.order <= _MOST_ORDER:  # dense loops are listed sooner than counted
            return self._characteristic.plan.effort > self.order**2 // 8
        return self.order <= _QUICK_ORDER

    @cached_property
    def _characteristic(self) -> Characteristic:
        return Characteristic(self.system)

    @cached_property
    def _counter(self) -> Counter:
        return Counter(self._characteristic)

    @cached_property
    def _eigenvalues(self) -> Array:
        return eigenvalues(self.system)

    @contextlib.contextmanager
    def _trying(self) -> Iterator[None]:
        """Turn a root finder's giving up into an error that names the loop."""
        try:
            yield
        except TooHardError:
            raise GraphError(
                f"cannot tell where the {self.order:,} poles of the loop through {quoted(self.blocks)} lie: "
                "they are too many, or too sensitive to rounding. Shorten its delays, or draw it as sections",
                self.blocks,
            ) from None

    @cached_property
    def roots(self) -> Roots:
        if self.system.size == 1 and self.order <= 2:
            return section_roots(self.system)
        with self._trying():
            if self.order > _MOST_ORDER:
                raise GraphError(
                    f"cannot tell where the {self.order:,} poles of the loop through {quoted(self.blocks)} "
                    f"lie: they are too many, above {_MOST_ORDER:,}. flow.stability gives the outermost",
                    self.blocks,
                )
            return settled(self._characteristic, self._eigenvalues)

    @property
    def landmarks(self) -> Array:
        """The poles, well enough to show where the response is sharp. They are exact if one is undamped."""
        return self.roots.values if self.order <= _FEW or self.exceeds(1 - ON_CIRCLE) else self._eigenvalues

    @cached_property
    def sharp_arcs(self) -> Arcs:
        """Short arcs of the unit circle that lead up to every pole near it. No pole may be on it."""
        with self._trying():
            starts, widths = self._counter.survey(0.0).halved
        if self._characteristic.real:  # only the upper half was surveyed
            return Arcs(np.append(starts, -starts - widths), np.tile(widths, 2))
        return Arcs(starts, widths)

    def poles(self) -> Array:
        """Every z, at the input rate, with z^cycle among the values."""
        roots, power, values = self.cycle.numerator, self.cycle.denominator, self.roots.values
        if roots * len(values) > _MOST_LISTED:
            raise GraphError(
                f"the loop through {quoted(self.blocks)} has {roots * len(values):,} poles, too many to "
                "list; flow.stability gives the outermost",
                self.blocks,
            )
        if roots == 1:
            return values**power
        angles = (np.angle(values)[:, None] * power + 2 * np.pi * np.arange(roots)) / roots
        return np.ravel(np.abs(values)[:, None] ** (power / roots) * np.exp(1j * angles))

    def exceeds(self, radius: float) -> bool:
        """Whether some value lies outside this circle."""
        if radius not in self._exceeded:
            self._exceeded[radius] = self._exceeds(radius)
        return self._exceeded[radius]

    def _exceeds(self, radius: float) -> bool:
        if self.order <= _FEW or (self.listed and self.order > _QUICK_ORDER):
            return abs(self.dominant.value) > radius
        if self.system.contracts(radius):
            return False
        with self._trying():
            return self._counter.survey(math.log(radius)).outside > 0

    @cached_property
    def dominant(self) -> Dominant:
        if self.listed:
            with contextlib.suppress(GraphError):  # counting may yet succeed
                values, errors = self.roots
                sizes = np.abs(values)
                tied = np.flatnonzero(sizes >= sizes.max() * (1 - 1e-13))
                k = tied[values.imag[tied].argmax()]
                error = float((sizes + errors).max() / sizes[k] - 1) if sizes[k] else 0.0
                return Dominant(complex(values[k]), error)
        with self._trying():
            s, error = self._counter.outermost([-ON_CIRCLE, ON_CIRCLE])
        value = cmath.exp(s)
        upper = complex(value.real, abs(value.imag)) if self._characteristic.real else value
        return Dominant(upper, error)


def loop_modes(view: View, *, idle: bool = False) -> list[Modes]:
    """The modes of each loop that an input can excite, and with `idle` those of lanes that none reaches."""
    if not any(map(is_loop, view.components)):
        return []
    live = {wire: np.full(wire.shape.elements, wire in view.driven) for wire in view.net.inputs.values()}
    found: list[Modes] = []
    for component in view.components:
        fed = {node.outputs[0]: _fed(node, live) for node in component}
        if is_loop(component):
            found += _modes_of(view, component, fed, idle)
        live.update(fed)
    return found


def _fed(node: Node[Op], live: dict[Wire, Array]) -> Array:
    """Which real numbers of a node's output depend on those that are `live`."""
    mask = np.zeros(node.writes[0].elements, bool)
    if not as_map(node):
        return mask | any(live[wire].any() for wire in node.inputs if wire in live)
    terms = terms_of(node)
    for read, wire in enumerate(node.inputs):
        if wire in live:
            own = terms.read == read
            mask[terms.row[own][live[wire][terms.column[own] % wire.shape.elements]] % len(mask)] = True
    return mask


def _modes_of(view: View, loop: Sequence[Node[Op]], fed: dict[Wire, Array], idle: bool) -> Iterator[Modes]:
    """Yield the modes of each independent part of a loop, and extend `fed` to all that it carries round."""
    period = view.period_of(loop)
    places = layout(view, fed, period)
    system = lift(loop, places)
    live = system.reached(np.concatenate([places[wire][:, mask].ravel() for wire, mask in fed.items()]))
    if idle:  # real parts only: the imaginary part of a lane that stays real is no state
        lanes = [place.reshape(len(place), wire.shape.lanes, -1) for wire, place in places.items()]
        live |= system.reached(np.concatenate([x[:, ~live[x].any(axis=(0, 2)), 0].ravel() for x in lanes]))
    fed.update({wire: np.asarray(live[place].any(axis=0)) for wire, place in places.items()})
    # Seen as pairs of real numbers, a complex loop would show each pole's mirror image too.
    paired = system.paired() if all(wire.shape.complex for wire in fed) else None
    if paired is not None:
        system, live = paired, live[::2] | live[1::2]
    names, seen = [node.name for node in loop], {}
    for piece in system.among(live).cycles():
        key = b"".join(field.tobytes() for field in (piece.row, piece.column, piece.lag, piece.weight))
        if key not in seen:  # lanes are often alike
            seen[key] = Modes(piece, period, names)
        yield seen[key]


@dataclass(frozen=True, repr=False)
class Stability:
    """What `stability` found. Its truth value is `stable`: every pole is inside the unit circle.

    Attributes
    ----------
    marginal : bool
        The outermost pole is on the circle, to within 1e-11.
    pole : complex or None
        That pole; None if there is no feedback.
    blocks : tuple of str
        The blocks of its loop.
    error : float
        A bound on the error of `radius`.
    """

    stable: bool
    marginal: bool = False
    pole: complex | None = None
    blocks: tuple[str, ...] = ()
    error: float = 0.0

    @property
    def radius(self) -> float:
        """The magnitude of the outermost pole."""
        return abs(self.pole or 0.0)

    def __bool__(self) -> bool:
        return self.stable

    @printable
    def __repr__(self) -> str:
        verdict = "Stable" if self else "Marginally stable" if self.marginal else "Unstable"
        return f"{verdict}: {self._where}"

    @property
    def _where(self) -> str:
        if self.pole is None:
            return "there is no feedback"
        pole = self.pole.real if abs(self.pole.imag) < 1e-12 else self.pole
        return (
            f"the loop through {quoted(self.blocks)} has a pole at {pole:.6g} (radius {self.radius:.10g}, "
            f"frequency {np.angle(pole) / (2 * np.pi):.6g})"
        )


def judge(loops: Sequence[Modes]) -> Stability:
    """The verdict on these loops."""
    if not loops:
        return Stability(True)
    verdicts = [_verdict(loop) for loop in loops]
    return max(verdicts, key=lambda v: (not (v.stable or v.marginal), v.marginal, v.radius))


def _verdict(loop: Modes) -> Stability:
    value, error = loop.dominant
    scale = float(1 / loop.cycle)
    size = abs(value)
    pole = value if scale == 1 else cmath.rect(size**scale, cmath.phase(value) * scale)
    error = abs(pole) * (error * scale + 1e-15)
    return Stability(size < 1 - ON_CIRCLE, abs(size - 1) <= ON_CIRCLE, pole, loop.blocks, error)


class Lasting(NamedTuple):
    """The modes of every loop, and those among them that never die away."""

    loops: list[Modes]
    undamped: list[Modes]


def lasting(view: View) -> Lasting:
    """Find the modes of a linear view, and refuse it if any of them grows."""
    loops = loop_modes(view.linear())
    undamped = [loop for loop in loops if loop.exceeds(1 - ON_CIRCLE)]
    if growing := [loop for loop in undamped if loop.exceeds(1 + ON_CIRCLE)]:
        raise refusal(view, growing)
    return Lasting(loops, undamped)


def require_stable(view: View) -> None:
    """Refuse a view unless it is linear and all its modes die away."""
    if undamped := lasting(view).undamped:
        raise refusal(view, undamped)


def refusal(view: View, loops: Sequence[Modes]) -> GraphError:
    """The error for an analysis that these loops, which do not die away, make impossible."""
    verdict = judge(loops)
    state = "only marginally stable, and may never die away" if verdict.marginal else "unstable"
    return GraphError(f"{view.blocks.diagram} is {state}: {verdict._where}", verdict.blocks)


@blaming_size
def poles(graph: Subject, *, input: str | None = None, output: Names = None) -> Array:
    """The z-plane poles of a linear graph's feedback loops, outermost first.

    Each is checked by its residual, and is right to about 12 digits however closely they cluster.
    z is at the rate of the (first) input, so a pole p after `Decimator(M)` appears as the M roots of
    z^M = p. Delays and FIR filters outside loops add none. A pole that a zero cancels is still listed.

    Parameters
    ----------
    graph : Graph or Block
        A linear graph.
    input : str, optional
        Leave out every mode that this input cannot reach.
    output : str or sequence of str, optional
        Leave out the loops that these outputs, named wires or blocks do not depend on.

    Examples
    --------
    >>> from blocks import IIR
    >>> poles(IIR([1], [1, -0.5])).tolist()
    [(0.5+0j)]
    """
    loops = loop_modes(View(graph, input, output).linear(), idle=input is None)
    found = np.concatenate([np.zeros(0, complex), *(loop.poles() for loop in loops)])
    return found[np.lexsort((-found.imag, -np.abs(found).round(12)))]


@blaming_size
def stability(graph: Subject, *, input: str | None = None, output: Names = None) -> Stability:
    """Whether every pole of a linear graph is inside the unit circle, and where the outermost is.

    Loops with too many poles to list are judged too. If no precision within reach settles the
    question, it raises a `GraphError` and does not guess.

    Parameters
    ----------
    graph : Graph or Block
        A linear graph.
    input : str, optional
        Leave out every mode that this input cannot reach.
    output : str or sequence of str, optional
        Leave out the loops that these outputs, named wires or blocks do not depend on.

    Examples
    --------
    >>> from blocks import IIR
    >>> stability(IIR([1], [1, -2, 1])).marginal
    True
    """
    return judge(loop_modes(View(graph, input, output).linear(), idle=input is None))
