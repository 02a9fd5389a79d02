"""Formulas and proofs: the CPU time of each, and of refusing what is far larger."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

import graphs
from blocks import FIR, Block, CommutatorIn, CommutatorOut, Decimator, Delay, Matrix
from flow import GraphError

from .timing import heading, row

_SECONDS, _TRIES = 10, 3  # the target, and the runs of which the slowest is given


def lattice(sections: Sequence[Any]) -> tuple[Block, Block]:
    """The analysis and the synthesis of a two-channel lattice with these 2×2 matrices."""
    analysis, synthesis = CommutatorIn(2) >> Matrix(sections[0]), Matrix(sections[0].T) >> CommutatorOut(2)
    for section in sections[1:]:
        analysis = analysis >> Delay([0, 1]) >> Matrix(section)
        synthesis = Matrix(section.T) >> Delay([1, 0]) >> synthesis
    return analysis, synthesis


def _jobs() -> dict[str, Callable[[], object]]:
    import sympy

    from flow import algebra

    symbols = sympy.symbols("k:40")
    rotations = [sympy.rot_givens(0, 1, k, dim=2) for k in symbols]
    by_angles, far_longer = lattice(rotations[:10]), lattice(rotations)
    by_ratios = lattice([sympy.Matrix([[1, k], [-k, 1]]) for k in symbols[:10]])
    pqmf, mdct = graphs.pqmf(8, taps=64), graphs.mdct("sine", 1024)
    general = FIR(np.reshape(sympy.symbols("h:512"), (8, 64))) >> Decimator(8)
    return {
        "reconstructs_when, lattice of 10 angles": lambda: algebra.reconstructs_when(
            by_angles[0] >> by_angles[1]
        ),
        "reconstructs_when, lattice of 10 ratios": lambda: algebra.reconstructs_when(
            by_ratios[0] >> by_ratios[1]
        ),
        "E(z), lattice of 10 angles": lambda: algebra.polyphase_matrix(by_angles[0]),
        "E(z), 8 bands of 64 taps, designed": lambda: algebra.polyphase_matrix(pqmf.analysis),
        "E(z), 8 bands of 64 taps, 512 symbols": lambda: algebra.polyphase_matrix(general),
        "Alias terms, 8 bands of 64 taps, designed": lambda: algebra.alias_terms(pqmf),
        "E(z), lattice of 40 angles": lambda: algebra.polyphase_matrix(far_longer[0]),
        "Alias terms, MDCT of 1,024 bands": lambda: algebra.alias_terms(mdct),
    }


def report() -> Iterator[str]:
    from sympy.core.cache import clear_cache

    yield heading("Job", "Outcome", "Seconds", "Under 10 s")
    for title, job in _jobs().items():
        seconds = 0.0
        for _ in range(_TRIES):
            clear_cache()
            start, outcome = time.process_time(), "derived"
            try:
                job()
            except GraphError:
                outcome = "refused"
            seconds = max(seconds, time.process_time() - start)
        yield row(title, outcome, seconds, "yes" if seconds < _SECONDS else "NO")
