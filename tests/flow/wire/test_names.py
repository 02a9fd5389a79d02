"""A name means the same blocks to everything that takes one."""

import numpy as np
import pytest

import blocks as b
import flow
from flow import Graph, GraphError, rewrite

# Gains in series, each a prime plus 0.1, so that the product shows which of them changed.
GAINS = {
    "g": 2.1,
    "g#2": 2.1,
    "eq/g": 3.1,
    "eq/deep/trim": 5.1,
    "left/pan": 7.1,
    "right/pan": 11.1,
    "Gain1": 13.1,
}
MEANINGS = {
    "g": ["g", "g#2"],
    "g#2": ["g#2"],
    "eq/g": ["eq/g"],
    "trim": ["eq/deep/trim"],
    "deep/trim": ["eq/deep/trim"],
    "deep": ["eq/deep/trim"],
    "left": ["left/pan"],
    "right/pan": ["right/pan"],
    "Gain1": ["Gain1"],
}


def nested():
    twice, eq = b.Gain(2.1, name="g"), Graph("eq")
    eq.output("y", eq.input("x") >> b.Gain(3.1, name="g") >> b.Chain([b.Gain(5.1, name="trim")], name="deep"))
    left = b.Chain([b.Gain(7.1, name="pan"), b.Delay(0)], name="left")
    right = b.Chain([b.Gain(11.1, name="pan")], name="right")
    graph = Graph()
    graph.output("y", graph.input("x") >> twice >> eq >> twice >> left >> right >> b.Gain(13.1))
    return graph


def product(changed, change):
    return np.prod([change(gain) if path in changed else gain for path, gain in GAINS.items()])


@pytest.mark.filterwarnings("ignore:'g' is a full path")
@pytest.mark.parametrize("name", MEANINGS)
def test_a_name_means_the_same_blocks_to_every_consumer(name):
    graph, meant = nested(), MEANINGS[name]
    for tunable in [], [name]:
        stream = graph.compile(tunable=tunable)
        stream.retune(name, gain=1)
        assert stream.process([1]) == pytest.approx(product(meant, lambda _: 1))
        assert stream.copy().process([1]) == pytest.approx(product(meant, lambda _: 1))
    assert graph.replace(name, b.Gain(1)).run([1]) == pytest.approx(product(meant, lambda _: 1))
    rounded = rewrite.round_coefficients(graph, 1, blocks=[name])
    assert rounded.run([1]) == pytest.approx(product(meant, round))
    slope = sum(product([path], lambda _: 1) for path in meant)
    assert flow.sensitivity(graph, name, [0.1]) == pytest.approx(slope)


CONSUMERS = {
    "retune": lambda graph, name: graph.compile().retune(name, gain=1),
    "tunable": lambda graph, name: graph.compile(tunable=[name]),
    "replace": lambda graph, name: graph.replace(name, b.Gain(1)),
    "sensitivity": lambda graph, name: flow.sensitivity(graph, name, [0.1]),
    "response": lambda graph, name: flow.frequency_response(graph, [0.1], output=name),
    "quantize": lambda graph, name: rewrite.quantize(graph, 8, wires=[name]),
    "place": lambda graph, name: graph.draw(depth=3, place={name: (0, 0)}),
    "round": lambda graph, name: rewrite.round_coefficients(graph, 8, blocks=[name]),
}


@pytest.mark.parametrize("consumer", CONSUMERS)
def test_a_near_miss_is_offered_and_an_ambiguous_name_is_not_guessed(consumer):
    with pytest.raises(GraphError, match="called 'eq/deep/trym'; it has eq/deep/trim"):
        CONSUMERS[consumer](nested(), "eq/deep/trym")
    objects = pytest.warns if consumer == "round" else pytest.raises  # where it has always meant them all
    with objects(UserWarning if consumer == "round" else GraphError, match="say which: left/pan, right/pan"):
        CONSUMERS[consumer](nested(), "pan")


def test_rounding_says_which_blocks_of_the_same_name_it_leaves():
    with pytest.warns(UserWarning, match="'g' is a full path, so these are rounded only if named too: eq/g$"):
        rewrite.round_coefficients(nested(), 1, blocks=["g"])
    both = rewrite.round_coefficients(nested(), 1, blocks=["g", "eq/g"])
    assert both.run([1]) == pytest.approx(product(["g", "g#2", "eq/g"], round))


def test_a_nested_graph_with_several_such_blocks_is_not_one_block():
    for consumer in "retune", "sensitivity":
        with pytest.raises(GraphError, match="say which: eq/g, eq/deep/trim"):
            CONSUMERS[consumer](nested(), "eq")


def test_a_nested_graph_keeps_its_name_when_a_rewrite_has_opened_it():
    opened = rewrite.round_coefficients(nested(), 1, blocks=["left"])
    again = rewrite.round_coefficients(opened, 1, blocks=["eq"])
    assert again.run([1]) == pytest.approx(product(["left/pan", "eq/g", "eq/deep/trim"], round))


def test_a_block_on_several_frames_is_found_by_its_made_up_name():
    graph = Graph()
    graph.output("y", graph.input("x", width=2) >> b.Framer(2) >> b.Matrix([[1.1, 0], [0, 2.1]]))
    rounded = rewrite.round_coefficients(graph, 1, blocks=["Matrix1"])
    assert rounded.run(np.ones((4, 2)))[-1].tolist() == [1, 2, 1, 2]
