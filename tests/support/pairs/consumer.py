"""What an entry in the table of consumers is, and the refusals that several of them share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from support.random_wiring import several


class Refusal(NamedTuple):
    """Cases for which `applies` holds are refused with a message that matches `reason`.

    The message names the block, unless the block is not `named` because a port is what is at fault. Where
    the consumer goes on with a warning, the `kind` is `UserWarning`.
    """

    applies: Callable
    reason: str
    named: bool = True
    kind: type = ValueError


class Consumer(NamedTuple):
    check: Callable
    covers: tuple[str, ...]
    refuses: tuple[Refusal, ...]
    costly: bool
    scalar: bool


CONSUMERS = {}

NONLINEAR = Refusal(lambda case: not case.linear, "not linear|nonlinear")
LONG_PERIOD = Refusal(lambda case: case.period is None, "period|repeat")
NO_COEFFICIENTS = Refusal(lambda case: not case.retuned, "coefficient")
NEVER_FADES = Refusal(lambda case: case.marginal, "unit circle|[Mm]arginal")


def consumer(*covers, refuses=(), costly=False, scalar=False):
    """Enter `check(case)` in the table, as the test of the public names that it `covers`.

    It asserts that the consumer agrees with an independent answer. Of the `refuses`, the first that
    applies to a case is what must happen instead. `make test` gives a `costly` one only some of the cases.
    One that takes only a `scalar` input gets each case in that form.
    """

    def enter(check):
        assert check.__name__ not in CONSUMERS
        CONSUMERS[check.__name__] = Consumer(check, covers, tuple(refuses), costly, scalar)
        return check

    return enter


def assert_close(found, wanted, tolerance=1e-12):
    """Compare one array or several with a list. Signals are near 1, and pass some tens of roundings."""
    found = found if isinstance(found, list) else several(found)
    assert [np.shape(y) for y in found] == [np.shape(y) for y in wanted]
    for y, want in zip(found, wanted, strict=True):
        np.testing.assert_allclose(y, want, rtol=tolerance, atol=tolerance, equal_nan=False)


def joined(*pieces):
    """Each output over several calls."""
    return [np.concatenate(parts) for parts in zip(*map(several, pieces), strict=True)]
