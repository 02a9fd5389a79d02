"""The HTML report: complete, self-contained, literal about names, and frank about what is missing."""

import base64
from html.parser import HTMLParser

import pytest

import graphs
from bandflow._report import write_report
from blocks import FIR, IIR, Decimator, Magnitude
from flow import Graph
from support.scale import slow
from support.wired_banks import direct

pytestmark = slow

SECTIONS = ["diagram", "rates", "verdicts", "plots", "cost", "schedule"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.section = [], {"": ""}, ""
        self.feed(path.read_text("utf-8"))
        self.images = {given["alt"]: given["src"] for tag, given in self.tags if tag == "img"}

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self.section = dict(attributes)["id"]
            self.text[self.section] = ""

    def handle_data(self, data):
        self.text[self.section] += data + " "


@pytest.fixture
def report(tmp_path):
    def write(subject, title="title", fs=None):
        write_report(subject, tmp_path / "report.html", title=title, fs=fs)
        page = Page(tmp_path / "report.html")
        assert [name for name in page.text if name not in ("", "channels")] == SECTIONS
        assert any(tag == "svg" for tag, _ in page.tags)
        return page

    return write


def test_a_bank_gets_every_section_in_one_file(report):
    page = report(graphs.wavelet_tree("db2", 2), fs=8000)
    assert "Perfect reconstruction: gain 1, delay 9" in page.text["verdicts"]
    assert "output detail2 1/4 (2,000 Hz)" in page.text["rates"]
    assert "output y 1 (8,000 Hz)" in page.text["rates"]
    assert len(page.images) == 8
    for source in page.images.values():
        assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    links = [v for _, given in page.tags for k, v in given.items() if k.endswith(("src", "href"))]
    assert all(link.startswith(("data:", "#")) for link in links)


def test_a_wired_bank_is_reported_by_its_channels(report):
    page = report(direct())
    for fact in [
        "cut at 'v0', 'v1'",
        "Paraunitary no",
        "Linear phase yes, with the delays 2, 1",
        "Coding gain 6.277 dB",
        "H₁ 2 0.5, -1, 0.5",
        "F₀ 2 0.5, 1, 0.5",
        "−1/8 + 3/4·z⁻¹ − 1/8·z⁻² 1/4 + 1/4·z⁻¹",
    ]:
        assert fact in page.text["channels"]
    assert {"Channel responses", "Synthesis responses"} <= set(page.images)


def test_cost_is_per_input_sample(report):
    page = report(Graph.of(Decimator(2) >> FIR([2, 3, 4, 5]) >> Magnitude()))
    assert "per input sample: real multiplications 2, additions 1.5. Stored values: 3." in page.text["cost"]


def test_names_stay_text_and_a_nonlinear_graph_says_why_it_has_no_responses(report):
    name = '<i>a & b</i> "$\\x$" 低'
    graph = Graph(name)
    x = graph.input("x")
    graph.output(name, x >> FIR([2, 3], name=name + "1") >> Magnitude(name=name + "2"))
    graph.output("_$\\y$", x)
    page = report(graph, title=name + "\0\ud800")
    assert not any(tag in ("i", "script") for tag, _ in page.tags)
    for section in "", "rates", "plots", "cost", "schedule":
        assert name in page.text[section]
    assert "nonlinear" in page.text["plots"]
    assert list(page.images) == ["Output for a sweep and a click"]


def test_an_unstable_graph_keeps_its_poles(report):
    page = report(Graph.of(IIR([1], [1, -1.25])))
    assert "Unstable" in page.text["verdicts"]
    assert "pole at 1.25" in page.text["plots"]
    assert list(page.images) == ["Impulse response", "Poles and zeros"]


def test_a_refused_graph_is_drawn_with_the_reason(report):
    graph = Graph()
    back = graph.feedback()
    y = graph.input("x") + 0.5 * back
    back.close(y)
    graph.output("y", y)
    page = report(graph)
    assert "delay-free loop" in page.text["verdicts"].lower()
    assert all("refused" in page.text[section].lower() for section in SECTIONS[1:])


def test_a_bad_rate_leaves_no_file(tmp_path):
    with pytest.raises(ValueError, match="sample rate"):
        write_report(graphs.haar(), tmp_path / "report.html", title="", fs=-1)
    assert not list(tmp_path.iterdir())
