import numpy as np
import pytest

import flow
from blocks import FIR, IIR, SOS, Decimator, Delay, Gain, Interpolator, Mixer, PolynomialMatrix, Resonator
from flow import Graph
from flow.rewrite import noble
from support.rewrite_cases import assert_same, blocks_of, random_graph


@pytest.mark.parametrize(
    ("slow", "fast"),
    [
        (FIR([1, 2]), FIR([1, 0, 2])),
        (Delay(3), Delay(6)),
        (Gain(3), Gain(3)),
        (IIR([1, 2], [1, 0.5]), IIR([1, 0, 2], [1, 0, 0.5])),
        (PolynomialMatrix([[[1, 2]], [[3, 4]]]), PolynomialMatrix([[[1, 2]], [[0, 0]], [[3, 4]]])),
        (Mixer(0.1, fs=0.5), Mixer(0.1)),
    ],
)
def test_both_identities_in_both_directions(slow, fast):
    down, up = Decimator(2), Interpolator(2)
    for cheap, dear in (down >> slow, fast >> down), (slow >> up, up >> fast):
        assert blocks_of(noble(dear)) == list(cheap.blocks)
        assert blocks_of(noble(cheap, to="high")) == list(dear.blocks)


def test_sections_in_z_squared_move_and_others_are_stretched():
    assert blocks_of(noble(SOS([1, 0, 2, 1, 0, 0.5]) >> Decimator(2)))[1] == SOS([1, 2, 0, 1, 0.5, 0])
    chain = Decimator(3) >> SOS([[1, 2, 1, 1, 0.2, 0.3]] * 2) >> Resonator(0.1, 0.01)
    assert blocks_of(noble(chain, to="high"))[-1] == Decimator(3)
    assert_same(Graph.of(chain), noble(chain, to="high"))


@pytest.mark.parametrize("block", [FIR([1, 1e-30, 2]), Delay(3), IIR([1, 0, 1], [1, 0.5]), Resonator(0.1, 1)])
def test_a_block_that_is_not_in_z_squared_stays(block):
    assert noble(block >> Decimator(2)).steps == noble(Interpolator(2) >> block).steps == ()


def test_a_block_stays_when_its_fast_output_is_needed():
    graph = Graph()
    y = graph.input("x") >> Gain(3)
    graph.output("slow", y >> Decimator(2))
    graph.output("fast", y)
    assert noble(graph).steps == ()


def test_a_rate_changer_is_split_to_get_part_of_the_way():
    result = noble(FIR([1, 0, 2]) >> Decimator(6))
    assert blocks_of(result) == [Decimator(2), FIR([1, 2]), Decimator(3)]


def test_only_coprime_rate_changers_are_swapped():
    assert blocks_of(noble(Interpolator(3) >> Decimator(2))) == [Decimator(2), Interpolator(3)]
    assert noble(Interpolator(4) >> Decimator(2)).steps == ("merged ↑4 and ↓2 into ↑2",)


def test_a_drawn_ladder_becomes_the_polyphase_decimator():
    graph = Graph()
    x = graph.input("x")
    graph.output("y", (2 * x + 3 * (x >> Delay(1)) + 4 * (x >> Delay(2))) >> Decimator(2))
    result = noble(graph)
    assert_same(graph, result)
    assert len(blocks_of(result, Decimator)) == 2
    assert (flow.cost(graph).multiplies, flow.cost(result).multiplies) == (3, 1.5)


def test_a_feedback_loop_moves_whole():
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    y = (x >> Interpolator(3)) + 0.5 * (back >> Delay(3))
    back.close(y)
    graph.output("y", y)
    result = noble(graph)
    assert blocks_of(result, Delay) == [Delay(1)]
    assert_same(graph, result)
    assert blocks_of(noble(result, to="high"), Delay) == [Delay(3)]


def test_names_are_kept_and_the_original_is_untouched():
    inner = Graph("stage")
    inner.output(
        "y", (inner.input("x") >> FIR([1, 0, 2], name="h")).named("fast") >> Decimator(2, name="down")
    )
    graph = Graph("top")
    graph.output("out", (graph.input("in") >> inner).named("slow") >> Gain(2, name="g"))
    before = graph.to_dot()
    result = noble(graph)
    assert [block.name for block in blocks_of(result)] == ["stage/down", "stage/h", "g"]
    assert result.steps == ("moved 'stage/h' after ↓2, with z^2 → z", "wire 'stage/fast' no longer exists")
    result.output("tap", result.signal("slow"))
    np.testing.assert_array_equal(result.replace("h", Gain(5)).run([1, 2, 3]), [[10, 30], [5, 15]])
    assert graph.to_dot() == before


def test_an_unknown_direction_is_refused():
    with pytest.raises(ValueError, match="'low' or 'high'"):
        noble(Gain(2), to="down")


@pytest.mark.parametrize("to", ["low", "high"])
def test_random_graphs_keep_their_output(to):
    changed = 0
    for seed in range(60):
        graph = random_graph(seed, recursive=seed % 10 == 0, linear=False)
        result = noble(graph, to=to)
        assert_same(graph, result)
        assert noble(result, to=to).steps == ()
        changed += bool(result.steps)
    assert changed > 30


def test_a_nested_graph_still_refuses_complex_input():
    inner = Graph()
    inner.output("y", inner.input("x", real=True) >> Gain(2) >> Decimator(2))
    outer = Graph()
    outer.output("y", outer.input("x") >> inner)
    with pytest.raises(flow.GraphError, match="real"):
        noble(outer).run([1j])


@pytest.mark.parametrize("to", ["low", "high"])
def test_blocks_move_inside_a_loop_that_changes_rate(to):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    y = (x >> Interpolator(2)) + (
        back >> Gain(0.5) >> Delay(2) >> Decimator(2) >> Gain(0.9) >> Interpolator(2)
    )
    back.close(y)
    graph.output("y", y)
    assert noble(graph, to=to).steps
    assert_same(graph, noble(graph, to=to))


@pytest.mark.parametrize(
    ("chain", "left"),
    [
        (Decimator(2) >> Decimator(3), [Decimator(6)]),
        (Interpolator(2) >> Interpolator(3), [Interpolator(6)]),
        (Interpolator(2) >> Decimator(2), []),
        (Interpolator(6) >> Decimator(4), [Decimator(2), Interpolator(3)]),
        (Interpolator(2) >> FIR([1, 0, 2]) >> Decimator(3) >> Decimator(2), [FIR([1, 2]), Decimator(3)]),
        (Decimator(2) >> Interpolator(2), [Decimator(2), Interpolator(2)]),
        (Decimator(2, name="a") >> Decimator(3), [Decimator(2, name="a"), Decimator(3)]),
    ],
)
def test_rate_changers_merge_and_cancel(chain, left):
    assert blocks_of(noble(chain)) == left
    assert_same(Graph.of(chain), noble(chain))


def test_the_name_of_a_cancelled_decimator_still_finds_its_signal():
    graph = noble(Interpolator(2) >> Decimator(2, name="d"))
    assert graph.run([1, 2], output="d").tolist() == [1, 2]
