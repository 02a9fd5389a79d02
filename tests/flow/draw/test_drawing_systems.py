"""Whole systems: like parts alike, the main path on one row, the page's width, and labels."""

import math
import warnings

import numpy as np
import pytest
from PIL import Image

import graphs
from blocks import FIR, IIR, Chain, Decimator, Delay, Gain, Mixer, Quantizer
from flow import Graph, rewrite
from flow._draw.layout import search
from flow._draw.scene import Stroke
from support import figures
from support.geometry import crossings, labelled, read_back
from support.pictures import picture, place, texts
from support.scale import SCALE

TAPS = [1, 2, 1]


def gain_at(graph, z):
    return np.polyval(graph.run(np.eye(1, 120)[0])[::-1], 1 / z)


def forms(scene):
    """For each outline, where the summers and gains lie within it."""
    parts = [shape for shape in scene.shapes if shape.kind in ("circle", "triangle")]
    return [
        sorted((s.kind, round(s.x - frame.x, 1), round(s.y - frame.y, 1)) for s in parts if frame.holds(s))
        for frame in scene.shapes
        if frame.kind == "frame"
    ]


def wave_digital_filter():
    graph = Graph()

    def section(x, inner, k):
        adaptor = Graph(f"γ{k}")
        a, b = adaptor.input("a"), adaptor.input("b")
        shared = [0.3, 0.125, -0.25, 0.5, 0.2][k] * (b - a)
        adaptor.output("p", b + shared)
        adaptor.output("q", a + shared)
        back = graph.feedback()
        y, down = [x, back] >> adaptor
        back.close(inner(down >> Delay()))
        return y

    def second_order(x, k):
        return section(x, lambda down: section(down, lambda late: late, k + 1), k)

    x = graph.input("x")
    graph.output("y", second_order(section(x, lambda late: late, 0), 3) + second_order(x, 1))
    return graph


@pytest.mark.slow
def test_copies_of_a_graph_look_alike_and_keep_their_own_numbers():
    scene = picture(graph := wave_digital_filter())
    first, *others = forms(scene)
    assert len(first) == 4 and others == [first] * 4
    assert place(scene, "γ1").x == place(scene, "γ3").x and place(scene, "γ2").x == place(scene, "γ4").x
    assert read_back(scene, 1.7) == pytest.approx(gain_at(graph, 1.7))


@pytest.mark.parametrize("seed", range(4 * SCALE))
def test_any_wiring_of_copies_reads_back(seed, monkeypatch):
    monkeypatch.setattr(search, "EFFORT", 60)
    rng, part, graph = np.random.default_rng(seed), Graph("part"), Graph()

    def pick(signals):
        return signals[rng.integers(len(signals))]

    inner = [part.input(name) for name in "ab"[: rng.integers(1, 3)]]
    for _ in range(3):
        inner.append(inner[-1] + (pick(inner) >> pick([Delay(), Gain(0.25), Gain(-0.5)])))
    for name in "pq"[: rng.integers(1, 3)]:
        part.output(name, inner[-1] if name == "p" else pick(inner))
    outer = [graph.input("x"), back := graph.feedback()]
    for _ in range(3):
        given = [pick(outer) for _ in part.inputs] >> part
        outer += given if len(part.outputs) > 1 else [given]
    back.close(pick(outer[2:]) >> Delay() >> Gain(0.0625))
    graph.output("y", outer[-1] + outer[0] - outer[2])
    assert read_back(picture(graph), 2.5) == pytest.approx(gain_at(graph, 2.5))


def test_copies_turn_their_ports_over_to_suit_the_order_of_the_outputs():
    step, graph = Graph("step"), Graph()
    even, odd = step.input("even"), step.input("odd")
    detail = odd - (even >> FIR(TAPS, name="P"))
    step.output("s", even + (detail >> FIR(TAPS, name="U")))
    step.output("d", detail)
    x = graph.input("x")
    for level in "12":
        x, detail = [x >> Decimator(2), x >> Delay() >> Decimator(2)] >> step
        graph.output(f"d{level}", detail)
    graph.output("s", x)
    assert crossings(picture(graph)) == 0


def noisy_link():
    graph = Graph()
    x, noise = graph.input("x"), graph.input("noise")
    graph.output("y", ((x >> FIR(TAPS, name="channel")) + noise) >> FIR(TAPS, name="equalizer"))
    return graph


@pytest.mark.parametrize(("cells", "side"), [(None, 1), ({"noise": (0, 0), "Summer1": (0, 1)}, -1)])
def test_noise_joins_the_main_line_from_the_side(cells, side):
    scene = picture(noisy_link(), place=cells)
    summer, noise = place(scene, "Σ"), place(scene, "noise")
    assert {place(scene, text).y for text in ("x", "channel", "equalizer", "y")} == {summer.y}
    assert noise.x == summer.x and np.sign(noise.y - summer.y) == side


@pytest.mark.parametrize("count", [2, 3, 16])
def test_an_excitation_reaches_each_branch_without_bending_it(count):
    graph = Graph()
    x, excitation = graph.input("x"), graph.input("excitation")
    bands = [((x >> FIR(TAPS, name="A")) * excitation) >> FIR(TAPS, name="B") for _ in range(count)]
    graph.output("y", sum(bands))
    scene = picture(graph)
    columns = [labelled(scene, text) for text in "A×B"]
    assert len({tuple(shape.y for shape in column) for column in columns}) == 1
    assert all(len({shape.x for shape in column}) == 1 for column in columns)


def test_side_chains_line_up_though_their_bands_split_at_different_depths():
    graph = Graph()
    x = graph.input("x")
    rest = x >> FIR(TAPS)
    bands = [x >> FIR(TAPS), rest >> FIR(TAPS), rest >> FIR(TAPS)]
    graph.output("y", sum((b >> Delay(8)) * (abs(b) >> IIR([1], [1, -0.5], name="level")) for b in bands))
    scene = picture(graph)
    assert [len({shape.x for shape in labelled(scene, text)}) for text in ("z⁻⁸", "level", "×")] == [1] * 3
    assert place(scene, "x").y == place(scene, "y").y


def test_the_arms_of_a_quadrature_loop_mirror_each_other():
    graph = Graph()
    x, phase = graph.input("x"), graph.feedback()
    i, q = ((x * wave(phase)) >> FIR(TAPS, name="LPF") for wave in (np.cos, np.sin))
    phase.close((i * q) >> Delay())
    graph.output("y", i)
    scene = picture(graph)
    upper, lower = labelled(scene, "LPF")
    assert upper.x == lower.x and upper.y < place(scene, "z⁻¹").y < lower.y and crossings(scene) == 0


def test_feedback_enters_a_closed_graph_by_a_named_port_underneath():
    control, graph = Graph("control"), Graph()
    control.output("out", control.input("u") * control.input("e"))
    back = graph.feedback()
    y = [graph.input("x"), back] >> control
    back.close(y >> Delay())
    graph.output("y", y)
    scene = picture(graph, depth=0)
    box, u, e, out = (place(scene, text) for text in ("control", "u", "e", "out"))
    assert u.x < e.x == box.x < out.x and u.y == box.y == out.y < e.y
    assert (box.x, box.bounds[3]) in [stroke.points[-1] for stroke in scene.strokes if stroke.arrow]


@pytest.mark.parametrize("wiring", [figures.bank, figures.nested_loops])
def test_a_narrow_page_never_cuts_a_bank_or_a_loop(wiring):
    whole, narrow = picture(wiring()), picture(wiring(), width=150)
    assert narrow.strokes == whole.strokes and narrow.page[2] * narrow.scale == pytest.approx(150)


def test_a_chain_shrinks_before_it_folds():
    chain = Chain([FIR(TAPS, name=name) for name in "ABCDEFG"])
    across = picture(chain).page[2]
    rows = [
        len({s.y for s in picture(chain, width=share * across).shapes if s.kind == "box"})
        for share in (0.65, 0.5)
    ]
    assert rows == [1, 2]


def test_a_long_chain_of_like_stages_is_shortened():
    stages = Chain([FIR(TAPS, name=f"H{k}") >> Decimator(2) for k in range(12)])
    shown = [text for text in texts(picture(stages)) if text[0] in "H⋯"]
    assert shown == ["H0", "H1", "H2", "⋯", "H11"] and "fₛ/4096" in texts(picture(stages))
    assert "⋯" not in texts(picture(stages, branches=12))
    assert "H6" in texts(picture(stages, place={"H6": (0, 0)}))
    assert "⋯" not in texts(picture(Chain([FIR(TAPS, name=name) for name in "ABCDEFGHIJKL"])))


@pytest.mark.parametrize(
    ("gain", "text"), [(2.0**-33, "2⁻³³"), (-(2.0**20), "−2²⁰"), (0.25, "0.25"), (3 * 2.0**-9, "0.005859")]
)
def test_a_shift_reads_as_a_power_of_two(gain, text):
    assert Gain(gain).label() == text


@pytest.mark.slow
def test_chaining_piles_up_neither_depth_nor_names():
    graph = Graph.of(Gain(3, name="scale"))
    for name in "ABCDEFG":
        graph >>= FIR(TAPS, name=name)
    for shown in graph, rewrite.quantize(graph, 12):
        scene = picture(shown)
        assert "scale" in texts(scene) and not any("Graph1/Graph1" in text for text in texts(scene))
    stream = graph.compile(tunable=["Graph1/" * 7 + "scale"])
    assert stream.process([1.0]) == pytest.approx([3])


def test_formats_show_words_taps_and_complex_wires():
    graph = Graph()
    x = graph.input("x", rate=80_000_000) >> Quantizer(14) >> Mixer(0.25) >> FIR(TAPS) >> Decimator(64)
    graph.output("y", x >> Quantizer(18, 2.0**-5))
    scene, plain = picture(graph, formats=True), picture(graph)
    assert {"14 bit\n±1", "18 bit\n±2⁻⁵", "3 taps", "80 MHz", "1.25 MHz"} <= set(texts(scene))
    assert [stroke.double for stroke in sorted(scene.strokes, key=lambda s: s.points)] == [0, 0, 1, 1, 1, 1]
    assert "3 taps" not in texts(plain) and not any(stroke.double for stroke in plain.strokes)


def test_the_sides_of_a_double_wire_stay_parallel_round_a_corner():
    one_side, other = Stroke(((0, 0), (10, 0), (10, 10)), double=True).singles()
    apart = [math.dist(a, b) for a, b in zip(one_side.points, other.points, strict=True)]
    assert apart == pytest.approx([2.2, 2.2 * math.sqrt(2), 2.2])


@pytest.mark.slow
@pytest.mark.parametrize(("cycles", "size"), [(-1 / 8, "32 entries"), (-0.12345678, "48-bit phase")])
def test_a_mixer_in_integers_keeps_one_oscillator(cycles, size):
    fixed = rewrite.fixed_point(Mixer(cycles) >> FIR(TAPS), bits=16)
    scene = picture(fixed, formats=True)
    (label,) = (text for text in texts(scene) if size in text)
    assert label.startswith(Mixer(cycles).label().removeprefix("× ")) and len(labelled(scene, "∼")) == 1
    assert "∼" not in texts(picture(fixed, depth=1))


def test_dpi_sets_the_size_of_a_png(tmp_path):
    graph = noisy_link()
    graph.draw(tmp_path / "a.png", dpi=144)
    with Image.open(tmp_path / "a.png") as image:
        assert image.width == pytest.approx(2 * picture(graph).page[2], abs=2)
    with pytest.raises(ValueError, match="dpi must be a number"):
        graph.draw(dpi=0)


def test_a_missing_glyph_warns_where_no_viewer_can_supply_it(tmp_path):
    graph = Graph.of(FIR(TAPS, name="低通 Hₖ(z)"))
    for name in "a.pdf", "a.tex":
        with pytest.warns(UserWarning, match="no glyph for '低通'"):
            graph.draw(tmp_path / name)
    with warnings.catch_warnings(action="error"):
        graph.draw(tmp_path / "a.svg")


def test_a_bank_draws_its_round_trip():
    bank = graphs.wavelet_tree("haar", 1)
    assert bank.draw(depth=0).svg == bank.round_trip.draw(depth=0).svg != bank.analysis.draw(depth=0).svg
