"""Saved graphs with SymPy expressions: version 2 of the format."""

import json
from pathlib import Path

import pytest
import sympy
from sympy import I, cos, exp, pi, sqrt

import blocks as b
from flow import Graph, GraphError, algebra

VERSION_2 = Path(__file__).parent / "data" / "symbols.v2.json"
a, k = sympy.Symbol("a"), sympy.Symbol("k", positive=True)
BLOCKS = [
    b.FIR([1, a, -a / 3, sqrt(1 - k**2), 0.123456789123456 * a], name="H(z)"),
    b.Gain(exp(I * pi * a) / k),
    b.IIR([cos(1)], [1, 0.5]),
]


def blocks_of(graph):
    return [part.item for part in graph._diagram.parts[1:]]


def test_the_version_2_file_loads_and_is_what_is_written(tmp_path):
    assert blocks_of(Graph.load(VERSION_2)) == BLOCKS
    assert algebra.equivalent(Graph.load(VERSION_2), b.Chain(BLOCKS))
    Graph.of(b.Chain(BLOCKS)).save(tmp_path / "again.json")
    assert blocks_of(Graph.load(tmp_path / "again.json")) == BLOCKS


@pytest.mark.parametrize(
    ("block", "version"),
    [(b.Gain(a), 2), (b.Gain(cos(1)), 2), (b.Gain(sqrt(2) / 3), 1), (b.FIR([1, a / 3]).subs({a: 0.1}), 1)],
)
def test_only_a_file_that_needs_it_has_the_new_version(block, version, tmp_path):
    Graph.of(block).save(tmp_path / "graph.json")
    assert json.loads((tmp_path / "graph.json").read_text())["version"] == version


def with_tokens(tokens, path):
    document = json.loads(VERSION_2.read_text())
    document["blocks"][1]["parameters"]["gain"]["expressions"] = [tokens]
    path.write_text(json.dumps(document))
    return path


def test_a_name_is_never_run(tmp_path):
    name = f"open({str(tmp_path / 'ran')!r}, 'w')"[:200]
    graph = Graph.load(with_tokens([["symbol", name, {}]], tmp_path / "graph.json"))
    assert sympy.Symbol(name) in graph.free_symbols and not algebra.equivalent(graph, b.Gain(1))
    graph.draw()
    assert not (tmp_path / "ran").exists()


POWER, SYMBOL = ["function", "Pow", 2], ["symbol", "a", {}]


@pytest.mark.parametrize(
    ("tokens", "cause"),
    [
        (["a + 1"], "not a number, a symbol"),
        ([1, ["function", "sympify", 1]], "not a number, a symbol"),
        ([["symbol", "a", {"evaluate": True}]], "not a number, a symbol"),
        ([["symbol", "a", {"positive": True, "negative": True}]], "contradict"),
        ([["fraction", 1, 0]], "not a number"),
        ([True], "not a number"),
        ([10**400], "not a number"),
        ([], "0 values"),
        ([1, 2], "2 values"),
        ([1, POWER], "cannot have 2"),
        ([9, 10**9, POWER], "exponent"),
        ([9, 9, 9, POWER, POWER], "not finite"),
        ([0, -1, POWER], "not finite"),
        ([SYMBOL, *[["function", "sin", 1]] * 50], "nested"),
        ([SYMBOL, 2000, ["function", "Add", 2], *[["function", "exp", 1]] * 5], "refuses"),
    ],
)
def test_a_bad_expression_is_refused_with_its_cause(tokens, cause, tmp_path):
    with pytest.raises(GraphError, match=f"block 1: .*{cause}"):
        Graph.load(with_tokens(tokens, tmp_path / "graph.json"))


@pytest.mark.parametrize("gain", [sympy.gamma(a), sympy.Dummy("d")])
def test_what_a_file_cannot_hold_is_refused_when_saving(gain, tmp_path):
    with pytest.raises(GraphError, match=r"'g' cannot be saved.*elementary functions"):
        Graph.of(b.Gain(gain, name="g")).save(tmp_path / "graph.json")
    assert not (tmp_path / "graph.json").exists()
