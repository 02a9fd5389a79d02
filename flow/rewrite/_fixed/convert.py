"""`fixed_point`: from a graph in floating point to one that exports in integers."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from blocks import Block, Quantizer
from blocks.model import Array, Rounding, coefficients, whole
from flow._check.flatten import Flat
from flow._errors import warn
from flow._fit.fitting import listed_limits
from flow._fit.goal import Goal
from flow._graph import Graph
from flow._ir.net import Wire
from flow._measure.side_streams import side_streams_of_blocks
from flow._wire.names import wire_named
from flow.rewrite._diagram import to_diagram
from flow.rewrite._edit import opened, through
from flow.rewrite._fixed.choice import Choice, Target
from flow.rewrite._fixed.design import PASSING
from flow.rewrite._fixed.functions import without_signed_zeros
from flow.rewrite._fixed.integrators import unwrap
from flow.rewrite._fixed.opening import open_blocks
from flow.rewrite._fixed.scaling import Headroom, Scaling, Stated
from flow.rewrite._fixed.simulation import copied, largest_part
from flow.rewrite._fixed.stimuli import Stimuli, given_inputs, own_word
from flow.rewrite._fixed.wires import power_of_two_above

_HIGHEST_RATIO = 240.0  # dB; double precision cannot confirm much more
_SHORTEST_WORD, _LONGEST_WORD = 3, 44
_ROUND_OFF_PEAK = 6.0  # how far the error on a wire may reach, over its rms
_LEAST_HEADROOM, _MOST_HEADROOM = 1.01, 2.0  # over a worst-case bound
_PEAK_HEADROOM, _TIGHT_PEAK_HEADROOM = 2.0, 1.5  # over a signal's peak: if a ratio is asked for, and if not
_POOR_RATIO = 12.0  # dB, under which a result is warned of


def fixed_point(
    graph: Graph | Block,
    *,
    snr: float | None = None,
    bits: int | None = None,
    input_bits: int = 16,
    signal: Any = None,
    formats: Mapping[str, tuple[int, float]] | None = None,
    subject_to: Goal | Sequence[Goal] = (),
    complex: bool = False,
) -> Graph:
    """Scale a graph and choose all its words, so that it exports in integers. Its units stay the same.

    The ratio is the power of the original's output over that of the difference from it, for the same input
    words, so the errors of coefficients count. It is confirmed at each output by a bit-true run, and the
    result's `steps` state it. `flow.word_formats` lists the words.

    Parameters
    ----------
    graph : Graph or Block
        What to convert.
    snr : float, optional
        The ratio to reach, in dB, with short words. The search aims 3 dB above it.
    bits : int, optional
        The length of every signal's and coefficient's word, or with `snr` the most that one may have.
        Only integrators, and the combs that cancel them, may be longer.
    input_bits : int
        The length of the input's words. They span ±1, or more if `signal` does.
    signal : array, or a tuple with one for each input, optional
        A typical input, which sets the scaling and the ratio. Without one, no input within ±1 overflows,
        and the ratio is for uniform white noise of that range.
    formats : dict, optional
        `{name: (bits, full_scale)}` for the inputs, outputs, wires, blocks and stages of transforms whose
        words you fix. A full scale is a power of two.
    subject_to : Goal or sequence of Goal
        From `flow.goals`, each with its `db`. The rounded coefficients must still meet them.
    complex : bool
        True makes every input complex, which without a `signal` nothing else says.

    Raises
    ------
    GraphError
        If a block has no integer form, or the ratio or a goal cannot be reached. It then gives the best
        figure, and the wire that limits it.

    Examples
    --------
    >>> from blocks import FIR
    >>> fixed = fixed_point(FIR([0.3, 0.4, 0.3]), bits=8)
    >>> (fixed.run([0.5, 0, 0]) * 64).tolist()
    [10.0, 13.0, 10.0]
    """
    target = _target(snr, bits, subject_to)
    input_bits = whole(input_bits, "input_bits", 2, 53)
    graph, typical = Graph.of(graph), None
    kinds = [bool(complex)] * len(graph.inputs)
    if signal is not None:
        several = len(graph.inputs) > 1 and isinstance(signal, tuple | list)
        given = given_inputs(graph, signal if several or _is_one_array(signal) else [signal])
        graph, kinds = given.graph, [bool(complex) or own for own in given.complex_inputs]
        typical = [x + 0j if kind else x for x, kind in zip(given.inputs, kinds, strict=True)]

    net = opened(graph, complex_inputs=kinds)
    original = copied(net).net
    _keep_names(net, [goal.output for goal in target.goals if goal.output])
    steps = open_blocks(net) + unwrap(net)
    if target.snr is not None:
        _set_outputs_apart(net)
    stated = _stated(net, formats or {})
    stimuli = Stimuli(net)
    sizes = _state_inputs(net, stimuli, stated, input_bits, typical)
    inputs = stimuli.noise(sizes) if typical is None else stimuli.trial_of(typical)
    others = stimuli.others_like(inputs, sizes if typical is None else None)
    signals = [_as_words(net, each, stated) for each in (inputs, *others)]

    scaled_for = [] if typical is None else [_as_words(net, typical, stated), *signals]
    scaling = Scaling(net, stimuli, sizes, stated, scaled_for, _headroom(target))
    exact = scaling.without_drift()
    if unsigned := without_signed_zeros(exact or net):
        steps.append("took the angle of 0 for 0, where floating point gives ±π if its real part is −0")
    choice = Choice(scaling, target, signals, unsigned or exact or original)
    trial = choice.best()
    if target.snr is None and trial.ratios.min() < _POOR_RATIO:
        warn(f"in {target.bits} bits {choice.shortfall(trial)}; use longer words, or give a typical signal=")
    ratios = choice.confirmation(trial)
    confirmed = f"a bit-true run on {'white noise' if typical is None else 'the signal'} gave {ratios}"
    ports = [
        port._replace(width=x.shape.width)
        for port, x in zip(net.diagram.inputs.values(), net.inputs.values(), strict=True)
    ]
    return Graph._from(
        to_diagram(trial.built.net, ports), [*steps, *choice.steps, *trial.built.steps, confirmed]
    )


def _is_one_array(signal: Any) -> bool:
    """Whether a signal is a tuple that holds the array for a graph's one input."""
    return isinstance(signal, tuple) and len(signal) == 1 and np.ndim(signal[0]) > 0


def _target(snr: float | None, bits: int | None, goals: Goal | Sequence[Goal]) -> Target:
    if snr is None and bits is None:
        raise ValueError("say what is wanted: snr= for a ratio in dB, such as 80, or bits= for a word length")
    if snr is not None:
        snr = float(coefficients(snr, "snr", (0,), real=True))
        if not 0 < snr <= _HIGHEST_RATIO:
            raise ValueError(f"snr is a ratio in dB, above 0 and at most {_HIGHEST_RATIO:g}, not {snr:g}")
    return Target(
        snr,
        None if bits is None else whole(bits, "bits", _SHORTEST_WORD, _LONGEST_WORD),
        listed_limits(goals),
    )


def _headroom(target: Target) -> Headroom:
    """Leave room above a bound for the errors of rounding, which are larger where the ratio is lower."""
    worst_case = np.clip(1 + _ROUND_OFF_PEAK * 10 ** (-target.expected / 20), _LEAST_HEADROOM, _MOST_HEADROOM)
    return Headroom(float(worst_case), _TIGHT_PEAK_HEADROOM if target.snr is None else _PEAK_HEADROOM)


def _set_outputs_apart(net: Flat) -> None:
    """Let an output have a shorter word than the input, or the state of a loop, that it is."""
    sides = side_streams_of_blocks(net)
    for name, wire in list(net.outputs.items()):
        is_shared = wire.source is None or (wire.readers and not isinstance(wire.source.item, Quantizer))
        if is_shared and wire not in sides:
            net.export(name, through(net, wire, PASSING))
            net.outputs[name].name, wire.exported = name, False


def _keep_names(net: Flat, names: Sequence[str]) -> None:
    """Make labels of some names, so that they go on meaning the same wires when unnamed blocks are added."""
    for name in names:
        wire = wire_named(net, name)
        if name not in net.outputs and name not in net.inputs:
            net.labels[name] = wire


def _stated(net: Flat, formats: Mapping[str, tuple[int, float]]) -> dict[Wire, Stated]:
    if not isinstance(formats, Mapping):
        raise TypeError(f"formats is a dict such as {{'y': (16, 1.0)}}, not {formats!r:.60}")
    _keep_names(net, list(formats))
    stated: dict[Wire, Stated] = {}
    for name, word in formats.items():
        if not isinstance(word, tuple | list) or len(word) != 2:
            raise ValueError(
                f"the format of '{name}' is (bits, full_scale), such as (16, 1.0), not {word!r:.60}"
            )
        bits = whole(word[0], f"the bits of '{name}'", 2, 62)
        full_scale = float(coefficients(word[1], f"the full scale of '{name}'", (0,), real=True))
        if full_scale <= 0 or math.frexp(full_scale)[0] != 0.5:
            raise ValueError(f"the full scale of '{name}' must be a power of two, not {full_scale:g}")
        if stated.setdefault(wire_named(net, name), Stated(bits, full_scale)) != (bits, full_scale):
            raise ValueError(f"'{name}' is another name for a wire that formats gives a different word")
    return stated


def _state_inputs(
    net: Flat, stimuli: Stimuli, stated: dict[Wire, Stated], bits: int, typical: Sequence[Array] | None
) -> dict[Wire, float]:
    """Add a word to those `stated` for each input that has none yet, and return the size of each input."""
    sizes = {}
    for k, wire in enumerate(net.inputs.values()):
        own = own_word(wire)
        if wire in stimuli.indices:
            sizes[wire] = float(len(stimuli.indices[wire]))
        elif own and wire not in stated:
            sizes[wire] = float(own.full_scale.max())
        else:
            peak = 0.0 if typical is None else largest_part(typical[k])
            word = stated.setdefault(wire, Stated(bits, 1.0 if peak <= 1 else power_of_two_above(peak)))
            sizes[wire] = word.full_scale
    return sizes


def _as_words(net: Flat, inputs: Sequence[Array], stated: Mapping[Wire, Stated]) -> list[Array]:
    """Round inputs as the result will."""
    return [
        Rounding(np.array(word.bits), np.array(word.full_scale), "nearest", "saturate").apply(x)
        if word
        else x
        for x, word in zip(inputs, map(stated.get, net.inputs.values()), strict=True)
    ]
