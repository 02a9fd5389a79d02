"""Wires inside a loop that no weight uses must leave no local that a compiler would warn of."""

import numpy as np
import pytest
from scipy import signal

import blocks as b
from flow import Graph
from support.exported import Batch

ENDINGS = {
    "sum": lambda dead, live: (dead >> b.Gain(0)) + live,
    "quantizer": lambda dead, live: ((dead >> b.Gain(0)) + live) >> b.Quantizer(40, 64),
    "factor": lambda dead, live: np.tanh(dead >> b.Gain(0)) + live,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_branch_with_a_gain_of_zero_leaves_the_rest_of_its_loop(tmp_path):
    x, batch = np.random.default_rng(0).uniform(-1, 1, 50), Batch(tmp_path)
    for ending in ENDINGS.values():
        graph = Graph()
        back = graph.feedback()
        before = back >> b.Delay(1)
        y = ending(np.sin(before), graph.input("x") + 0.5 * before)
        back.close(y)
        graph.output("y", y)
        batch.add(graph, [x])
    for (y,) in batch.run():
        np.testing.assert_allclose(y, signal.lfilter([1], [1, -0.5], x), atol=1e-9)
    by_case = [(tmp_path / f"case{k}.c").read_text() for k in range(len(ENDINGS))]
    assert ["sin(" in source for source in by_case] == [False, False, True]  # the last needs it for its rate
