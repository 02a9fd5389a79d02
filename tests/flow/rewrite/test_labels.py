"""The picture of a rewritten graph says what its blocks now are, and their names go on working."""

import pickle

import numpy as np
import pytest

from blocks import FIR, IIR, Decimator, Delay, Formula, Gain, Interpolator, Mixer, PolynomialMatrix
from flow import Graph, GraphError, rewrite
from flow._draw.build import Findings, build


def texts(graph):
    diagram = Graph.of(graph)._diagram
    symbols = build(diagram, Findings(diagram), diagram.depth).symbols
    return [text for symbol in symbols if symbol.block for text in (symbol.text, symbol.caption) if text]


@pytest.mark.parametrize(
    ("name", "low"),
    [
        ("H(z²)", "H(z)"),
        ("H₀(−z^4)", "H₀(−z²)"),
        ("$H(z^{4})$", "$H(z^{2})$"),
        ("1 + z⁻²", "1 + z⁻¹"),
        ("H(z)", "H(z^(1/2))"),
        ("h", "h(z^(1/2))"),
        ("H(z^M)", "H(z^M)\nz² → z"),
        ("fuzz", "fuzz\nz² → z"),
    ],
)
def test_a_name_is_restated_at_the_new_rate(name, low):
    assert texts(rewrite.noble(FIR([1, 0, 1], name=name) >> Decimator(2))) == ["↓2", low]


def test_unnamed_filters_keep_their_numbers():
    before = Interpolator(2) >> FIR([1, 0, 2]) >> FIR([1, 3]) >> FIR([1, 4])
    assert texts(before) == ["↑2", "F(z²)", "H₀(z)", "H₁(z)"]
    assert texts(rewrite.noble(before)) == ["F(z)", "↑2", "H₀(z)", "H₁(z)"]
    assert texts(rewrite.transpose(before)) == ["H₁(z)", "H₀(z)", "F(z²)", "↓2"]
    assert texts(rewrite.noble(Decimator(3) >> IIR([1], [1, 0.5]), to="high")) == ["B(z³)/A(z³)", "↓3"]
    assert texts(FIR([1, 2], name="H(z)") >> FIR([1, 3])) == ["H(z)", "H₀(z)"]


def test_names_that_give_a_factor_or_a_delay_are_not_left_standing():
    before = Delay(2, name="z^-2") >> FIR([1, 0, 2]) >> Decimator(4, name="↓4")
    assert texts(rewrite.noble(before)) == ["↓2", "z⁻¹", "H(z)", "↓2"]
    assert texts(rewrite.transpose(Decimator(2, name="down"))) == ["↑2"]


def test_transposes_and_rounded_values_are_marked():
    matrix = PolynomialMatrix([[[1, 2], [3, 4]], [[0, 1], [0, 0]]])
    assert texts(rewrite.transpose(matrix)) == ["Eᵀ(z)"]
    assert texts(rewrite.transpose(rewrite.transpose(matrix))) == ["E(z)"]
    assert texts(rewrite.transpose(FIR([1, 1j], name="G(z)"), conjugate=True)) == ["G*(z)"]
    assert texts(rewrite.round_coefficients(Gain(1 / 3, name="1/3") >> Gain(0.5, name="½"), 8)) == [
        "≈1/3",
        "½",
    ]


def test_branches_say_of_which_filter_only_if_there_are_several():
    first = FIR([1, 2, 3], name="H(z)") >> Decimator(2)
    assert {"E₀(z)", "E₁(z)"} < set(texts(rewrite.polyphase(first)))
    both = texts(rewrite.polyphase(first >> FIR([4, 5], name="G(z)") >> Decimator(2)))
    assert {"E₀(z)\nof H(z)", "E₀(z)\nof G(z)"} < set(both)


def test_the_name_finds_the_block_and_its_text_is_stored(tmp_path):
    low = rewrite.noble(FIR([2, 0, 3], name="H(z²)") >> Decimator(2))
    assert low.run([1, 0, 0], output="H(z²)").tolist() == [2, 3]
    low.save(path := tmp_path / "low.json")
    for copy in Graph.load(path), pickle.loads(pickle.dumps(low)):
        assert texts(copy) == ["↓2", "H(z)"]
    assert texts(rewrite.noble(low, to="high")) == ["H(z²)", "↓2"]
    path.write_text(path.read_text("utf-8").replace('"part": 2', '"part": 0'), "utf-8")
    with pytest.raises(GraphError, match="part 0 is not a block"):
        Graph.load(path)


def test_a_mixer_shows_its_frequency_and_sign():
    assert texts(Mixer(-0.25) >> Mixer(1500, -0.5, fs=8000) >> Mixer([0, -0.1])) == [
        "× exp(−j2π·0.25n)",
        "× exp(j2π·1500n/8000 − j0.5)",
        "× exp(−jωₖn)",
    ]
    assert texts(rewrite.noble(Mixer(0.1) >> Decimator(2))) == ["↓2", "× exp(j2π·0.2n)"]


def test_a_formula_names_the_signal_that_feeds_it():
    graph = Graph()
    x, phase = graph.input("x"), graph.input("phase")
    graph.output("y", [np.sin(x >> FIR([1, 1])) * np.cos(phase), x] >> Formula("maximum(x0, x1)"))
    assert {"cos(phase)", "sin(u)", "max(u₀, x)"} < set(texts(graph))


@pytest.mark.slow
def test_a_proof_for_any_filter_reads_the_restated_name():
    from flow import algebra

    before = FIR([1, 0, 2], name="H(z²)") >> Decimator(2)
    assert algebra.equivalent(before, rewrite.noble(before), named=True)
