"""Transmultiplexer: synthesis first, then a line, then analysis. The figure of merit is crosstalk."""

import numpy as np
from _audio import run

from blocks import FIR, Delay
from graphs import mdct, pqmf

CALLS = 8
LINES = {"ideal line": [1.0], "line with an echo": [1.0, 0.0, 0.0, 0.1]}


def link(bank, line):
    """Calls in, calls out, and their delay. The receiver must sample in step with the sender."""
    wait = -bank.delay % CALLS
    return bank.synthesis >> FIR(line) >> Delay(wait) >> bank.analysis, (bank.delay + wait) // CALLS


def crosstalk_db(graph, calls):
    """Row k: the power in every channel, relative to its own, while only caller k speaks."""
    stream = graph.compile()
    power = np.array([np.sum(stream.copy().process(calls * alone) ** 2, axis=0) for alone in np.eye(CALLS)])
    return 10 * np.log10(power / power.diagonal()[:, None] + 1e-40)


def transmultiplexer(x, fs):
    """Send eight copies of the sound, staggered in time, down one line; return the first as received."""
    calls = np.stack([np.roll(x, k * len(x) // CALLS) for k in range(CALLS)], axis=1)
    figures, apart = {}, abs(np.subtract.outer(range(CALLS), range(CALLS)))
    for name, bank in {"MDCT": mdct("sine", CALLS), "pseudo-QMF": pqmf(CALLS)}.items():
        for kind, line in LINES.items():
            leaks = crosstalk_db(link(bank, line)[0], calls)
            figures[f"{name}, {kind}: crosstalk, dB"] = leaks[apart > 0].max()
            figures[f"{name}, {kind}: beyond the neighbors, dB"] = leaks[apart > 1].max()
    graph, delay = link(pqmf(CALLS), LINES["ideal line"])
    return graph.run(np.pad(calls, [(0, delay), (0, 0)]))[delay:, 0], figures


if __name__ == "__main__":
    run(transmultiplexer)
