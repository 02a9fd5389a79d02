"""Turn rules of the form "at least this far beyond" into coordinates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

_DRIFT = 1e-4  # a slight pull on every variable towards 0, which settles ties


class Axis:
    """Coordinates along one axis, to be found.

    Variables are declared in an order that all the rules follow.
    """

    def __init__(self, variables: Iterable[Hashable]) -> None:
        self.rules: dict[Hashable, dict[Hashable, float]] = {variable: {} for variable in variables}
        self.pull: dict[Hashable, float] = defaultdict(float)
        self._hopes: list[tuple[float, Sequence[Hashable], Sequence[Hashable]]] = []

    def keep(self, first: Hashable, second: Hashable, distance: float) -> None:
        """`second` must lie at least `distance` beyond `first`."""
        if first != second and self.rules[first].get(second, -1) < distance:
            self.rules[first][second] = distance

    def shorten(self, first: Hashable, second: Hashable, weight: float = 1) -> None:
        """`second` should lie as little beyond `first` as it can."""
        self.pull[first] += weight
        self.pull[second] -= weight

    def align(self, some: Sequence[Hashable], others: Sequence[Hashable], weight: float) -> None:
        """The mean of some variables should equal that of others."""
        self._hopes.append((weight, some, others))

    def estimate(self) -> dict[Hashable, float]:
        """A quick solution that keeps the rules, takes up most slack, and aligns nothing."""
        at, pull = dict.fromkeys(self.rules, 0.0), self.pull
        for variable, later in self.rules.items():
            for other, distance in later.items():
                at[other] = max(at[other], at[variable] + distance)
        for variable, later in reversed(self.rules.items()):
            if later and pull[variable] >= 0:
                at[variable] = min([at[other] - distance for other, distance in later.items()])
        least: dict[Hashable, float] = {}
        for variable, later in self.rules.items():
            if pull[variable] <= 0:
                at[variable] = least.get(variable, at[variable])
            for other, distance in later.items():
                least[other] = max(least.get(other, 0), at[variable] + distance)
        return at

    def solve(self) -> dict[Hashable, float]:
        """The best solution, by linear programming. Of equally good ones it takes the lowest."""
        from scipy.optimize import linprog
        from scipy.sparse import coo_array

        index = {variable: k for k, variable in enumerate(self.rules)}
        weights = [_DRIFT - self.pull[variable] for variable in index]
        entries: list[tuple[int, int, float]] = []
        limits: list[float] = []
        for first, later in self.rules.items():
            for second, distance in later.items():
                entries += (len(limits), index[first], 1), (len(limits), index[second], -1)
                limits.append(-distance)
        for weight, some, others in self._hopes:
            for sign in 1, -1:  # a further variable bounds the miss either way
                entries += [(len(limits), index[v], sign / len(some)) for v in some]
                entries += [(len(limits), index[v], -sign / len(others)) for v in others]
                entries.append((len(limits), len(weights), -1))
                limits.append(0)
            weights.append(weight)
        if not limits:
            return dict.fromkeys(index, 0.0)
        rows, columns, values = np.array(entries).T
        matrix = coo_array((values, (rows.astype(int), columns.astype(int))), (len(limits), len(weights)))
        found = linprog(weights, matrix, limits, method="highs-ds").x
        return {variable: round(float(found[k]), 3) for variable, k in index.items()}
