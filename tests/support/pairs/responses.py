"""What a linear case does to an impulse at its first input, by the reference, and what follows from that."""

import functools

import numpy as np

from blocks import Gain
from support.pairs.case import LENGTH, Case
from support.reference import evaluate


class Responses:
    """`impulses[k][p, m, i, j]` is sample m of lane i of output k, for an impulse at time p in lane j."""

    def __init__(self, case, block=None):
        assert case.linear and case.period, "the consumer should have refused this case"
        self.case, self.period, self.rate = case, case.period, float(case.block.rate)
        self.per_period = case.count(case.period)
        graph, lanes = case.wired(block), case.width or 1
        runs = [[evaluate(graph, self._impulse(p, j)) for j in range(lanes)] for p in range(self.period)]
        self.impulses = [
            np.array([np.stack([run[k].reshape(len(y), -1) for run in phase], -1) for phase in runs])
            for k, y in enumerate(case.y)
        ]

    def _impulse(self, time, lane):
        inputs = [np.zeros_like(x) for x in self.case.x]
        inputs[0].reshape(LENGTH, -1)[time, lane] = 1
        return inputs

    def shaped(self, arrays):
        """Arrays that end in (output lanes, input lanes), without the axes of scalar ports."""
        trailing = (self.case.width,) if self.case.width else ()
        return [
            a.reshape(a.shape[:-2] + y.shape[1:] + trailing) for a, y in zip(arrays, self.case.y, strict=True)
        ]

    def _spectra(self, h, frequencies):
        """The transform of each phase's response, as [f, p, i, j].

        A response that never fades is a geometric series. Its pole is multiplied out, and divided in again.
        """
        turns = np.exp(-2j * np.pi * np.outer(frequencies, np.arange(h.shape[1])) / self.rate)
        if not self.case.marginal:
            return np.einsum("fm,pmij->fpij", turns, h)
        denominator = [1, -h[0, -1, 0, 0] / h[0, -2, 0, 0]]
        numerator = np.apply_along_axis(lambda y: np.convolve(y, denominator)[: len(y)], 1, h)
        below = turns[:, : len(denominator)] @ denominator
        return np.einsum("fm,pmij->fpij", turns / below[:, None], numerator)

    def alias_terms(self, frequencies):
        """The A_l in Y(f) = Σ A_l(f)·X(f − l/P) for each output, as [f, l, i, j]."""
        phases = np.arange(self.period)
        sources = np.subtract.outer(frequencies, phases / self.period)
        turns = np.exp(2j * np.pi * sources[:, :, None] * phases) / self.per_period
        return [np.einsum("flp,fpij->flij", turns, self._spectra(h, frequencies)) for h in self.impulses]

    def gains(self, frequencies):
        """The gain of a tone, wherever it is moved to, for each output as [f, i, j]."""
        term = round(self.case.shift * self.period)
        return [terms[:, term] for terms in self.alias_terms(np.asarray(frequencies) + self.case.shift)]

    def all_gains(self, frequencies):
        return np.concatenate(self.gains(frequencies), axis=1)

    def delays(self, frequencies, step=1e-6):
        """The group delay by a central difference, or NaN where nothing comes out."""
        pairs = zip(self.gains(frequencies + step), self.gains(frequencies - step), strict=True)
        return [
            np.where(abs(above) > 1e-9, np.angle(below * above.conj()) / (4 * np.pi * step), np.nan)
            for above, below in pairs
        ]

    def polyphase(self):
        """E[n, row, column], with column l for x[mP − l] and rows for y[mc − i]; lanes count fastest."""
        period, count = self.period, self.per_period
        orders = np.arange(LENGTH // period - 1)
        rows = []
        for h in self.impulses:
            for i in range(count):
                # The impulse at time P − l is the one at −l, a period later.
                places = [(-lag % period, (orders + bool(lag)) * count - i) for lag in range(period)]
                columns = [np.where((m >= 0)[:, None, None], h[p, m], 0) for p, m in places]
                rows.append(np.concatenate(columns, axis=2))
        return np.concatenate(rows, axis=1)

    def energies(self, points=4096):
        """The eigenvalues of Eᴴ·E round the unit circle."""
        taps = self.polyphase()
        if not self.case.takes_complex:  # the parts of each output are then channels of their own
            taps = np.concatenate([taps.real, taps.imag], axis=1)
        matrix = np.fft.fft(taps, points, axis=0)
        return np.linalg.eigvalsh(matrix.conj().swapaxes(1, 2) @ matrix)


@functools.cache
def responses(case):
    if case.shift and not case.period:  # a tone that is followed through a mixer gains only its phase
        return Responses(Case(Gain(np.exp(1j * case.block.phase)), None))
    return Responses(case)
