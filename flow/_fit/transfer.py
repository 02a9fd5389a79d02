"""The gains from an input to a wire, and their derivatives by every parameter from one adjoint solve.

Over one period the graph is v = M(z)·v + u, and a gain is H = cᵀv. With the adjoint λ = M(z)ᵀλ + c,
a weight w in row r, column k and at lag l has dH/dw = λ[r] · z^−l · v[k].
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from blocks.model import Array
from flow._analysis.model.lifted import System, layout, lift, sparse
from flow._analysis.model.view import View
from flow._fit.family import Family, Slopes
from flow._integers import common_multiple

Ports = Callable[[Array], tuple[Array, Array]]
"""For F frequencies: u on the inputs (inputs, F, I), and c on the outputs (outputs, F, O)."""

_BATCH = 1 << 20  # complex numbers in one array
_LOOP_EFFORT = 100  # what an unknown in a loop costs, counted in terms
_FEW = 16  # gains at one frequency that are differentiated term by term rather than by matrix products


class _Solution(NamedTuple):
    """The system solved at one batch of frequencies."""

    powers: Array  # z^−lag
    values: Array  # v
    sense: Array  # c
    duals: Array  # λ, which has no rows unless it was asked for


class _Feed:
    """The products that lead into the unknowns `rows` from others that are known by then."""

    def __init__(self, system: System, chosen: Array, layer: Array) -> None:
        from scipy.sparse import csr_array

        chosen = chosen[np.argsort(system.row[chosen], kind="stable")]
        self.rows, counts = np.unique(system.row[chosen], return_counts=True)
        keys, key = np.unique(layer[chosen] * system.size + system.column[chosen], return_inverse=True)
        self._layers, self._sources = np.divmod(keys, system.size)
        self._terms, self._late, self.held = chosen, bool(system.lag[chosen].any()), len(keys)
        starts = np.append(0, np.cumsum(counts))
        self._matrix = csr_array((np.ones(len(key)), key, starts), shape=(len(counts), len(keys)))

    def add(self, values: Array, weights: Array, powers: Array) -> None:
        """Add the products to `values`, in place."""
        if self.held:
            known = values[self._sources]
            if self._late:
                known *= powers[self._layers, :, None]
            self._matrix.data = weights[self._terms]
            product = self._matrix @ known.reshape(self.held, -1).view(float)
            values[self.rows] += product.view(complex).reshape(-1, *values.shape[1:])


class _Stage:
    """The unknowns at one depth in the graph: what feeds them, what they feed, and the loops among them."""

    def __init__(self, system: System, here: Array, layer: Array) -> None:
        into, out_of = here[system.row], here[system.column]
        self.forward = _Feed(system, np.flatnonzero(into & ~out_of), layer)
        self.backward = _Feed(system.transposed(), np.flatnonzero(out_of & ~into), layer)
        self._terms = np.flatnonzero(into & out_of)
        ends = np.stack([system.row[self._terms], system.column[self._terms]])
        self.looped, inverse = np.unique(ends, return_inverse=True)
        self._ends, self._layers = inverse.reshape(2, -1), layer[self._terms]

    def factors(self, weights: Array, powers: Array) -> Any:
        """I − M(z) of the loops at all the frequencies, factored as one matrix.

        It is pivoted, since a resonator inside a loop is singular at its own frequency.
        """
        from scipy.sparse import identity
        from scipy.sparse.linalg import splu

        if not len(self.looped):
            return None
        count = powers.shape[1]
        row, column = (self._ends[:, :, None] * count + np.arange(count)).reshape(2, -1)
        size, entries = len(self.looped) * count, weights[self._terms, None] * powers[self._layers]
        return splu((identity(size) - sparse(entries.ravel(), row, column, (size, size))).tocsc())

    def close(self, values: Array, factors: Any, transposed: str) -> None:
        """Solve the loops in place. `transposed` is "T" for the adjoint, and otherwise "N"."""
        if factors is not None:
            solved = factors.solve(values[self.looped].reshape(-1, values.shape[2]), transposed)
            values[self.looped] = solved.reshape(-1, *values.shape[1:])


class Transfer:
    """The part of a family's graphs between a view's input and its one target.

    `elements` picks real numbers from a sample of the target. The input is given for `span` samples,
    after which it repeats but for a turn of phase; one sample describes a tone. Each wire is unrolled
    only as far as it needs, and the target for `period` samples of the input.
    """

    def __init__(self, family: Family, view: View, span: int, elements: Array | slice = slice(None)) -> None:
        (target,) = view.targets.values()
        depths, periods = {view.source: 0}, {view.source: Fraction(span)}
        for nodes in view.components:
            reads = [wire for node in nodes for wire in node.inputs if wire in depths]
            depth = 1 + max((depths[wire] for wire in reads), default=0)
            period = common_multiple([view.period_of(nodes), *(periods[wire] for wire in reads)])
            for node in nodes:
                depths[node.outputs[0]], periods[node.outputs[0]] = depth, period
        places, size = {}, 0
        for wire, period in periods.items():
            places[wire] = size + layout(view, [wire], period)[wire]
            size += places[wire].size
        counts, self.period = [place.size for place in places.values()], periods[target]
        self._ticks = math.lcm(*(period.denominator for period in periods.values()))  # in an input sample
        system = lift(family.numbered(view), places)
        ticks = np.repeat([int(period * self._ticks) for period in periods.values()], counts)
        system.lag *= ticks[system.column]  # from periods of the wire read
        inputs, outputs = places[view.source].ravel(), places[target][:, elements].ravel()
        # A filter beside a rate changer has terms that meet only zeros, or whose results are thrown away.
        used = system.reached(inputs) & system.transposed().reached(outputs)
        used[inputs] = used[outputs] = True
        number = np.cumsum(used) - 1
        self.inputs, self.outputs, self._system = number[inputs], number[outputs], system.among(used)
        self._places = self._system.weight.astype(np.int64) - 1
        self._lags, self._layer = np.unique(self._system.lag, return_inverse=True)
        levels = np.repeat(list(depths.values()), counts)[used]
        self._stages = [_Stage(self._system, levels == k, self._layer) for k in np.unique(levels)]
        feeds = [feed.held for stage in self._stages for feed in (stage.forward, stage.backward)]
        self._held = max(self._system.size, *feeds)
        self.effort = len(self._places) + _LOOP_EFFORT * sum(len(stage.looped) for stage in self._stages)

    def depends(self, slopes: Slopes) -> Array:
        """A mask of the parameters that move some weight on the way."""
        return np.asarray(abs(slopes.basis[self._places]).sum(axis=0) @ np.abs(slopes.mixing) > 0)

    def _powers(self, f: Array) -> Array:
        """z^−lag for each lag and frequency. Runs of lags are products of two short tables."""
        turn = -2j * np.pi * f / self._ticks
        stride = math.isqrt(len(self._lags)) + 1
        coarse, which = np.unique(self._lags // stride, return_inverse=True)
        fine = np.exp(np.arange(stride)[:, None] * turn)
        return np.asarray(np.exp(stride * coarse[:, None] * turn)[which] * fine[self._lags % stride])

    def _solved(self, weights: Array, f: Array, ports: Ports, adjoint: bool) -> Iterator[_Solution]:
        """Solve the system, and its `adjoint` if wanted, for a batch of frequencies at a time."""
        weights = weights[self._places]
        width = max(port.shape[2] for port in ports(f[:1]))
        for part in np.array_split(f, min(len(f), 1 + len(f) * self._held * width // _BATCH)):
            powers, (drive, sense) = self._powers(part), ports(part)
            values = np.zeros((self._system.size, *drive.shape[1:]), complex)
            values[self.inputs] = drive
            factors = [stage.factors(weights, powers) for stage in self._stages]
            for stage, own in zip(self._stages, factors, strict=True):
                stage.forward.add(values, weights, powers)
                stage.close(values, own, "N")
            duals = np.zeros((self._system.size if adjoint else 0, *sense.shape[1:]), complex)
            if adjoint:
                duals[self.outputs] = sense
                for stage, own in zip(self._stages[::-1], factors[::-1], strict=True):
                    stage.backward.add(duals, weights, powers)
                    stage.close(duals, own, "T")
            yield _Solution(powers, values, sense, duals)

    def gains(self, weights: Array, f: Array, ports: Ports) -> Array:
        """H, of shape (F, O, I). The frequencies are in cycles per input sample, and may be complex."""
        parts = [
            solved.sense.transpose(1, 2, 0) @ solved.values[self.outputs].transpose(1, 0, 2)
            for solved in self._solved(weights, f, ports, False)
        ]
        return np.concatenate(parts)

    def derivatives(self, weights: Array, slopes: Slopes, f: Array, ports: Ports) -> Array:
        """dH/dx, of shape (parameters, F, O, I)."""
        from scipy.linalg.blas import dgemm

        basis = slopes.basis[self._places]
        varied = np.flatnonzero(np.diff(basis.indptr))
        basis, done = basis[varied].T.tocsr(), 0
        row, column, layer = self._system.row[varied], self._system.column[varied], self._layer[varied]
        inputs, outputs = (port.shape[2] for port in ports(f[:1]))
        by_basis = np.zeros((basis.shape[0], len(f), outputs, inputs), complex)
        for powers, values, _, duals in self._solved(weights, f, ports, True):
            result = by_basis[:, done : done + powers.shape[1]]
            done += powers.shape[1]
            if outputs * inputs <= _FEW:
                batch = 1 + _BATCH // result[0].size
                for own in (slice(k, k + batch) for k in range(0, len(varied), batch)):
                    delayed = values[column[own]] * powers[layer[own], :, None]
                    products = duals[row[own], :, :, None] * delayed[:, :, None]
                    summed = basis[:, own] @ products.reshape(len(products), -1).view(float)
                    result += summed.view(complex).reshape(result.shape)
            else:
                for k, span in enumerate(map(slice, basis.indptr[:-1], basis.indptr[1:])):
                    own = basis.indices[span]
                    delayed = values[column[own]] * (basis.data[span, None] * powers[layer[own]])[:, :, None]
                    np.matmul(duals[row[own]].transpose(1, 2, 0), delayed.transpose(1, 0, 2), out=result[k])
        flat, count = by_basis.reshape(len(by_basis), -1).view(float), slopes.mixing.shape[1]
        if len(by_basis) > count:  # added in place, since the array may be large
            dgemm(1, flat[count:].T, slopes.mixing[count:], 1, flat[:count].T, overwrite_c=True)
        return by_basis[:count]
