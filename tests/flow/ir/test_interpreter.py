"""The interpreter against the plain reference, and each pass against the interpreter."""

import numpy as np
import pytest

import blocks as b
import graphs
from flow import Graph
from flow._backend.native import costs
from flow._ir.interpreter import interpret
from flow._passes.optimize import OPTIMIZED
from flow._passes.pipeline import Settings, chosen, run_passes
from flow._passes.words import WORDS
from support.operations import leak, lowered
from support.random_wiring import RandomGraph

TOLERANCE = 1e-12  # a few thousand roundings at most lie between an input and an output


def assert_close(got, expected, when=""):
    for y, wanted in zip(got, expected, strict=True):
        np.testing.assert_allclose(y, wanted, atol=TOLERANCE * max(1, np.abs(wanted).max()), err_msg=when)


@pytest.mark.parametrize("seed", range(20))
def test_it_gives_what_the_defining_equations_do(seed):
    case = RandomGraph(seed)
    x = case.inputs(30, complex if seed % 3 == 0 else float)
    assert_close(interpret(lowered(case.graph, seed % 3 == 0), x), case.expected(x))


def loop_through(*branches):
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") - sum(back >> branch for branch in branches)
    back.close(y)
    graph.output("y", y)
    return graph


# What each graph must come to hold, so that every fused operation is interpreted.
FUSED = [
    ("Windowed", lambda: graphs.stft("hann", 32, 128).round_trip),
    ("Convolution", lambda: Graph.of(b.FIR(np.hanning(1500)))),
    ("Cascade", lambda: Graph.of(b.SOS([[1, 0.2, 0.3, 1, -0.4, 0.2], [1, -0.2, 0.1, 1, 0.3, 0.2]]))),
    ("Loop", lambda: loop_through(*(b.Resonator(f, 0.05) for f in np.linspace(0.01, 0.4, 9)))),
    ("Loop", lambda: loop_through(b.Custom(leak, state=1, params=[0.5], feedthrough=False) >> b.Gain(0.3))),
    ("LongLoop", lambda: loop_through(b.Delay(40) >> b.Formula("tanh(x)") >> b.FIR([0.2, 0.3]))),
    ("LongLoop", lambda: loop_through(b.Delay(40) >> b.Oscillator(0.1), b.Delay(50) >> b.Gain(0.5))),
    ("Carrier", lambda: Graph.of(b.Mixer(0.1) >> b.FIR(np.hanning(16)) >> b.Decimator(8))),
    ("Linear", lambda: Graph.of(b.Framer(64) >> b.FFT(64) >> b.Select([1, 5]))),
]


@pytest.mark.parametrize(("kind", "build"), FUSED, ids=[kind for kind, _ in FUSED])
def test_no_pass_changes_what_a_net_computes(kind, build):
    graph, x = build(), [np.random.default_rng(0).standard_normal(130)]
    net, settings = lowered(graph), Settings(np.float64, costs, recursive=True)
    expected = interpret(net, x)
    assert_close([graph.run(*x)], expected, "in the stream")
    for one_pass in chosen(OPTIMIZED, settings):
        before = [node.item for node in net.nodes]
        one_pass(net, settings)
        if before != [node.item for node in net.nodes]:
            assert_close(interpret(net, x), expected, f"after {one_pass.__name__}")
    assert kind in {type(node.item).__name__ for node in net.nodes}


def test_quantizers_that_are_fused_give_the_same_words():
    graph = Graph.of(b.Quantizer(12) >> b.Formula("x * x") >> b.Gain(0.75j) >> b.Quantizer(8, 2))
    x, net = [np.random.default_rng(0).standard_normal(130)], lowered(graph)
    expected = interpret(net, x)
    run_passes(net, [*WORDS, *OPTIMIZED], Settings(np.float64, costs, recursive=False))
    assert "Pointwise" in {type(node.item).__name__ for node in net.nodes}
    assert interpret(net, x)[0].tolist() == expected[0].tolist()
    assert graph.run(*x).tolist() == expected[0].ravel().tolist()
