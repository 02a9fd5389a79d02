import re
import tomllib
import unicodedata
from collections import defaultdict

import numpy as np
import pytest

import graphs
from flow._draw.layout import search
from flow._draw.pictures import scene_of
from gallery.notebook import NOTEBOOKS, notebook
from support import ROOT
from support.geometry import crossings, flaws
from support.scale import slow

GALLERY = tomllib.loads((ROOT / "tools/gallery/entries.toml").read_text("utf-8"))
CENTERS = 0.5 * 2 ** (-(np.arange(85) + 0.5) / 12)


def numbered_columns(scene, but=" "):
    """The numbers in each set of labels that share a column and differ only in those, from the top."""
    columns = defaultdict(list)
    for shape in sorted(scene.shapes, key=lambda shape: shape.y):
        text = unicodedata.normalize("NFKC", shape.text)
        if re.match(rf"[^\W\dzf{but}]", text) and (number := re.search(r"\d+", text)):
            columns[round(shape.x), re.sub(r"\d+", "", text)].append(int(number[0]))
    return list(columns.values())


@pytest.mark.parametrize("entry", GALLERY["entry"], ids=lambda entry: entry["name"])
def test_gallery_diagrams_are_as_clean_as_the_textbook(entry):
    names = {}
    exec(GALLERY["imports"] + entry["code"], names)
    scene = scene_of(eval(entry["drawn"], names)._diagram, **entry.get("options", {}))
    assert flaws(scene) == []
    assert crossings(scene) == entry.get("crossings", 0)
    for numbers in numbered_columns(scene, "W"):  # a tree repeats 0, 1 down a column
        assert numbers in (sorted(numbers), [0, 1] * (len(numbers) // 2), entry.get("swapped"))


def test_the_gallery_page_is_up_to_date():
    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert re.findall("^## (.*)", page, re.MULTILINE) == [entry["title"] for entry in GALLERY["entry"]]
    assert all(entry["code"].strip() in page for entry in GALLERY["entry"])
    assert all((ROOT / "docs" / path).exists() for path in re.findall(r"\]\((gallery/.*)\)", page))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.name)
def test_the_notebook_is_up_to_date(path):
    assert path.read_text("utf-8") == notebook(path), "run `make gallery`"


BANKS = {
    "polyphase qmf": lambda: graphs.qmf(polyphase=True),
    "oversampled": lambda: graphs.channelizer(channels=16, hop=4),
    "512 channels": lambda: graphs.channelizer(channels=512),
    "switched aac": lambda: graphs.aac(switched=True),
    "switched layer3": lambda: graphs.layer3(switched=True),
    "fft bank": graphs.fft_bank,
    "bin groups": graphs.bin_group_bank,
    "wavelets": lambda: graphs.wavelet_tree("db2", 4),
    "85 resonators": lambda: graphs.fifb(CENTERS, expanded=True),
    "oscillators": lambda: graphs.fifb(CENTERS[::8], form="C"),
    "windowed": graphs.windowed_rfb,
}


@pytest.mark.parametrize("lanes", [False, True])
@pytest.mark.parametrize("name", BANKS)
@slow
def test_other_banks_have_no_overlaps(name, lanes, monkeypatch):
    monkeypatch.setattr(search, "EFFORT", 60)
    bank = BANKS[name]()
    for graph in filter(None, [bank.analysis, bank.synthesis]):
        scene = scene_of(graph._diagram, lanes=lanes)
        assert scene.strokes and flaws(scene) == []


def test_85_resonators_fit_a_page():
    scene = scene_of(graphs.fifb(CENTERS).analysis._diagram, lanes=True)
    left, top, right, bottom = scene.bounds
    assert right - left < 520 and bottom - top < 700
    assert [0, 1, 2, 84] in numbered_columns(scene)
