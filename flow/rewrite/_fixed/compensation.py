"""Rounding the coefficients of recursive filters so that their errors make up for each other.

The error at the outputs is nearly linear in those of the coefficients. They are rounded one at a time, the
most sensitive first, and after each the rest are moved to cancel as much of the error as they can.
The best of many such attempts is kept.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from blocks.model import Array
from flow._ir.net import is_loop
from flow.rewrite._fixed.design import Design
from flow.rewrite._fixed.simulation import Simulation, duration_of, largest_part, white_noise
from flow.rewrite._fixed.ties import Ties
from flow.rewrite._fixed.words import Numbers, Plan, merged

_MOST_PARAMETERS = 64  # since each takes a run
_MOST_SAMPLES = 1 << 15  # of each output that are kept
_ATTEMPTS, _MOST_DITHER = 4000, 1.5  # at rounding, each with noise of up to so many steps
_NUDGE = 2.0**-6  # of a step
_DAMPING = 1e-5  # of each coefficient's own sensitivity, which keeps it from moving far for a small gain


def compensated(design: Design, plan: Plan, inputs: Sequence[Array]) -> Numbers:
    """Return such coefficients for the loops of a linear design, if they are few enough, and else none."""
    net = design.net
    looping = {node for group in net.components() if is_loop(group) for node in group}
    words = [
        word
        for word in design.coefficients
        if word.node.item.linear and looping & {word.node, *word.node.outputs[0].readers}
    ]
    ties = Ties(merged(word.exact_values() for word in words))
    if not words or len(ties.start) > _MOST_PARAMETERS or not all(node.item.linear for node in net.nodes):
        return {}
    step, largest = ties.grid(
        merged(word.steps(plan[word]) for word in words), merged(word.full_scales for word in words)
    )

    # White noise counts as much as the signal does, so that no other part of the response is given up for it.
    random, duration = np.random.default_rng(3), duration_of(net, inputs)
    ports = zip(net.inputs.values(), inputs, strict=True)
    noise = [white_noise(wire, duration, largest_part(x), random) for wire, x in ports]

    def outputs(counts: Array) -> list[Array]:
        simulation = Simulation(design.build({}, ties.numbers(counts * step)).net)
        results = [y.ravel() for signal in (inputs, noise) for y in simulation.run(signal)]
        return [np.array(y[:: 1 + len(y) // _MOST_SAMPLES]).view(float) for y in results]

    counts = ties.start / step
    exact = outputs(counts)
    weights = np.concatenate([np.full(len(y), 1 / (np.linalg.norm(y) or 1)) for y in exact])
    nudged = [np.concatenate(outputs(counts + _NUDGE * unit)) for unit in np.eye(len(counts))]
    slopes = (nudged - np.concatenate(exact)) * weights
    gram = slopes @ slopes.T
    if not np.isfinite(gram).all():
        return {}
    gram += np.diag(_DAMPING * gram.diagonal() + np.finfo(float).tiny)

    return ties.numbers(_nearest(counts, gram, largest, random) * step)


def _nearest(exact: Array, gram: Array, largest: Array, random: np.random.Generator) -> Array:
    """Return whole numbers whose difference d from those `exact` makes d·gram·d small."""
    counts = np.tile(exact, (_ATTEMPTS, 1))
    boldness = np.linspace(0, _MOST_DITHER, _ATTEMPTS)  # the first attempt always rounds to the nearest
    free = list(np.argsort(-gram.diagonal()))
    while free:
        k = free.pop(0)
        rounded = np.clip(
            np.rint(counts[:, k] + boldness * random.normal(size=_ATTEMPTS)), -largest[k], largest[k]
        )
        counts[:, free] -= np.outer(
            rounded - counts[:, k], np.linalg.solve(gram[np.ix_(free, free)], gram[free, k])
        )
        counts[:, k] = rounded
    misses = counts - exact
    return np.asarray(counts[((misses @ gram) * misses).sum(axis=1).argmin()])
