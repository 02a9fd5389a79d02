import os
import re
import shutil
import subprocess
import sys
import xml.etree.ElementTree as ET

import graphviz
import matplotlib.image
import numpy as np
import pygraphviz
import pytest

import graphs
from blocks import FIR, Chain, Decimator, Delay, Gain
from flow import Graph
from flow._draw.pictures import schedule_scene
from support import figures
from support.geometry import crossings, flaws

SVG = "{http://www.w3.org/2000/svg}"
NAMES = [
    '<script>alert("x")</script>',
    "<b>bold</b>",
    "a & b &amp; &lt; &#45; &#160;",
    "back\\slash \\N \\n \\G \\",
    '"]; evil -> node; //',
    "--> <!-- ]]>",
    "two  spaces",
    "{a|b}:port",
    "低域 Ψ 🎺",
    "node",
]


def written(document, tag="text"):
    return [element.text for element in ET.fromstring(document).iter(SVG + tag)]


def named_everywhere(name):
    inner = Graph(name)
    inner.output("out", inner.input("in") >> Delay(1, name=name))
    graph = Graph(name)
    graph.output(name, (graph.input(name) >> FIR([1, 2], name=name)).named(name) >> inner)
    return graph


@pytest.mark.parametrize("name", NAMES)
def test_names_appear_as_typed_and_stay_text(name):
    graph = named_everywhere(name)
    picture = graph._repr_svg_()
    assert written(picture).count(name) == 6  # input, filter, wire, frame, delay, output
    assert any(title.startswith(name) and "taps" in title for title in written(picture, "title"))
    tags = {element.tag.removeprefix(SVG) for element in ET.fromstring(picture).iter()}
    assert tags <= {"svg", "g", "title", "text", "path", "polygon", "ellipse"}
    by_dot = pygraphviz.AGraph(string=graph.to_dot()).draw(format="svg", prog="dot")
    assert [text.replace("\xa0", " ") for text in written(by_dot)].count(name) == 6


@pytest.fixture
def no_graphviz(monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.setitem(sys.modules, "pygraphviz", None)


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text_in_svg_that_is_written_directly(name, no_graphviz):
    assert written(named_everywhere(name).draw().svg).count(name) == 6


def test_characters_that_xml_forbids_get_stand_ins():
    graph = named_everywhere("a\x00\x1b\ud800")
    assert "a␀␛\ufffd" in written(graph._repr_svg_())
    assert "a␀␛\ufffd" in graph.to_dot()


def test_hovering_shows_parameters():
    titles = written(
        Graph.of(FIR([0.25, -3], name="low") >> Decimator(7) >> FIR(np.ones(999))).draw().svg, "title"
    )
    assert "low: FIR\ntaps = [0.25, -3]" in titles and "Decimator1: Decimator\nfactor = 7" in titles
    assert any("999 values" in title and len(title) < 200 for title in titles)


def test_graphviz_leaves_everything_where_it_was_put():
    root = ET.fromstring(figures.bank()._repr_svg_())
    heights = {text.text: float(text.get("y")) for text in root.iter(SVG + "text")}
    assert heights["H₁(z)"] - heights["H₀(z)"] == pytest.approx(44, abs=0.1)
    for path in root.iter(SVG + "path"):
        points = np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", path.get("d")), float)
        assert np.abs(np.diff(points, axis=0)).min(axis=1).max() < 0.02


def test_each_format_is_chosen_by_suffix(tmp_path, capfd):
    for name, start in ("a.svg", b"<svg"), ("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF"):
        figures.bank().draw(tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    assert 0.01 < (matplotlib.image.imread(tmp_path / "a.PNG")[..., :3] < 0.5).mean() < 0.2
    assert len(list(tmp_path.iterdir())) == 3
    assert capfd.readouterr().err == ""


def test_the_same_graph_gives_the_same_file():
    assert figures.random_graph(5, 6)._repr_svg_() == figures.random_graph(5, 6)._repr_svg_()


@pytest.mark.parametrize(
    ("name", "options", "error", "words"),
    [
        ("a.bmp", {}, ValueError, ".svg, .png or .pdf"),
        ("missing/a.svg", {}, FileNotFoundError, "a.svg"),
        ("a.svg", {"depth": -1}, ValueError, "depth"),
        ("a.svg", {"branches": 1}, ValueError, "branches"),
        ("a.svg", {"lanes": 4}, TypeError, "branches="),
        ("a.svg", {"theme": "night"}, ValueError, "'light', 'dark' or 'transparent'"),
        ("a.svg", {"width": 6}, ValueError, "'12cm'"),
        ("a.svg", {"width": float("nan")}, ValueError, "width"),
        ("a.svg", {"place": {"Dealy1": (0, 0)}}, ValueError, "'Dealy1'.*it has Delay1"),
        ("a.svg", {"place": {"Delay1": (0, 1), "Gain1": (0, 1)}}, ValueError, "both placed at"),
        ("a.svg", {"place": {"Delay1": 3}}, TypeError, "column, row"),
        ("a.svg", {"place": {"Delay1": (0.5, 0)}}, (TypeError, ValueError), "column of 'Delay1'"),
        ("a.svg", {"dept": 1}, TypeError, "depth, lanes, branches and before"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, name, options, error, words):
    with pytest.raises(error, match=words):
        figures.one_pole().draw(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_drawing_needs_no_dot_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert {"x", "Σ", "z⁻¹", "0.5", "y"} <= set(written(figures.one_pole()._repr_svg_()))


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_a_dot_on_the_path_stands_in_for_pygraphviz(monkeypatch):
    expected = written(figures.biquad()._repr_svg_())
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    assert sorted(written(figures.biquad()._repr_svg_())) == sorted(expected)


def test_without_graphviz_svg_is_written_directly_and_png_says_what_to_install(no_graphviz, tmp_path):
    graph = figures.one_pole()
    assert graph.run([1, 0, 0]).tolist() == [1, 0.5, 0.25]
    assert "z⁻¹" in graph.to_dot()
    graph.draw(tmp_path / "a.svg")
    assert sorted(written((tmp_path / "a.svg").read_bytes())) == ["0.5", "x", "y", "z⁻¹", "Σ"]
    (tmp_path / "a.png").write_text("old")
    with pytest.raises(ImportError, match=r"pip install .*pygraphviz"):
        graph.draw(tmp_path / "a.png")
    assert (tmp_path / "a.png").read_text() == "old"


def test_missing_system_libraries_are_named(monkeypatch, tmp_path):
    (tmp_path / "pygraphviz.py").write_text(
        "raise ImportError('libglib-2.0.so.0: cannot open shared object')"
    )
    monkeypatch.setenv("PATH", "")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pygraphviz")
    with pytest.raises(ImportError, match=r"PDF needs.*apt install libglib2.0-0 libx11-6") as caught:
        figures.one_pole().draw(tmp_path / "a.pdf")
    assert "pip" not in str(caught.value)


def test_a_notebook_gets_pictures_that_fit_their_cell():
    chain = FIR([1, 2], name="low") >> Decimator(2)
    for shown in Graph.of(chain).draw(theme="dark"), chain, graphs.haar(), Graph.of(chain).compile().schedule:
        root = ET.fromstring(shown._repr_svg_())
        assert "max-width:100%" in root.get("style") and root.get("viewBox")
        assert 'style="max-width:100%" src="data:image/svg+xml' in shown._repr_mimebundle_()["text/html"]


def test_themes_and_width(tmp_path):
    corners = {}
    for theme in "light", "dark", "transparent":
        figures.bank().draw(tmp_path / "a.png", theme=theme)
        corners[theme] = matplotlib.image.imread(tmp_path / "a.png")[2, 2]
    assert corners["light"].min() == 1 and corners["dark"][:3].max() < 0.1 and corners["transparent"][3] == 0
    assert float(ET.fromstring(figures.bank().draw(width=100).svg).get("width")[:-2]) <= 100


def test_mathematics_is_set_only_on_request():
    graph = Graph.of(FIR([1, 2], name=r"$H_0(z^{-M})$") >> FIR([1], name="US$"))
    assert r"$H_0(z^{-M})$" in written(graph.draw().svg)
    root = ET.fromstring(picture := graph.draw(math=True).svg)
    assert sorted(written(picture)) == ["US$", "x", "y"]
    assert max(len(polygon.get("points").split()) for polygon in root.iter(SVG + "polygon")) > 100
    for name in r"$\input{secret}$", r"$\text{\jobname}$", "$x^$":
        with pytest.raises(ValueError, match="cannot be set as mathematics"):
            Graph.of(Gain(2, name=name)).draw(math=True)


def test_tikz_escapes_names_unless_they_are_mathematics(tmp_path):
    graph = Graph.of(FIR([1], name=r"$H_0$") >> FIR([2], name=r"\input{a} 5% E₁₂"))
    for math in False, True:
        graph.draw(tmp_path / "a.tex", math=math)
        source = (tmp_path / "a.tex").read_text("utf-8")
        assert ("{$H_0$}" in source) == math and r"\input" not in source
        assert r"5\%\ E\textsubscript{12}" in source


@pytest.mark.skipif(
    not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs TeX and Poppler"
)
def test_tikz_compiles_and_shows_the_names(tmp_path):
    plain = [r"\relax{a}", "a_b^c", "#$%&~", "<|>", "[2pt]"]
    graph = Graph.of(Chain([Gain(2, name=name) for name in [*NAMES, *plain, "é ω₁ z⁻¹ ↓\n[1]"]]))
    graph.draw(tmp_path / "a.tex", before=figures.dft_bank(12), lanes=True, width=500)
    subprocess.run(
        ["pdflatex", "-halt-on-error", "a.tex"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL
    )
    text = subprocess.run(["pdftotext", "a.pdf", "-"], cwd=tmp_path, capture_output=True).stdout.decode()
    assert text.count("\f") == 1 and all(name in text.replace(" ", "") for name in plain)


def test_to_graphviz_gives_a_digraph_to_restyle():
    digraph = figures.one_pole().to_graphviz()
    assert isinstance(digraph, graphviz.Digraph) and digraph.source == figures.one_pole().to_dot()
    digraph.node_attr["color"] = "blue"
    assert b'stroke="blue"' in pygraphviz.AGraph(string=digraph.source).draw(format="svg", prog="dot")


def test_dot_text_holds_every_block_and_runs_left_to_right():
    parsed = pygraphviz.AGraph(string=figures.bank(20).to_dot())
    parsed.layout("dot")
    labels = [node.attr["label"] for node in parsed.nodes()]
    assert [labels.count(text) for text in ("↓20", "↑20", "Σ", "H₁₁(z)")] == [20, 20, 19, 1]
    x = {node: float(node.attr["pos"].split(",")[0]) for node in parsed.nodes()}
    assert all(x[tail] < x[head] for tail, head in parsed.edges())


def test_dot_text_takes_the_options_of_draw():
    tree = figures.nested_tree()
    assert "G(z)" in tree.to_dot() and "G(z)" not in tree.to_dot(depth=0)
    assert "E₃(z)" in figures.dft_bank().to_dot(lanes=True)
    both = pygraphviz.AGraph(string=figures.one_pole().to_dot(before=figures.one_pole(0)))
    assert [cluster.graph_attr["label"].split()[0] for cluster in both.subgraphs()] == ["before", "after"]


def test_very_deep_nesting():
    graph = Graph.of(Gain(2))
    for level in range(1200):
        inner, graph = graph, Graph(f"level {level}")
        graph.output("y", graph.input("x") >> inner)
    assert "level 1198" in written(graph._repr_svg_())
    assert pygraphviz.AGraph(string=graph.to_dot()).number_of_nodes() > 2


@pytest.mark.parametrize("wiring", [figures.one_pole, figures.tree_round_trip, figures.dft_bank])
def test_a_schedule_shows_each_step(wiring, tmp_path):
    schedule = wiring().compile().schedule
    schedule.draw(tmp_path / "steps.svg")
    shown = written((tmp_path / "steps.svg").read_bytes())
    assert all(f"{k}. {step.kernel}" in " ".join(shown) for k, step in enumerate(schedule.steps, 1))
    scene = schedule_scene(schedule)
    assert flaws(scene) == [] and crossings(scene) == 0


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have fonts")
def test_a_machine_without_fonts_gets_real_letters(tmp_path):
    (tmp_path / "none.conf").write_text("<fontconfig/>")
    script = "import blocks, flow; flow.Graph.of(blocks.Delay(1)).draw('a.pdf')"
    bare = {"FONTCONFIG_FILE": str(tmp_path / "none.conf"), "XDG_CACHE_HOME": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=os.environ | bare, check=True)
    assert b"DejaVuSerif" in (tmp_path / "a.pdf").read_bytes()


def test_names_that_graphviz_chokes_on():
    assert written(named_everywhere("\nsecond line")._repr_svg_()).count("second line") == 6
    assert written(named_everywhere("é" * 20_000)._repr_svg_()).count("é" * 20_000) == 6
