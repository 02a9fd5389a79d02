import re

import numpy as np
import pytest

import figures
from blocks import FIR, Chain, Decimator, Delay, Gain, Summer
from flow import Graph
from flow._draw.pictures import scene_of
from flow._draw.scene import RED, Scene, Shape, Stroke
from geometry import crossings, flaws, labelled, read_back


def picture(graph, **options):
    scene = scene_of(Graph.of(graph)._diagram, **options)
    assert flaws(scene) == []
    return scene


def texts(scene):
    return [shape.text for shape in scene.shapes if shape.text]


def place(scene, text):
    (shape,) = labelled(scene, text)
    return shape


def assert_column(scene, names):
    """The named shapes stand one under another, in this order."""
    shapes = [place(scene, name) for name in names]
    assert len({shape.x for shape in shapes}) == 1
    assert np.all(np.diff([shape.y for shape in shapes]) > 0)


def test_the_checker_sees_each_kind_of_flaw():
    box, wire = Shape("box", 0, 0, 20, 20), Stroke(((-30, 20), (30, 20)))
    assert flaws(Scene("", [box], [wire])) == []
    assert flaws(Scene("", [box, Shape("text", 14, 0, 10, 10)], [wire]))
    assert flaws(Scene("", [box], [Stroke(((-30, 9), (30, 9)))]))
    assert flaws(Scene("", [box], [wire, Stroke(((20, 21), (50, 21)))]))
    assert flaws(Scene("", [box], [Stroke(((-30, 20), (30, 21)))]))
    assert flaws(Scene("", [box, Shape("frame", 20, 0, 40, 80)], []))
    assert crossings(Scene("", [], [wire, Stroke(((0, 0), (0, 40)))])) == 1


@pytest.mark.parametrize(
    ("wiring", "options", "needed"),
    [
        (figures.one_pole, {}, 0),
        (figures.bank, {}, 0),
        (figures.polyphase_decimator, {}, 0),
        (figures.polyphase_interpolator, {}, 0),
        (figures.biquad, {}, 0),
        (figures.lifting, {}, 0),
        (figures.lattice, {}, 2),  # one per stage
        (figures.nested_tree, {}, 0),
        (figures.nested_tree, {"depth": 0}, 0),
        (figures.tree_round_trip, {}, 0),
        (figures.dft_bank, {"lanes": True}, 0),
        (figures.resonator_loop, {}, 0),
        (figures.resonator_loop, {"lanes": True}, 3),  # each output but the first crosses the sum
        (figures.wired_resonators, {}, 3),
        (figures.wired_filters, {}, 0),
        (figures.wired_transform, {}, 0),
        (figures.wired_transform, {"lanes": True}, 0),
    ],
)
def test_textbook_figures_have_only_the_crossings_they_need(wiring, options, needed):
    assert crossings(picture(wiring(), **options)) == needed


@pytest.mark.parametrize("seed", range(24))
def test_any_wiring_is_drawn_cleanly(seed):
    options = [{}, {"lanes": True}, {"depth": 0, "branches": 2}, {"depth": 2, "lanes": True, "branches": 2}]
    scene = picture(figures.random_graph(seed, 6 + seed // 2), **options[seed % 4])
    assert "y0" in " ".join(texts(scene))


def linear_graph(seed, z):
    """A random graph of gains, delays and summers with loops, and its gain at z by elimination."""
    rng = np.random.default_rng(seed)
    graph = Graph()
    signals = [graph.input("x"), graph.feedback(), graph.feedback()]
    matrix = np.zeros((20, 20))
    while (new := len(signals)) < 20:
        picks = [max(new - 1 - int(rng.exponential(2.5)), 0) for _ in range(3)]
        kind = rng.integers(3)
        if kind == 0:
            signs = "".join(rng.choice(list("++-"), rng.integers(1, 4)))
            block, weights = Summer(signs), [float(sign + "1") for sign in signs]
        elif kind == 1:
            block, weights = Delay(samples := int(rng.integers(1, 3))), [z**-samples]
        else:
            block, weights = Gain(gain := rng.integers(-9, 10) / 8), [gain]
        np.add.at(matrix[new], picks[: len(weights)], weights)
        nested = Graph.of(Chain([block], name="part")) if rng.integers(8) == 0 else block
        signals.append([signals[k] for k in picks[: len(weights)]] >> nested)
    for loop in 1, 2:
        source = rng.integers(8, 20)
        signals[loop].close(signals[source] >> Delay(1))
        matrix[loop, source] = 1 / z
    graph.output("y", signals[-1] + signals[-2] - signals[0])
    response = np.linalg.inv(np.eye(20) - matrix)[:, 0]
    return graph, response[-1] + response[-2] - response[0]


@pytest.mark.parametrize("seed", range(20))
def test_the_picture_computes_what_the_graph_does(seed):
    graph, expected = linear_graph(seed, 1.7)
    assert read_back(picture(graph, depth=1, branches=100), 1.7) == pytest.approx(expected, rel=1e-9)


def test_a_biquad_reads_back_with_its_signs():
    z = 1.7
    expected = (2 + 3 / z + 4 / z**2) / (1 + 0.5 / z + 0.25 / z**2)
    assert read_back(picture(figures.biquad()), z) == pytest.approx(expected)


def test_branches_lie_in_straight_ordered_evenly_spaced_rows():
    scene = picture(figures.bank(5))
    rows = [f"{{}}{digit}(z)" for digit in "₀₁₂₃₄"]
    for letter in "HF":
        assert_column(scene, [row.format(letter) for row in rows])
    heights = [place(scene, row.format("H")).y for row in rows]
    assert (
        heights
        == [shape.y for shape in labelled(scene, "↓5")]
        == [shape.y for shape in labelled(scene, "↑5")]
    )
    assert len(set(np.diff(heights))) == 1


def test_like_blocks_line_up_when_one_branch_is_shorter():
    graph = Graph()
    x = graph.input("x")
    graph.output("y", sum((x >> Delay(k) if k else x) >> Decimator(3) >> FIR([1, k]) for k in range(3)))
    assert_column(picture(graph), ["H₀(z)", "H₁(z)", "H₂(z)"])


def test_feedback_returns_underneath_and_faces_left():
    scene = picture(figures.one_pole())
    (gain,) = (shape for shape in scene.shapes if shape.kind == "left")
    assert gain.y > place(scene, "Σ").y == place(scene, "x").y == place(scene, "y").y
    assert place(scene, "x").x < place(scene, "Σ").x < gain.x < place(scene, "z⁻¹").x < place(scene, "y").x


def test_a_delay_chain_runs_down_the_side():
    scene = picture(figures.polyphase_decimator(4))
    delays, rows = labelled(scene, "z⁻¹"), labelled(scene, "↓4")
    assert len(delays) == 3 and len({delay.x for delay in delays}) == 1
    assert all(rows[k].y < delay.y < rows[k + 1].y and delay.x < rows[k].x for k, delay in enumerate(delays))


def test_widths_and_rates_appear_where_they_change():
    shown = texts(picture(figures.dft_bank(12)))
    assert [shown.count(text) for text in ("12", "fₛ/12", "fₛ")] == [1, 1, 1]
    graph = Graph()
    graph.output("y", graph.input("x", rate=48000) >> Decimator(3))
    assert {"48000", "16000"} <= set(texts(picture(graph)))


def test_depth_opens_nested_graphs():
    outer = Graph()
    outer.output("y", (outer.input("x") >> figures.nested_tree(2))[0])
    closed, half, opened = (picture(outer, depth=depth) for depth in range(3))
    assert "split" not in texts(closed)
    assert [shape.kind for shape in labelled(half, "split")] == ["box", "box"]
    assert texts(opened).count("↓2") == 4
    assert sum(shape.kind == "frame" for shape in opened.shapes) == 2
    assert texts(picture(outer)) == texts(opened)


def test_512_opened_channels_fit_a_page():
    scene = picture(figures.dft_bank(512), lanes=True)
    assert_column(scene, ["E₀(z)", "E₁(z)", "E₂(z)", "E₅₁₁(z)"])
    gaps = [s.y for s in labelled(scene, "⋮") if s.x == place(scene, "E₀(z)").x]
    assert len(gaps) == 1 and place(scene, "E₂(z)").y < gaps[0] < place(scene, "E₅₁₁(z)").y
    left, top, right, bottom = scene.bounds
    assert right - left < 700 and bottom - top < 500


@pytest.mark.parametrize(
    ("count", "branches", "shown"), [(8, None, 8), (9, None, 4), (85, 6, 6), (12, 12, 12)]
)
def test_the_limit_on_like_branches(count, branches, shown):
    for graph, lanes, text in (figures.bank(count), False, "↓"), (figures.dft_bank(count), True, "↓"):
        found = texts(picture(graph, lanes=lanes, branches=branches))
        assert found.count(f"{text}{count}") == shown
        assert ("⋮" in found) == (shown < count)


def test_a_faulty_branch_is_never_left_out():
    graph = Graph()
    x = graph.input("x")
    for k in range(30):
        back = graph.feedback()
        y = x + (back >> Delay(int(k != 17)))
        back.close(y)
        graph.output(f"y{k}", y)
    scene = picture(graph)
    assert place(scene, "z⁰").color == RED and "⋮" in texts(scene)


def test_a_delay_free_loop_is_red_and_bystanders_are_not():
    graph = Gain(3) >> figures.one_pole(delay=0) >> FIR([1, 1])
    scene = picture(graph)
    red = {shape.text for shape in scene.shapes if shape.color == RED}
    assert {"Σ", "z⁰", "0.5"} <= red and not red & {"3", "H(z)", "x", "y"}
    assert any(text.startswith("delay-free loop") for text in red)
    assert place(picture(graph, depth=1), "one pole").color == RED


def test_a_rate_clash_shows_both_rates_in_red():
    scene = picture(figures.rate_clash())
    assert [place(scene, text).color for text in ("Σ", "fₛ", "fₛ/2")] == [RED] * 3
    assert place(scene, "↓2").color != RED


def test_unfinished_graphs_can_be_drawn():
    graph = Graph("sketch")
    assert "empty" in texts(picture(graph))[0]
    x = graph.input("x")
    assert texts(picture(graph)) == ["x"]
    (x + graph.feedback("later")) >> Delay(2)
    scene = picture(graph)
    assert place(scene, "later").color == RED and "z⁻²" in texts(scene)


def test_before_stands_above_after():
    before = Graph.of(FIR([1, 0, 2], name="H(z²)") >> Decimator(2))
    scene = picture(Decimator(2) >> FIR([1, 2]), before=before._diagram)
    heights = [place(scene, text).y for text in ("before", "H(z²)", "after", "H(z)")]
    assert heights == sorted(heights)


def test_a_huge_irregular_graph_gets_a_summary_and_a_hint():
    rng = np.random.default_rng(0)
    graph = Graph("tangle")
    signals = [graph.input("x")]
    for _ in range(1500):
        a, b = rng.integers(len(signals), size=2)
        signals.append(signals[a] + 0.5 * signals[b])
    graph.output("y", signals[-1])
    words = " ".join(texts(picture(graph)))
    assert "3,000 blocks" in words and "1,500 Summer" in words and "to_dot()" in words


@pytest.mark.parametrize("seed", range(20))
def test_random_banks_keep_their_first_and_last_branches_in_order(seed):
    scene = picture(figures.random_bank(seed), lanes=bool(seed % 2))
    rows = sorted(
        (shape.y, int(shape.text[1:])) for shape in scene.shapes if re.fullmatch(r"B\d+", shape.text)
    )
    assert [number for _, number in rows] == [0, 1, 2, 19]
    assert any(rows[2][0] < gap.y < rows[3][0] for gap in labelled(scene, "⋮"))
