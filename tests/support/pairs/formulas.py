"""Consumers that work with symbols. All are costly, since SymPy is slow."""

import pickle

import numpy as np
import pytest
import sympy

import blocks as b
from flow import Graph, GraphError, algebra, rewrite
from support.formulas import at, with_symbols
from support.pairs.analyses import FREQUENCIES
from support.pairs.case import NAME
from support.pairs.consumer import NONLINEAR, Refusal, assert_close, consumer
from support.pairs.responses import responses
from support.reference import evaluate

EXACT = [NONLINEAR, Refusal(lambda case: case.period is None, "too large|never repeats")]
UNTRACEABLE = Refusal(lambda case: not case.traceable, "symbols cannot be followed")


def symbolic(case, graph=None):
    """Its graph with symbols for the coefficients that can be retuned, but for those that set its form."""
    fixed = {"bits", "frequency"} if case.shift or not case.linear else set()

    def chosen(block, key):
        return type(block) is type(case.tuned) and key in case.retuned.keys() - fixed

    return with_symbols(graph or case.graph, chosen)


@consumer("Graph.subs", "Graph.free_symbols", costly=True)
def symbols(case):
    graph, values = symbolic(case)
    assert graph.free_symbols == set(values)
    graph.save("symbols.json")
    for copy in Graph.load("symbols.json"), pickle.loads(pickle.dumps(graph)):
        assert_close(evaluate(copy.subs(values), case.x), case.y)
    if values:
        assert "c₀" in graph.draw(depth=1).svg
        with pytest.raises(GraphError, match=f"'{NAME}.*c0.*subs"):
            graph.run(*case.x)


@consumer(refuses=[UNTRACEABLE], costly=True)
def rewrites_of_symbols(case):
    up, down = b.Interpolator(2), b.Decimator(2)
    trials = [
        (case.graph, rewrite.expand),
        (case.wired(last=down), rewrite.noble),
        (case.wired(first=down), lambda graph: rewrite.noble(graph, to="high")),
        (case.wired(last=down), rewrite.polyphase),
        (case.wired(first=up), rewrite.polyphase),
    ]
    if case.linear and case.transposes:
        trials.append((case.graph, lambda graph: rewrite.transpose(rewrite.transpose(graph))))
    for graph, change in trials:
        general, values = symbolic(case, graph)
        if values:
            found = evaluate(change(general).subs(values), case.x)
            assert_close([y.real for y in found], [y.real for y in evaluate(change(graph), case.x)])


@consumer(
    "flow.algebra.alias_terms", "flow.algebra.transfer_function", refuses=[*EXACT, UNTRACEABLE], costly=True
)
def formulas_of_alias_terms(case):
    wanted = (
        np.concatenate(responses(case).alias_terms(FREQUENCIES), 2) if case.linear and case.period else None
    )
    for graph, values in (case.graph, {}), symbolic(case):
        terms = algebra.alias_terms(graph, input="x0")
        assert_close(np.stack([at(term, FREQUENCIES, values) for term in terms], 1), [wanted])
        assert algebra.transfer_function(graph, input="x0") == terms[0]


@consumer("flow.algebra.polyphase_matrix", refuses=EXACT, costly=True)
def formula_of_polyphase_matrix(case):
    found = algebra.polyphase_matrix(case.graph, kind=1, input="x0")
    outside = np.array([-0.1j, 0.13 - 0.1j])  # as frequencies; there even an integrator's series converges
    taps = responses(case).polyphase()
    powers = np.exp(-2j * np.pi * np.outer(outside, np.arange(len(taps))))
    assert_close(at(found, outside), [np.einsum("fn,nij->fij", powers, taps)])


@consumer("flow.algebra.equivalent", refuses=EXACT, costly=True)
def proof_of_equivalence(case):
    assert algebra.equivalent(case.wired(first=b.Gain(3)), case.wired(last=b.Gain(3)))
    assert not algebra.equivalent(case.graph, case.wired(last=b.Gain(1 + 2**-52)))


@consumer("flow.algebra.reconstructs_when", refuses=EXACT, costly=True, scalar=True)
def solutions_for_reconstruction(case):
    """A delayed wire, beside the block's output at the input's rate with a gain that must be 0."""
    graph, gain = Graph(), sympy.Symbol("g")
    inputs = case.inputs_of(graph)
    y = case.feed(inputs)[0]
    up, down = case.block.rate.as_integer_ratio()
    y = y >> b.LaneSum()
    if case.period:  # any other is refused, and its factors are beyond a rate changer's
        y = (inputs[0] >> b.Delay(4)) + (gain * y >> b.Interpolator(down) >> b.Decimator(up) >> b.Delay(5))
    graph.output("y", y)
    (solution,) = algebra.reconstructs_when(graph, input="x0")
    assert (solution.values, solution.gain, solution.delay) == ({gain: 0}, 1, 4)
