import itertools
import re
from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import graphs
from blocks import FIR, Chain, Decimator, Delay, Gain, Oscillator, Select, Summer
from flow import Graph
from flow._draw.layout import search
from flow._draw.pictures import scene_of
from flow._draw.scene import RED, Scene, Shape, Stroke
from support import figures
from support.geometry import crossings, flaws, labelled, read_back
from support.pictures import picture, place, texts
from support.scale import SCALE


@pytest.fixture
def hasty(monkeypatch):
    """Any plan must give a true picture, so random graphs need not wait for the best."""
    monkeypatch.setattr(search, "EFFORT", 60 * SCALE)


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
    assert flaws(Scene("", [box], [Stroke(((-30, -12), (30, 48)))]))
    assert flaws(Scene("", [box], [Stroke(((-30, -8), (30, 52)))])) == []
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


@pytest.mark.parametrize("seed", range(16 * SCALE))
def test_any_wiring_is_drawn_cleanly(seed, hasty):
    options = [{}, {"lanes": True}, {"depth": 0, "branches": 2}, {"depth": 2, "lanes": True, "branches": 2}]
    scene = picture(figures.random_graph(seed, 6 + seed % 24 // 2), **options[seed % 4])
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


@pytest.mark.parametrize("seed", range(12 * SCALE))
def test_the_picture_computes_what_the_graph_does(seed, hasty):
    graph, expected = linear_graph(seed, 1.7)
    assert read_back(picture(graph, depth=1, branches=100), 1.7) == pytest.approx(expected, rel=1e-9)


def test_a_biquad_reads_back_with_its_signs():
    z = 1.7
    expected = (2 + 3 / z + 4 / z**2) / (1 + 0.5 / z + 0.25 / z**2)
    assert read_back(picture(figures.biquad()), z) == pytest.approx(expected)


def response(graph, z):
    """The gain from the first input to the first output, from the impulse response."""
    outputs = graph.run(np.eye(1, 80)[0])
    return np.polyval((outputs[0] if isinstance(outputs, tuple) else outputs)[::-1], 1 / z)


def diagonals(scene):
    return sum(a[0] != b[0] and a[1] != b[1] for s in scene.strokes for a, b in [s.points[-2:]])


@pytest.mark.parametrize(
    ("wiring", "slanted", "rows"),
    [
        (figures.two_rails, 12, 2),
        (figures.recursive_lattice, 12, 2),
        (figures.symmetric_fir, 0, 2),
        (figures.scattering, 0, 1),
        (figures.transposed_fir, 0, 1),
        (figures.nested_loops, 0, 1),
    ],
)
def test_classic_structures_keep_their_rails_and_read_back(wiring, slanted, rows):
    scene = picture(wiring())
    assert read_back(scene, 1.7) == pytest.approx(response(wiring(), 1.7))
    assert diagonals(scene) == slanted  # a gain parts each diagonal in two
    on_rails = [s for s in scene.shapes if s.text == ("Σ" if slanted else "z⁻¹")]
    assert len({shape.y for shape in on_rails}) == rows


def test_reading_back_notices_a_lost_sign_and_a_swapped_gain():
    scene = picture(figures.recursive_lattice())
    right = read_back(scene, 1.7)
    swap = {"0.1": "0.2", "0.2": "0.1"}
    for shapes in (
        [shape for shape in scene.shapes if shape.text != "−"],
        [replace(shape, text=swap.get(shape.text, shape.text)) for shape in scene.shapes],
    ):
        assert read_back(replace(scene, shapes=shapes), 1.7) != pytest.approx(right)


@pytest.mark.parametrize("wiring", [figures.two_rails, figures.recursive_lattice])
def test_the_stages_of_a_lattice_look_alike(wiring):
    scene = picture(wiring(4))
    for kind, each in ("circle", 2), ("triangle", 2), ("box", 1):
        points = np.array(sorted((s.y, s.x) for s in scene.shapes if s.kind == kind)).reshape(each, 4, 2)
        assert np.ptp(points[..., 0], axis=1).max() < 0.01 and np.ptp(np.diff(points[..., 1])) < 0.01


def test_two_waves_keep_their_rails_through_scattering_junctions():
    scene = picture(figures.scattering())
    assert crossings(scene) == 0
    assert sorted(s.y for s in labelled(scene, "Σ")) == [place(scene, "x").y] * 2 + [place(scene, "y").y] * 2


def test_blocks_placed_against_the_flow_face_left():
    chain = Chain([Gain(2, name=name) for name in "ABCD"])
    scene = picture(chain, place={"A": (0, 0), "B": (1, 0), "C": (1, 1), "D": (0, 1)})
    assert (
        sorted((s.y > 0, s.angle) for s in scene.shapes if s.kind == "triangle")
        == [(0, 0)] * 2 + [(1, 180)] * 2
    )


@pytest.mark.parametrize("wiring", [figures.biquad, figures.tree_round_trip, figures.bank])
def test_the_main_signal_runs_straight_from_input_to_output(wiring):
    scene = picture(wiring())
    assert place(scene, "x").y == place(scene, "y").y


def test_a_wavelet_synthesis_mirrors_its_analysis():
    bank, names = graphs.wavelet_tree("db2", 3), ["detail1", "detail2", "detail3", "approximation"]
    for graph, end in (bank.analysis, "x"), (bank.synthesis, "y"):
        scene = picture(graph)
        heights = [place(scene, name).y for name in names]
        assert heights == sorted(heights) and heights[-1] == place(scene, end).y


def test_summers_of_different_loops_stay_apart():
    scene = picture(figures.nested_loops())
    assert [shape.y for shape in labelled(scene, "Σ")] == [place(scene, "x").y] * 4


def shuffled(graph, seed):
    """The same wiring, stated in another order."""
    given, rng = graph.to_networkx(), np.random.default_rng(seed)
    blocks = [node for node, data in given.nodes(data=True) if data.get("kind") not in ("input", "output")]
    order = [node for node in given if node not in blocks] + [blocks[k] for k in rng.permutation(len(blocks))]
    other = nx.MultiDiGraph(**given.graph)
    other.add_nodes_from((node, given.nodes[node]) for node in order)
    other.add_edges_from(given.edges(data=True))
    return Graph.from_networkx(other)


@pytest.mark.parametrize("seed", range(8 * SCALE))
def test_the_order_of_the_statements_does_not_show(seed, hasty):
    classics = [figures.biquad, figures.recursive_lattice, figures.tree_round_trip, figures.symmetric_fir]
    graph = classics[seed]() if seed < 4 else linear_graph(seed, 2)[0]
    first, second = (scene_of(g._diagram) for g in (graph, shuffled(graph, seed)))
    assert first.strokes == second.strokes
    assert [replace(s, tip="") for s in first.shapes] == [replace(s, tip="") for s in second.shapes]


def test_inputs_and_outputs_keep_their_declared_order():
    graph = Graph()
    a, b, c = map(graph.input, "abc")
    for name, signal in zip("pqr", [2 * c, a + b, a >> Delay()], strict=True):
        graph.output(name, signal)
    scene = picture(graph)
    for names in "abc", "pqr":
        assert np.all(np.diff([place(scene, name).y for name in names]) > 0)


def test_no_wire_leads_into_an_oscillator_and_selections_are_in_words():
    graph = Graph()
    x = graph.input("x", width=20)
    graph.output("y", (x >> Select(slice(7, 12))) * (x >> Select(0) >> Oscillator(0.1)))
    graph.output("z", (x >> Select(1)) * (x >> Oscillator(0.2, name="ω")))
    scene = picture(graph)
    assert {"lanes 7 to 11", "lane 0", "ω"} <= set(texts(scene))
    tips = [
        s
        for s in scene.strokes
        for o in labelled(scene, "∼")
        if s.arrow and o.holds(Shape("dot", *s.points[-1], 0, 0))
    ]
    assert [stroke.style for stroke in tips] == ["clock"]  # lane 0 would lead nowhere without it


@pytest.mark.parametrize("seed", range(10 * SCALE))
def test_any_blocks_can_be_placed_anywhere(seed, hasty):
    (graph, expected), rng = linear_graph(seed, 1.7), np.random.default_rng(seed)
    names = [name for name in graph._diagram.names if re.match("Gain|Delay|Summer", name)]
    count = rng.integers(2, 6)
    cells = {
        str(name): divmod(int(cell), 3)
        for name, cell in zip(rng.choice(names, count, False), rng.choice(12, count, False), strict=True)
    }
    scene = picture(graph, depth=1, branches=100, place=cells)
    assert read_back(scene, 1.7) == pytest.approx(expected, rel=1e-9)
    found = [
        [(s.x, s.y) for s in scene.shapes if s.kind != "text" and s.tip.startswith(n + ":")] for n in cells
    ]

    def pattern(points):
        return np.sign(np.round(np.array(points)[:, None] - points, 2)).tolist()

    # A summer of many terms has several circles.
    assert pattern(list(cells.values())) in map(pattern, itertools.product(*found))


@pytest.mark.parametrize("seed", range(4 * SCALE))
def test_a_folded_picture_fits_and_still_reads_back(seed, hasty):
    graph, expected = linear_graph(seed, 1.7)
    scene = picture(graph, depth=1, branches=100, width=300)
    assert scene.page[2] * scene.scale <= 300.001
    assert read_back(scene, 1.7) == pytest.approx(expected, rel=1e-9)


def test_a_long_chain_folds_like_lines_of_text():
    scene = picture(Chain([FIR([1, k], name=f"F{k:02}") for k in range(20)]), width="12cm", branches=20)
    boxes = sorted((s.y, s.x, s.text) for s in scene.shapes if s.kind == "box")
    assert [text for *_, text in boxes] == [f"F{k:02}" for k in range(20)]
    assert (
        scene.scale >= 0.6 and scene.page[2] * scene.scale <= 12 / 2.54 * 72 + 1e-9 and crossings(scene) == 0
    )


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
    (gain,) = (shape for shape in scene.shapes if shape.angle == 180)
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
    assert {"48 kHz", "16 kHz"} <= set(texts(picture(graph)))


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


@pytest.mark.parametrize("seed", range(16 * SCALE))
def test_random_banks_keep_their_first_and_last_branches_in_order(seed, hasty):
    scene = picture(figures.random_bank(seed), lanes=bool(seed % 2))
    rows = sorted(
        (shape.y, int(shape.text[1:])) for shape in scene.shapes if re.fullmatch(r"B\d+", shape.text)
    )
    assert [number for _, number in rows] == [0, 1, 2, 19]
    assert any(rows[2][0] < gap.y < rows[3][0] for gap in labelled(scene, "⋮"))
