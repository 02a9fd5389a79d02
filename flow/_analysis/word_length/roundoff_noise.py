"""Round-off noise, with each quantizer taken as a wire plus white noise."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from blocks import Quantizer
from blocks.model import Array, Term, WeightedSum, coefficients
from flow._analysis.model.arithmetic import Balls, Shaken
from flow._analysis.model.demodulation import seldom_repeating
from flow._analysis.model.interruptible import interruptibly
from flow._analysis.model.lifted import MOST_TERMS, Sparse, System, layout, lift, selector, sparse
from flow._analysis.model.memory import blaming_size
from flow._analysis.model.precision import load_flint, precision, product
from flow._analysis.model.probe import peak
from flow._analysis.model.view import Names, Subject, View, is_wrapping_integrator
from flow._analysis.poles.stability import lasting, loop_modes, refusal
from flow._analysis.word_length.error_sources import with_errors
from flow._analysis.word_length.sidebands import mixings, sidebands
from flow._analysis.word_length.wrapped_noise import power_by_frequencies
from flow._errors import GraphError, quoted
from flow._ir.net import Node

_ANY_TURN = complex(np.exp(1j))  # whose parts are neither words nor related
_DENSE_ORDER = 600  # states, up to which a dense model is quicker than tracing
_DOUBLINGS = 52  # squarings of the state matrix, which cover 2^52 samples
_SAFE_GROWTH = 100  # of those squares; beyond it their rounding may matter
_PRECISE_BUDGET = 1 << 33  # states cubed, times bits
_MOST_STEPS = 50_000  # of tracing
_FADED = 1e-10  # of the largest traced value


@blaming_size
def roundoff_noise(
    graph: Subject, *, output: Names = None, input_step: float = 0.0, dtype: DTypeLike = np.float64
) -> Any:
    """The mean-square error that a graph's `Quantizer` blocks add to each output.

    Each real number that is rounded gains white noise of variance step²/12, and with "floor" a
    bias too. Values that are already on the grid, or always zero, gain none. Products of one value
    by related coefficients get correlated errors. The model holds for busy signals that do not
    overflow; errors that follow the signal's sign, as in rounding toward zero, are not white.

    Parameters
    ----------
    graph
        Linear blocks and quantizers, such as `rewrite.quantize` gives. Mixers outside loops may have any
        frequency, and integrators may wrap if combs undo them.
    output, dtype
        As for `frequency_response`.
    input_step : float
        The spacing of the input's values, if it is quantized already.

    Returns
    -------
    float or array, or a tuple for several outputs
        Power, averaged over time: one per lane, real and imaginary parts together.

    Examples
    --------
    >>> from blocks import Gain
    >>> round(roundoff_noise(Quantizer(1) >> Gain(6)), 9)
    3.0
    """
    view = View(graph, None, output, dtype)
    spacing = float(coefficients(input_step, "input_step", (0,), real=True))
    if spacing < 0:
        raise ValueError(f"input_step must not be negative, not {input_step}")
    if not any(isinstance(node.item, Quantizer) for node in view.blocks.nodes):
        raise GraphError(
            f"{view.blocks.diagram} has no Quantizer; flow.rewrite.quantize(graph, bits) inserts them"
        )
    wrapping = {node.name for group in view.components if is_wrapping_integrator(group) for node in group}
    words = view.bypass_quantizers()
    undamped = lasting(view).undamped
    if not all(wrapping.issuperset(loop.blocks) for loop in undamped):
        raise refusal(view, undamped)
    # Until the errors are known, a fixed turn stands in for each mixer that is not unrolled.
    carriers = {node: node.item for node in seldom_repeating(view)}
    for node in carriers:
        node.item = WeightedSum([Term(0, 0, _ANY_TURN)])
    view.note_edit()
    places = layout(view, view.net.wires(), view.period)
    system = lift(list(view.net.nodes), places)
    grid = np.full(system.size, np.inf)
    for wire in view.driven:
        grid[places[wire]] = spacing
    rows = np.concatenate([places[wire].ravel() for wire in view.targets.values()])
    system, sources, bias = with_errors(system, places, words, grid)
    mixers = [Node(node.name, op, node.inputs, node.outputs) for node, op in carriers.items()]
    original = np.arange(system.size)
    if mixers:
        system, original = sidebands(system, [each for node in mixers for each in mixings(node, places)])
        bias = np.pad(bias, (0, system.size - len(bias)))
    wanted = np.flatnonzero(np.isin(original, rows))
    try:
        powers = _power(system, sources, bias, wanted, bool(undamped))
    except GraphError as error:  # say whose states they are
        names = [name for loop in loop_modes(view) for name in loop.blocks] or view.heaviest
        raise GraphError(f"through {quoted(names)}, {error}", names) from None
    if powers is None:
        raise refusal(view, undamped)
    parts, results = np.bincount(original[wanted], powers)[rows], []
    for wire in view.targets.values():
        own, parts = np.split(parts, [places[wire].size])
        power = own.reshape(len(places[wire]), wire.shape.lanes, -1).sum(axis=2).mean(axis=0)
        results.append(float(power[0]) if wire.shape.width is None else power)
    return results[0] if len(results) == 1 else tuple(results)


def _power(system: System, sources: Array, bias: Array, rows: Array, undamped: bool) -> Array | None:
    """The mean square of the unknowns `rows`. If there are `undamped` loops, it may have no limit."""
    from scipy.sparse import identity
    from scipy.sparse.linalg import spsolve

    used = system.reached(sources) & system.transposed().reached(rows)
    if not used.any():
        return np.zeros(len(rows))
    outputs = selector(rows, system.size)[:, np.flatnonzero(used)]
    inputs = selector(sources[used[sources]], system.size)[:, np.flatnonzero(used)].T
    system, bias = system.among(used), bias[used]
    if undamped:
        return power_by_frequencies(system, inputs, bias, outputs)
    power = (_by_doubling if system.order <= _DENSE_ORDER else _by_tracing)(system, inputs, outputs)
    if bias.any():
        power += (outputs @ spsolve((identity(system.size) - system.matrix()).tocsc(), bias)) ** 2
    return power


def _by_doubling(system: System, inputs: Sparse, outputs: Sparse) -> Array:
    """Solve P = A·P·Aᵀ + B·Bᵀ by squaring A, in higher precision if the result depends on rounding."""
    a, b, c, d = system.realize(inputs, outputs)
    a, b, direct = a.toarray(), b.toarray(), np.asarray((d * d).sum(axis=1))
    power, growth = _doubled(a, b, c)
    if not growth < _SAFE_GROWTH:
        shaken = _doubled(Shaken().shaken(a.ravel()).real.reshape(a.shape), b, c)[0]
        if not (np.abs(shaken - power) <= 1e-5 * (power + direct) + 1e-20 * power.max()).all():
            power = _doubled_precisely(a, b, c.toarray())
    return np.asarray(power + direct)


@np.errstate(all="ignore")
def _doubled(a: Array, b: Array, c: Sparse) -> tuple[Array, float]:
    """The diagonal of C·P·Cᵀ from a factor of P, and the largest entry of any power of A."""
    root, growth = b.T, 0.0
    for _ in range(_DOUBLINGS):
        size = peak(a)
        growth = max(growth, size)
        if not 1e-30 < size < np.inf:
            break
        stacked = np.vstack([root, root @ a.T])
        root = np.asarray(interruptibly(stacked.size * len(a), np.linalg.qr, stacked, "r"))
        a = a @ a
    if growth == np.inf:
        return np.full(c.shape[0], np.nan), growth
    return np.asarray(((c @ root.T) ** 2).sum(axis=1)), growth


def _doubled_precisely(a: Array, b: Array, c: Array) -> Array:
    """The same diagonal, in ball arithmetic."""
    balls, arb_mat = Balls(), load_flint().arb_mat
    for bits in balls.precisions():
        if len(a) ** 3 * bits > _PRECISE_BUDGET:
            break
        with precision(bits):
            step, into, out_of = (arb_mat(matrix.tolist()) for matrix in (a, b, c))
            covariance = product(into, into.transpose())
            for _ in range(_DOUBLINGS):
                covariance += product(product(step, covariance), step.transpose())
                step = product(step, step)
                if all(abs(entry) < 1e-60 for entry in step.entries()):
                    seen = np.array(product(out_of, covariance).tolist(), object) * c.astype(object)
                    power, radii = balls.rounded(seen.sum(axis=1))
                    if (radii <= 1e-9 * power.real + 1e-30 * power.real.max()).all():
                        return np.asarray(power.real)
                    break
    raise GraphError(
        f"cannot tell the noise: it is too sensitive to rounding in the graph's {len(a):,} states. "
        "Draw its filters as second-order sections, or analyze it in parts"
    )


def _by_tracing(system: System, inputs: Sparse, outputs: Sparse) -> Array:
    """Trace impulse responses back from the outputs. A delay is one step, however long."""
    from scipy.sparse import vstack

    count, size = outputs.shape
    lags, layer = np.unique(system.lag, return_inverse=True)
    wide = sparse(system.weight, system.row, layer * size + system.column, (size, len(lags) * size))
    # A row of `front` is one output at one age, keyed age · count + output.
    front, keys = outputs.tocsr(), np.arange(count)
    found, held, largest = [], 0, 0.0
    for _ in range(_MOST_STEPS):
        found.append((keys, front @ inputs))
        held, largest = held + found[-1][1].nnz, max(largest, np.abs(front.data).max(initial=0.0))
        terms = (front @ wide).tocoo()
        kept = np.abs(terms.data) > _FADED * largest
        if not kept.any():
            keys, row = np.unique(np.concatenate([own for own, _ in found]), return_inverse=True)
            merge = sparse(np.ones(len(row)), row, np.arange(len(row)), (len(keys), len(row)))
            response = merge @ vstack([part for _, part in found], "csr")
            return np.asarray(np.bincount(keys % count, (response * response).sum(axis=1), count), float)
        if held > MOST_TERMS:
            break
        layer, column = np.divmod(terms.col[kept], size)
        keys, row = np.unique(keys[terms.row[kept]] + lags[layer] * count, return_inverse=True)
        front = sparse(terms.data[kept], row, column, (len(keys), size))
    if system.order <= 4 * _DENSE_ORDER:
        return _by_doubling(system, inputs, outputs)
    raise GraphError(
        f"{system.order:,} states that ring for this long are too many; analyze the graph in parts"
    )
