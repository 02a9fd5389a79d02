"""What each operation says of itself is true of what it computes, and a user's block may use any of them."""

import dataclasses
from fractions import Fraction

import numpy as np
import pytest

import blocks as b
import flow
import graphs
from blocks import model
from blocks.model import Expression, Op, Samples, Shape, Terms
from blocks.model._operations import OPERATIONS
from flow import Graph, GraphError
from flow._ir.interpreter import interpret
from support.exact_words import ROUNDINGS, word
from support.operations import TWINS, Own, X, leak, lowered

LENGTH = 24
each_kind = pytest.mark.parametrize("kind", OPERATIONS, ids=lambda kind: kind.__name__)

# Each block with the width of its inputs.
BLOCKS = [(twin, None) for kind, (twin, _) in TWINS.items() if kind is not model.OrderStatistic] + [
    (b.LaneStatistic("median"), 4),
    (b.FIR([[0, 1, 2j], [0, 3, 4]]), 2),
    (b.LaneSum(), 3),
    (b.Delay([2, 5]), 2),
    (b.Matrix([[1, 2], [0, 1]]), 2),
    (b.Interpolator(3), 2),
    (b.Framer(4, 2), None),
    (b.RealFFT(4), 4),
    (b.Oscillator([0.1, 0.2]), None),
    (b.Mixer(0, 1.0), 2),
    (b.Resampler([0, 0, 1, 2, 1], 5, 3, phases=2), 2),
    (b.VariableDelay(6), 2),
    (b.Formula("x0 * x1 + a", a=[1, 2]), 2),
]


def nodes_of(block, width):
    graph = Graph()
    graph.output("y", [graph.input(f"x{k}", width=width) for k in range(block.inputs)] >> block)
    return list(lowered(graph).nodes)


def indices(node, seed):
    """Inputs that every operation takes, a table included."""
    rng = np.random.default_rng(seed)
    return [rng.integers(0, 3, (LENGTH, x.lanes)).astype(complex if x.complex else float) for x in node.reads]


def evaluated(node, inputs, start=0):
    given = [Samples(values, x, start) for values, x in zip(inputs, node.reads, strict=True)]
    times = np.arange(int(LENGTH * node.outputs[0].rate / node.inputs[0].rate))
    return np.array(node.item.evaluate(given, [Samples.silent(y) for y in node.writes], times)[0])


@pytest.mark.parametrize(("block", "width"), BLOCKS, ids=lambda value: repr(value)[:30])
def test_the_facts_are_those_of_the_evaluation(block, width):
    for node in nodes_of(block, width):
        op, x, other = node.item, indices(node, 0), indices(node, 1)
        y = evaluated(node, x)
        if not isinstance(op, model.Table):  # which takes no sum of indices
            mixed = evaluated(node, [0.3 * u - v for u, v in zip(x, other, strict=True)])
            assert op.linear == np.allclose(mixed, 0.3 * y - evaluated(node, other))
        later = evaluated(node, x, start=1)
        if not isinstance(op, model.Function):  # whose state may be a clock
            assert op.time_invariant == (len(y) == LENGTH and np.allclose(later[1:], y[:-1]))
        crossed = False
        for read, lane in (
            (read, lane) for read, shape in enumerate(node.reads) for lane in range(shape.lanes)
        ):
            for time in range(6):
                changed = [values.copy() for values in x]
                changed[read][time, lane] = (changed[read][time, lane].real + 1) % 3
                moments, lanes = np.nonzero(evaluated(node, changed) != y)
                ages = [n * Fraction(LENGTH, len(y)) - time for n in moments.tolist()]
                assert all(op.lead(read) <= age for age in ages)
                assert op.reach(read) is None or all(
                    age <= op.reach(read) <= op.history(read) for age in ages
                )
                crossed |= node.reads[read].lanes > 1 and bool((lanes != lane).any())
        assert not (crossed and op.lanewise(node.reads, node.writes))


def test_the_base_class_guesses_nothing():
    op, shapes = type("New", (Op,), {})(), [Shape()]
    questions = [lambda: op.linear, lambda: op.time_invariant, lambda: op.checked(shapes, shapes, [1])]
    questions += [lambda ask=ask: ask(0) for ask in (op.lead, op.history, op.reach, op.instant, op.role)]
    questions += [lambda ask=ask: ask(shapes, shapes) for ask in (op.lanewise, op.terms, op.cost)]
    for question in [*questions, lambda: op.evaluate([], [], np.arange(1))]:
        with pytest.raises(NotImplementedError, match="New does not say"):
            question()


@each_kind
def test_a_users_block_may_use_it(kind):
    own, twin = TWINS[kind]
    x = np.random.default_rng(0).integers(0, 3, (own.inputs, 40)) * 1.0
    if own.inputs > 1:
        x[1] *= 1.7
    wanted = Graph.of(twin).run(*x)
    for got in Graph.of(own).run(*x), interpret(lowered(Graph.of(own)), x)[0]:
        np.testing.assert_allclose(got, wanted, atol=1e-13)
    assert own.linear == twin.linear
    assert own.feedthrough() == twin.feedthrough()


def test_a_users_function_closes_a_loop():
    graph = Graph()
    back = graph.feedback()
    back.close(graph.input("x") - 0.5 * (back >> TWINS[model.Function][0]))
    graph.output("y", back)
    for got in graph.run([1.0, 0, 0]), interpret(lowered(graph), [[1.0, 0, 0]])[0]:
        assert got.tolist() == [0.875, -0.5, 0]


def test_a_users_formula_with_lags_closes_a_loop():
    graph = Graph()
    back = graph.feedback()
    back.close(graph.input("x") + (back >> Own(model.Formula(Expression("multiply", (X, X)), lags=[2]))))
    graph.output("y", back)
    assert graph.run([2.0, 3, 0, 0, 1]).tolist() == [2, 3, 4, 9, 17]


def test_a_users_formula_may_count_parameters_from_the_last_and_ignore_its_input():
    last = Own(model.Formula(Expression("parameter", position=-1), [1.0, 2.0]))
    assert Graph.of(last).run([5.0, 6]).tolist() == [2, 2]


def test_a_users_conjugate_is_analyzed_as_the_built_in_one_is():
    flip = Own(model.Linear(Terms.of([Shape(2)], Shape(2), [0, 1], 0, [0, 1], [1, -1])))
    own, twin = (b.FIR([1, 0.5j]) >> block >> b.FIR([1, 0.7j]) for block in (flip, b.Conjugate()))
    assert flow.frame_bounds(own) == pytest.approx(flow.frame_bounds(twin))
    for got, wanted in zip(flow.state_space(own), flow.state_space(twin), strict=True):
        np.testing.assert_allclose(got, wanted)


def test_the_checks_outlast_a_delay_line_in_a_users_function():
    def late_echo(x, state, params):
        place = int(state[0]) + 1
        old, state[place], state[0] = state[place], x, place % (len(state) - 1)
        return x + old

    echo = Own(model.Function(late_echo, np.zeros(100_000), [], True, False, None))
    assert not flow.check_equivalent(echo, b.Gain(1), amplitudes=[1])


@pytest.mark.parametrize(
    ("kind", "change", "message"),
    [
        (model.Rounding, {"bits": 65}, "from 1 to 64"),
        (model.Rounding, {"bits": [4, 4]}, "2 lanes meet 1"),
        (model.Rounding, {"rounding": "up"}, "must be one of"),
        (model.Table, {"follows": np.ones((2, 2))}, "must be 3×3"),
        (model.Table, {"rows": np.ones((3, 5))}, "5 value"),
        (model.Transform, {"kind": "dst"}, "kind must be"),
        (model.Transform, {"size": 8}, "of size 8 takes"),
        (model.Carrier, {"cycles": [0.1]}, "must be Fractions"),
        (model.Carrier, {"phases": [0, 1]}, "2 lanes meet 1"),
        (model.Interpolation, {"up": 5}, "changes the rate by 5/4"),
        (model.Interpolation, {"pieces": np.ones((2, 2))}, "3 dimensions"),
        (model.MovingTap, {"shortest": 9}, "above the limit of 4"),
        (model.MovingTap, {"order": 16}, "above the limit of 15"),
        (model.Formula, {"lags": [-1]}, "at least 0"),
        (model.Formula, {"expression": Expression("sinc", (X,))}, "no function 'sinc'"),
        (model.Formula, {"expression": Expression("exp", (X, X))}, "takes 1 argument"),
        (model.Formula, {"expression": Expression("exp")}, "takes 1 argument"),
        (model.Formula, {"expression": Expression("parameter")}, "parameter number 0, but has 0"),
        (model.Formula, {"expression": "x"}, "made of Expressions"),
        (model.Function, {"step": 3}, "must be a function"),
        (model.Function, {"parameters": np.ones((3, 1))}, "3 lanes meet 1"),
    ],
)
def test_a_malformed_operation_is_refused_by_the_blocks_name(kind, change, message):
    own = TWINS[kind][0]
    faulty = own.replace(op=dataclasses.replace(own.op, **change), name="mine")
    with pytest.raises(GraphError, match=f"'mine'.*{message}"):
        Graph.of(faulty).validate()


def test_a_function_that_is_not_lanewise_says_that_it_cannot_take_several_frames():
    class Whole(Own):
        lanewise = False

    graph = Graph()
    block = Whole(model.Function(leak, [0.0], [0.5], True, False, None), name="mine")
    graph.output("y", graph.input("x", width=2) >> b.Framer(4) >> block)
    with pytest.raises(GraphError, match=r"'mine'.*each of 2 frames"):
        graph.validate()


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("overflow", ["saturate", "wrap", "none"])
def test_rounding_gives_the_word_of_exact_arithmetic(rounding, overflow):
    quarters = np.arange(-80, 81) / 4
    steps = np.r_[quarters, np.nextafter(quarters, 99), np.nextafter(quarters, -99)]
    op = model.Rounding(np.array(4.0), np.array(8.0), rounding, overflow)
    assert op.apply(steps).tolist() == [word(Fraction(x), 4, rounding, overflow) for x in steps]


def test_a_resampler_for_any_ratio_costs_its_products_and_those_for_its_weights():
    block = b.Resampler(np.r_[0, 0, np.hanning(61)], 2**30 + 1, 2**30, phases=8)  # 8 taps to an output
    cost = flow.cost(block)
    assert cost.multiplies == pytest.approx(8 + 3 * 8) and cost.additions == pytest.approx(7 + 3 * 8)
    assert cost.delays == 7 and not cost.uncounted
    assert flow.cost(graphs.resampler(up=48000.37, down=44100)).multiplies > 100
