"""From a two-channel bank's filters to its graphs in another form."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

import flow
from blocks import Delay, Gain
from blocks.model import Array
from flow import Graph, GraphError
from graphs._factored.lattice import Lattice, lattice
from graphs._factored.lifting import Lifting, lifting
from graphs._factored.matrix import determinant, lengthened, made_invertible
from graphs.design._multirate.fidelity import Fidelity
from graphs.design._multirate.halfband import alternate
from graphs.design._multirate.polyphase import analysis_matrices, stacked

FORMS: dict[str, Callable[[Array, int], Lifting | Lattice]] = {"lifting": lifting, "lattice": lattice}

_MOST_TAPS = 256
_SAME = 1e-9  # of the largest tap: filters that differ by more are reported
_NEARLY = 1e-5  # the relative error up to which a bank is taken for an exact one with rounded taps
_FADING = 1e-10  # of the largest tap
_ROUNDING = 1e-14  # of the largest tap: what paths that cancel may leave in place of a zero


def factored(
    form: str, name: str, h: Sequence[Array], f: Sequence[Array] | None
) -> tuple[Graph, Graph, int, Any]:
    """Return the analysis, synthesis, delay and gain that these filters have in one of the `FORMS`."""
    if (longest := max(map(len, h))) > _MOST_TAPS:
        raise GraphError(f"{name} has a filter of {longest:,} taps, and at most {_MOST_TAPS} can be factored")
    filters = [_without_rounding(taps) for taps in h]
    lead = min(int(np.argmax(taps != 0)) for taps in filters)  # a delay that both channels share
    filters = [taps[lead:] if taps.any() else taps for taps in filters]
    lag = _lag(form, name, filters)
    stages = FORMS[form](made_invertible(lengthened(filters), lag), lag)

    analysis = Graph(f"{form} analysis")
    x = analysis.input("x")
    analysis.output("channels", stages.analyze(x >> Delay(lead) if lead else x))
    analysis.steps = tuple(stages.described())
    least = lead + 2 * lag + 1
    delay, gain = (least, 1) if f is None else _round_trip(name, h, f)
    synthesis = Graph(f"{form} synthesis")
    y = stages.synthesize(synthesis.input("channels", width=2, rate=Fraction(1, 2)))
    y = y >> Delay(delay - least) if delay > least else y
    synthesis.output("y", y if gain == 1 else y >> Gain(gain))

    error = _difference(h, flow.analysis_taps(analysis))
    if f is not None:
        error = max(error, _difference(f, flow.synthesis_taps(analysis, synthesis)))
    if not error <= 10 * _NEARLY:
        raise GraphError(f"{name} is too ill-conditioned for a {form} form: it would be off by {error:.0e}")
    if error > _SAME:
        warnings.warn(
            f"the {form} form has filters that differ from those of {name} by {error:.0e} of their largest "
            "tap, since it reconstructs exactly and the given taps only nearly do",
            stacklevel=3,
        )
    return analysis, synthesis, delay, gain


def _without_rounding(taps: Array) -> Array:
    """Return the taps with zeros for those at the level of rounding, unless the filter fades that far."""
    sizes = abs(taps) / (abs(taps).max() or 1)
    fades = ((sizes > _ROUNDING) & (sizes < _FADING)).any()
    return taps if fades else np.where(sizes > _ROUNDING, taps, 0)


def _lag(form: str, name: str, filters: Sequence[Array]) -> int:
    """Return the power of z⁻¹ that det E(z) is, and refuse filters that have no such form."""
    matrices = analysis_matrices([taps / (np.linalg.norm(taps) or 1) for taps in filters], 2)
    sizes = abs(determinant(matrices))
    lag = int(sizes.argmax())
    if sizes[lag] < _SAME or np.delete(sizes, lag).max(initial=0) > _NEARLY * sizes[lag]:
        raise GraphError(
            f"{name} has no {form} form, since det E(z) is not a single power of z: "
            "no FIR synthesis reconstructs from its channels"
        )
    if form == "lattice" and not (verdict := flow.is_paraunitary(matrices, tol=_NEARLY)):
        raise GraphError(
            f"{name} has no lattice of rotations, since it is not orthogonal (paraunitary): it is off by "
            f"{verdict.error:.2g}; use factored('lifting')"
        )
    return lag


def _round_trip(name: str, h: Sequence[Array], f: Sequence[Array]) -> tuple[int, complex]:
    """Return the delay and the gain of the filters, which must reconstruct."""
    pairs = zip([*h, *map(alternate, h)], [*f, *f], strict=True)
    paths = stacked([np.convolve(*pair) / 2 for pair in pairs])
    through, aliased = paths[0] + paths[1], paths[2] + paths[3]
    delay = int(abs(through).argmax())
    if not abs(np.append(np.delete(through, delay), aliased)).max() < _NEARLY * abs(through[delay]):
        raise GraphError(
            f"the synthesis of {name} does not undo its analysis, as that of a factored bank must; "
            "factor graphs.Bank(bank.analysis) to get one that does"
        )
    return delay, Fidelity.of(delay, complex(through[delay]), 0.0, True).gain


def _difference(given: Sequence[Array], made: Sequence[Array]) -> float:
    pairs = (stacked(pair) for pair in zip(given, made, strict=True))
    return max(float(abs(own - other).max() / abs(own).max()) for own, other in pairs)
