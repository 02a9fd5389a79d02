"""Seeded random graphs that also hold the blocks that round, switch, resample and run users' code."""

from fractions import Fraction

import numpy as np

import blocks as b
from support.exact_words import ROUNDINGS
from support.random_wiring import RandomGraph, Tracked

ODD_WIDTHS = (3, 5, 9, 17, 33)
"""One lane more than whole vectors hold, on each kind of CPU and in each precision."""

OFF_THE_TIES = 0.0123456789
"""Added before a quantizer, so that no sample is within a rounding error of a tie for a structural reason."""

FORMULAS = [
    "log1p(hypot(a, arctan(real(x))))",
    "tanh(a * x)",
    "x / (1 + abs(a * x))",
    "a * sin(real(x)) + x",
    "clip(real(x), -0.5, a * a) - 0.1",
]
JOINING_FORMULAS = ["maximum(real(x0), a * real(x1))", "x0 * cos(real(x1)) + a"]


def leak(x, state, params):
    state[0] = params[0] * state[0] + x
    return state[0]


def remember(x, state, params):
    y, state[0] = params[0] * state[0], x
    return y


for step in leak, remember:
    b.register(step, f"{__name__}.{step.__name__}")


def supplied_in_c(header):
    """Definitions of the functions that the text of an exported header asks for."""
    bodies = {
        "leak": "y = state[0] = params[0] * state[0] + x0;",
        "remember": "y = params[0] * state[0]; state[0] = x0;",
    }
    declarations = [line for line in header.replace(",\n", ",").splitlines() if "_step(" in line]
    return "\n".join(
        f"{line.rstrip(';')} {{ double y; {bodies['leak' if '_leak' in line else 'remember']} return y; }}"
        for line in declarations
    )


class EveryBlock(RandomGraph):
    """It has up to four outputs, and wires of `ODD_WIDTHS`.

    A quantizer turns a rounding error into a whole step. In double precision that is too rare to be seen. In
    `single` precision it is not, so quantizers and tables then get only signals that are exact.
    """

    INPUT_WIDTHS = (None, None, None, *ODD_WIDTHS)

    def __init__(self, seed, *, single=False, **options):
        self.single_precision, self.customs = single, 0
        super().__init__(seed, **options)

    def chosen_outputs(self, pool):
        return [pool[-1], *(self.pick(pool) for _ in range(self.pick([0, 1, 2, 3])))]

    def single(self, x):
        if self.rng.random() < 0.45:
            return super().single(x)
        steps = [self.widened, self.formula, self.custom, self.moved, self.resampled]
        steps += [self.statistic, self.started]
        if x.exact or not self.single_precision:
            steps += [self.quantized, self.quantized, self.words, self.words, self.looked_up]
        return self.pick(steps)(x)

    def widened(self, x):
        width = self.pick(ODD_WIDTHS)
        if x.width is None:
            return self.feed(b.Gain(self.values(width)), x, width=width)
        return self.feed(b.Matrix(self.values(width, x.width) / x.width), x, width=width)

    def per_lane(self, x, low, high):
        return self.rng.uniform(low, high, self.pick([None, x.width]))

    def formula(self, x):
        a = self.per_lane(x, -1, 1)
        if self.rng.random() < 0.7:
            return self.feed(b.Formula(self.pick(FORMULAS), a=a), x)
        return self.feed(b.Formula(self.pick(JOINING_FORMULAS), a=a), x, self.feed(b.Delay(2), x))

    def statistic(self, x):
        x = self.feed(b.Real(), x if x.width else self.widened(x))
        return self.feed(b.LaneStatistic(self.pick(["mean", "max", "min", "median"])), x, width=None)

    def started(self, x):
        samples = self.rng.integers(1, 4, self.pick([None, x.width]))
        return self.feed(b.Delay(np.asarray(samples).tolist(), self.per_lane(x, -1, 1)), x)

    def custom(self, x):
        self.customs += 1
        params = np.expand_dims(self.per_lane(x, -0.9, 0.9), -1)
        if self.loops and self.rng.random() < 0.5:
            block = b.Custom(leak, state=[0.25], params=params, name=f"leak{self.customs}")
        else:
            options = {"feedthrough": False, "memory": 1, "name": f"remember{self.customs}"}
            block = b.Custom(remember, state=1, params=params, **options)
        return self.feed(block, self.feed(b.Real(), x))

    def moved(self, x):
        """Orders are odd, since only those are continuous in the delay. Some delays are out of range."""
        longest = self.pick([3, 12, 40])
        source = self.pick([x, self.feed(b.LaneSum(), x, width=None)])
        control = self.feed(b.Formula("a + 2 * tanh(real(x))", a=self.rng.uniform(0, longest)), source)
        block = b.VariableDelay(longest, self.pick([1, 3, 5]), shortest=self.pick([0, 0, 1, 2]))
        return self.feed(block, x, control)

    def resampled(self, x):
        ratios = [(1, 1), (3, 2), (2, 3), (4, 6), (7, 5), (1, 2)]
        up, down = self.pick([r for r in ratios if Fraction(1, 12) < x.rate * Fraction(*r) < 4] or [(1, 1)])
        taps = np.r_[0, 0, self.rng.uniform(-0.5, 0.5, self.pick([3, 11, 30]))]
        return self.feed(b.Resampler(taps, up, down, phases=self.pick([None, 2, 5])), x)

    def word(self, x, bits, full_scale=None, overflow=None):
        if not x.exact:
            x = self.feed(b.Formula("real(x) + c", c=OFF_THE_TIES), x)
        block = b.Quantizer(
            bits,
            full_scale or self.pick([1, 1, 4, 0.25]),
            rounding=self.pick(list(ROUNDINGS)),
            overflow=overflow or self.pick(["saturate", "wrap"]),
        )
        return self.feed(block, x)._replace(exact=True)

    def quantized(self, x):
        bits = self.rng.integers(2, 13, self.pick([None, x.width]))
        return self.word(x, bits, overflow=self.pick([None, None, "none"]))

    def words(self, x):
        """A filter on words, perhaps recursive. The longest sums need integers, and fit in 64 bits.

        The reference rounds those to 53 bits, which changes a word of 24 once in a billion samples.
        """
        bits, fraction = self.pick([6, 12, 24]), self.pick([3, 12, 22])
        x = self.word(self.quantized(x), bits, 1)

        def coefficients(*shape):
            values = self.rng.integers(-(2**fraction), 2**fraction, shape) / 2**fraction
            return values + 2.0**-34 if bits == 24 and fraction > 3 else values

        total = self.feed(b.FIR(coefficients(self.pick([1, 3, 9]))), x)
        if not self.loops or self.rng.random() < 0.5:
            return self.word(total._replace(exact=True), bits, self.pick([1, 4]))
        back = Tracked(x.signal._sheet.feedback(None), x.rate, x.width)
        late = self.feed(b.Delay(self.pick([1, 1, 2, 40])), back)
        mixing = b.Matrix(coefficients(x.width, x.width)) if x.width and x.width < 20 else None
        late = self.feed(self.pick([mixing, None]) or b.Gain(coefficients()), late)
        y = self.word(self.feed(b.Summer("+-"), total, late)._replace(exact=True), bits, 1)
        back.signal.close(y.signal)
        return y

    def looked_up(self, x):
        lane = self.feed(b.Select(0), x, width=None)._replace(exact=x.exact) if x.width else x
        index = self.feed(b.Formula("real(x) + 2"), self.word(lane, 2, 2))
        width = self.pick([None, x.width])
        table = self.feed(b.Lookup(self.values(4, width) if width else self.values(4)), index, width=width)
        return self.feed(self.pick([b.Multiplier(), b.Summer()]), x, table)
