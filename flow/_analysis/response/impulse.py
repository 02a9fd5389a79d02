"""What impulses show: the impulse response, the polyphase matrix and the worst-case gain."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blocks.model import Array, whole
from flow._analysis.model.memory import MOST_VALUES, blaming_size, require_room
from flow._analysis.model.probe import Probe
from flow._analysis.model.view import Names, Subject, View
from flow._analysis.poles.stability import lasting, require_stable
from flow._analysis.response.cancelled_poles import Cancelled, cancelled, too_lasting, without_mixers
from flow._errors import GraphError, quoted, warn

_SUMMING_BUDGET = 1 << 35  # in the rough units of `View.effort`
_POLYPHASE_BUDGET = 1 << 43  # hours, unless the filters are long enough to run by FFT
_SLOWEST_TAIL = 10**7  # samples in a time constant; the part cut off a quicker tail is under 1e-6 of the peak
_MOST_SUMS = 1 << 26  # for a worst-case gain: one for each lane of each sample in a period


def _duration(probe: Probe, model: Cancelled | None) -> int:
    """Input samples until the response is over. A pole on the circle will do if a zero cancels it."""
    if model and model.ends.all():
        return model.length
    lasting(probe.view)
    if model or not probe.decay.ends:
        require_stable(probe.view)
        raise too_lasting(probe.view)
    return probe.decay.length


def _response(probe: Probe, model: Cancelled | None, time: int, phase: int, lane: int) -> list[Array]:
    """The samples of each target up to `time`, for an impulse at this phase and lane."""
    runs = probe.run(time, probe.impulse(probe.view.input, phase, lane))
    return model.corrected(runs, phase, lane) if model else runs


def _fits(view: View, samples: float, cure: str) -> None:
    """Refuse responses that last for so many input samples in all, for each lane, if they are too large."""
    rows = sum(wire.shape.lanes * view.rate(wire) for wire in view.targets.values())
    require_room(view, samples * view.source.shape.lanes * float(rows), cure)


def _afford(view: View, phases: int, samples: int, budget: int) -> None:
    """Refuse to follow an impulse at each phase and lane for so many samples, if that would take too long."""
    impulses = phases * view.source.shape.lanes
    if impulses * samples * view.effort > budget:
        raise view.too_large(
            f"it would take too long to follow {impulses:,} impulses, one for each lane of the input "
            "at each phase of the period",
            "shorten the period, use fewer lanes, or analyze the graph in parts",
        )


def _stacked(arrays: Sequence[Array]) -> Array:
    """The arrays along a new last axis. A single one, which may be huge, is not copied."""
    return arrays[0][..., None] if len(arrays) == 1 else np.stack(arrays, axis=-1)


def _trimmed(values: Array) -> Array:
    """The values without the zeros at the end of axis 0. One row is always kept."""
    used = np.asarray(values.reshape(len(values), -1).any(axis=1))
    return values[: len(used) - used[::-1].argmax() if used.any() else 1]


@blaming_size
def impulse_response(
    graph: Subject,
    length: int | None = None,
    *,
    phase: int = 0,
    input: str | None = None,
    output: Names = None,
    dtype: DTypeLike = np.float64,
) -> Any:
    """The output of a linear graph for a unit impulse at input sample `phase`.

    The result is shaped as that of `frequency_response`, with time in place of frequency.

    Parameters
    ----------
    graph : Graph or Block
    length : int, optional
        Samples of each output, from time 0. By default the response is given to its end, or until it has
        fallen to 1e-13 of its peak.
    phase : int
        The input sample at which the impulse stands. In a multirate graph the response depends on it.
    input, output, dtype
        As for `frequency_response`.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> impulse_response(FIR([1, 2, 3, 4]) >> Decimator(2), phase=1).tolist()
    [0.0, 2.0, 4.0]
    """
    view = View(graph, input, output, dtype).one_input().linear()
    phase = whole(phase, "phase", 0, MOST_VALUES)
    model = None
    _fits(view, 1, "analyze it in parts")
    with contextlib.suppress(GraphError):  # a response of a given length exists for an unstable graph too
        model = cancelled(View(graph, input, output) if view.dtype.kind == "c" else view)
    probe = Probe(view, quiet=model is not None, alone=True)
    if length is None:
        time = phase + _duration(probe, model)
    else:
        length = whole(length, "length", 1, MOST_VALUES)
        time = max(math.ceil(length / view.rate(wire)) for wire in view.targets.values())
    _fits(view, time, "ask for a shorter length")
    runs = [_response(probe, model, time, phase, lane) for lane in range(view.source.shape.lanes)]
    results = [_stacked(lanes)[:length] for lanes in zip(*runs, strict=True)]
    if not all(np.isfinite(result).all() for result in results):
        lasting(view)
    return view.shaped(results if length else [_trimmed(result) for result in results])


def phase_responses(view: View, phases: int) -> list[Array]:
    """Each target's whole response to an impulse at each of the first samples of a linear view's input.

    The axes are the impulse's time, the target's samples, and each of its lanes from each lane of the input.
    """
    cure = "shorten the period, or take the bank in parts"
    _fits(view, phases * phases, cure)
    model, lanes = None, view.source.shape.lanes
    with contextlib.suppress(GraphError):  # mixers with a long period have no exact model
        model = cancelled(
            View(view.graph, view.input, list(view.targets)) if view.dtype.kind == "c" else view
        )
    probe = Probe(view, quiet=model is not None, alone=True)
    time = phases + _duration(probe, model)
    _fits(view, phases * time, cure)
    _afford(view, phases, time, _POLYPHASE_BUDGET)
    runs = [_response(probe, model, time, phase, lane) for phase, lane in np.ndindex(phases, lanes)]
    stacks = (np.array(own).reshape(phases, lanes, *own[0].shape) for own in zip(*runs, strict=True))
    return [np.moveaxis(stack, 1, -1).reshape(phases, stack.shape[2], -1) for stack in stacks]


@blaming_size
def polyphase_matrix(
    graph: Subject, *, phases: int | None = None, input: str | None = None, output: Names = None
) -> Array:
    """The type I polyphase matrix E(z) = Σ E[n] · z^−n; shape (order + 1, outputs, phases).

    Column l is the input x[mN − l], so for an analysis bank E[n, k, l] = h_k[nN + l]. The rows
    are the outputs in turn; one with c samples in a period has the rows y[mc − i], i = 0 … c − 1.
    Lanes count fastest, in rows and columns alike. A recursive response is cut where it has
    fallen to 1e-13 of its peak.

    Parameters
    ----------
    graph : Graph or Block
    phases : int, optional
        N, a multiple of the graph's period in input samples. By default, the period itself.
    input, output
        As for `frequency_response`.

    Examples
    --------
    >>> from blocks import FIR, Decimator
    >>> polyphase_matrix(FIR([[1, 1], [1, -1]]) >> Decimator(2)).tolist()
    [[[1.0, 1.0], [1.0, -1.0]]]
    """
    return polyphase_of(View(graph, input, output).one_input().linear(), phases)


def polyphase_of(view: View, phases: int | None = None) -> Array:
    """The `polyphase_matrix` of a linear view with one input."""
    size = view.period if phases is None else whole(phases, "phases")
    if size % view.period:
        raise ValueError(f"phases must be a multiple of the graph's period, {view.period}, not {size}")
    _fits(view, size * size, "a polyphase matrix needs a shorter period or fewer lanes")
    _afford(view, size, size, _POLYPHASE_BUDGET)
    model, lanes = cancelled(view), view.source.shape.lanes
    probe = Probe(view, quiet=model is not None, alone=True)
    count = math.ceil(_duration(probe, model) / size) + 1
    _fits(view, count * size * size, "leave long delays out, or pick fewer outputs with output=")
    _afford(view, size, count * size, _POLYPHASE_BUDGET)
    columns = []
    for phase, lane in np.ndindex(size, lanes):
        rows = []
        for y in _response(probe, model, (count + 1) * size, size - phase, lane):
            samples = len(y) // (count + 1)
            rows.append(y[1 : 1 + count * samples].reshape(count, samples, -1)[:, ::-1].reshape(count, -1))
        columns.append(rows[0] if len(rows) == 1 else np.concatenate(rows, axis=1))
    return _trimmed(_stacked(columns))


@blaming_size
def worst_case_gain(
    graph: Subject, wires: str | Sequence[str] | None = None, *, input: str | None = None
) -> dict[str, Any]:
    """The largest magnitude each wire can reach while the input stays within ±1: Σ|h[n]|.

    A wire of full scale S cannot overflow if the input stays below S over its gain. In a
    multirate graph it is that of the wire's worst sample phase. For a complex wire it is the sum
    of moduli, which bounds both parts; so it is for the real part of a mixer's output too, if the
    graph repeats only after a million samples.
    With several inputs, and no `input`, all act at once.

    Parameters
    ----------
    graph : Graph or Block
        A linear graph whose outputs die away. A pole on the unit circle will do if a zero cancels it.
    wires : str or sequence of str, optional
        By default every block, named wire and output. Inner wires that never die away, such as the
        integrators of a CIC filter, are then given as infinite.
    input : str, optional
        The one input that acts.

    Returns
    -------
    dict
        A float, or one per lane, for each of `wires`.

    Examples
    --------
    >>> from blocks import FIR
    >>> worst_case_gain(FIR([1, -2, 1]), "y")
    {'y': 4.0}
    """
    plain = View(graph, input)
    names, net = wires, plain.blocks
    if wires is None:
        names = list(dict.fromkeys([*(wire.name for wire in net.wires()), *net.labels, *net.outputs]))
    totals: list[Array] = []
    for name in plain.signals if input is None else [input]:
        view = View(graph, name, names).linear()
        model = without_mixers(view) or cancelled(view)
        if model:
            ends = dict(zip(view.targets, model.ends, strict=True))
            endless = [key for key in (net.outputs if wires is None else ends) if not ends[key]]
            if endless:
                require_stable(View(graph, name, endless))
            sums = model.sums()
        else:
            sums = _simulated_sums(view)
        totals = [_added(a, b) for a, b in zip(totals, sums, strict=True)] if totals else sums
    return {
        name: float(total.max()) if wire.shape.width is None else total.max(axis=0)
        for (name, wire), total in zip(view.targets.items(), totals, strict=True)
    }


def absolute_sums(view: View) -> list[Array]:
    """Σ|h[n]| of each target, by sample in a period and by lane. It is infinite where h never dies away."""
    model = cancelled(view)
    if model and not model.ends.any():
        return [np.full((1, wire.shape.lanes), np.inf) for wire in view.targets.values()]
    return model.sums() if model else _simulated_sums(view)


def _simulated_sums(view: View) -> list[Array]:
    """Σ|h[n]| of each target, for each of its samples in a period and each lane."""
    _afford(view, view.period, 1, _SUMMING_BUDGET)
    shapes = [(int(view.period * view.rate(wire)), wire.shape.lanes) for wire in view.targets.values()]
    if (phases := max(map(math.prod, shapes))) > _MOST_SUMS:
        raise view.too_large(
            f"a wire has {phases:,} phases and lanes in a period, above the limit of {_MOST_SUMS:,}",
            "shorten the period, or name other wires",
        )
    probe = Probe(view, quiet=True, alone=True)
    gap = probe.spacing(_duration(probe, None))
    _afford(view, view.period, gap, _SUMMING_BUDGET)
    _warn_of_faint_tails(view)
    sums = [np.zeros(shape) for shape in shapes]
    for lane in range(view.source.shape.lanes):
        done = [0] * len(sums)
        for outputs in probe.train(lane, view.period, gap, split=True):
            for k, y in enumerate(outputs):
                if y.any():
                    _add_by_phase(sums[k], np.abs(y), done[k])
                done[k] += len(y)
    return sums


def _add_by_phase(sums: Array, sizes: Array, start: int) -> None:
    """Add each row of `sizes`, the first of which is sample number `start`, to the sum for its phase."""
    period = len(sums)
    whole_periods = len(sizes) // period * period
    folded = sizes[:whole_periods].reshape(-1, *sums.shape).sum(axis=0)
    folded[: len(sizes) - whole_periods] += sizes[whole_periods:]
    sums += np.roll(folded, start, axis=0)


def _warn_of_faint_tails(view: View) -> None:
    """Warn of a pole so slow that a tail too faint to be followed could still add to the sum."""
    loops, undamped = lasting(view)
    slow = [x for x in loops if x not in undamped and x.exceeds(math.exp(-float(x.cycle) / _SLOWEST_TAIL))]
    if slow:
        warn(
            f"the worst-case gain may be a little low: the loop through {quoted(slow[0].blocks)} rings for "
            f"over {_SLOWEST_TAIL:,} samples, and its response was followed only down to 1e-13 of the peak"
        )


def _added(a: Array, b: Array) -> Array:
    """The sum of two periodic sequences."""
    index = np.arange(math.lcm(len(a), len(b)))
    return np.asarray(a[index % len(a)] + b[index % len(b)])
