import dataclasses
import json
import os
import random
import stat
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import blocks as b
from flow import Graph, GraphError
from flow._files import replacing
from flow._storage import decode, decode_array, encode, encode_array, read_json
from support.damage import altered, damaged, trials

VERSION_1 = Path(__file__).parent / "data" / "every_block.v1.json"
"""Written by the first release. It must load for good: never regenerate it."""


def leak(x, state, params):
    state[0] = x + params[0] * state[0]
    return state[0]


b.register(leak, "test leak")


def every_block():
    inner = Graph("one pole")
    x, back = inner.input("x"), inner.feedback()
    y = x + ((back >> b.Delay(1)) >> b.Gain(0.1, name="pole"))
    back.close(y)
    inner.output("y", y.named("sum"))

    graph = Graph("every block ↓")
    x = graph.input("x", rate=Fraction(3, 2))
    v = graph.input("v", width=4, rate=Fraction(3, 2))
    on_scalar = [
        b.FIR([1 / 3, -0.0, 5e-324, 0.1 + 0.2], name="h"),
        b.FIR(np.arange(1030) / 7),
        b.IIR([1, 2j], [1, -0.5]),
        b.SOS([[1, 2, 1, 1, -0.5, 0.25]]),
        b.PolyphaseBranch([1, 2, 3, 4, 5], 2, 1, 2),
        b.Resonator([1000, 2000], 0.1, fs=8000),
        b.LosslessResonator(0.1, 0.2j),
        b.Oscillator(0.1, 0.5),
        b.Mixer([0.25, 1 / 3]),
        b.Quantizer(8, 2.0, rounding="floor", overflow="wrap"),
        b.Interpolator(2) >> b.Decimator(3),
        b.Chain([b.Framer(4, 2), b.Window([1, 2, 2, 1]), b.OverlapAdd(4, 2)], name="frames"),
        b.CommutatorIn(3) >> b.CommutatorOut(3),
        b.Gain(0) >> b.Lookup([[1, 2], [3, 4]], follows=[[1, 1], [0, 1]], labels=["long", "short"]),
        b.Custom(leak, state=[0.5], params=[0.9], feedthrough=[[False]]),
        inner,
        Graph.of(b.Gain(2)) >> inner,
    ]
    on_vector = [
        b.Delay([0, 1, 2, 3]) >> b.Gain([1, 2, 3, 4]) >> b.LaneSum(),
        b.FFT(4, norm="ortho") >> b.Conjugate() >> b.IFFT(4) >> b.Imaginary(),
        b.RealFFT(4) >> b.RealIFFT(4) >> b.DCT4(4) >> b.Real() >> b.Magnitude(),
        b.Matrix(np.arange(8).reshape(2, 4)) >> b.PolynomialMatrix(np.arange(8).reshape(2, 2, 2)),
        b.Pad(6, 1) >> b.Fold(5, -1) >> b.WindowingCombiner([1, 2], 2),
        b.Select(slice(None, None, -1)) >> b.Select([0, 0, 2]) >> b.Select(-1),
        b.Split([1, 3]) >> b.Join(2) >> b.Split(4) >> b.Summer("+-+-"),
    ]
    for k, signal in enumerate(
        [*(x >> block for block in on_scalar), *(v >> block for block in on_vector), x * v]
    ):
        graph.output(f"y{k}", signal)
    return graph


def assert_same(one, other):
    todo = [(one._diagram, other._diagram)]
    while todo:
        p, q = todo.pop()
        assert (p.name, [*p.outputs.items()], p.labels) == (q.name, [*q.outputs.items()], q.labels)
        for (item, sources), (twin, twin_sources) in zip(p.parts, q.parts, strict=True):
            assert (type(item), sources) == (type(twin), twin_sources)
            if isinstance(item, type(p)):
                todo.append((item, twin))
            else:
                assert item == twin  # blocks compare the bytes of their coefficients


@pytest.fixture
def path(tmp_path):
    return tmp_path / "graph.json"


def test_every_built_in_block_survives(path):
    graph = every_block()
    graph.output("resampled", graph.signal("y0") >> b.Resampler([0, 0, 1, 2], 10**6 + 3, 10**6, phases=2))
    graph.output("moving", [graph.signal("y0")] * 2 >> b.VariableDelay(7, 2, shortest=1))
    graph.output("swept", graph.signal("y0") >> b.StateVariable(["peak", "notch"], 100, gain=3, fs=8000))
    graph.output("formula", np.clip(graph.signal("y0"), [0, 0.1], np.inf))
    graph.output("median", np.median(graph.signal("y0") >> b.Delay(2, initial=[1, 2, 3]), axis=-1))
    graph.save(path)
    assert_same(Graph.load(path), graph)
    kinds = {name for name in b.__all__ if isinstance(getattr(b, name), type)} - {"Block", "Chain"}
    assert {record["type"] for record in json.loads(path.read_text())["blocks"]} == kinds


def test_the_version_1_file_loads_and_runs():
    graph = Graph.load(VERSION_1)
    assert_same(graph, every_block())
    x = np.eye(8)[0]
    two = {name: graph._diagram.outputs[name] for name in ("y0", "y15")}  # the rest take seconds to compile
    outputs = Graph._from(dataclasses.replace(graph._diagram, outputs=two)).run(x, np.ones((8, 4)))
    assert outputs[0][:4].tolist() == pytest.approx([1 / 3, 0, 0, 0.3])
    assert outputs[1].tolist() == pytest.approx(0.1 ** np.arange(8))


def test_an_unfinished_graph_can_be_saved(path):
    graph = Graph()
    graph.output("y", graph.input("x") + graph.feedback("later"))
    graph.save(path)
    assert_same(Graph.load(path), graph)


def test_deep_nesting_makes_a_flat_file(path):
    graph = Graph.of(b.Gain(2))
    for _ in range(1500):
        inner, graph = graph, Graph()
        graph.output("y", graph.input("x") >> inner)
    graph.save(path)
    assert_same(Graph.load(path), graph)


@pytest.mark.parametrize("dtype", ["bool", "int64", "float32", ">f8", "complex64", "complex128"])
@pytest.mark.parametrize("shape", [(), (0, 3), (3, 2), (2000,)])
def test_arrays_keep_every_bit(dtype, shape):
    raw = np.random.default_rng(0).integers(0, 2 if dtype == "bool" else 256, 40000, np.uint8)
    array = raw.view(dtype)[: int(np.prod(shape))].reshape(shape).T  # NaNs and subnormals included
    again = decode_array(json.loads(json.dumps(encode_array(array), allow_nan=False)))
    assert again.shape == array.shape
    assert again.astype(dtype).tobytes() == array.tobytes()


def test_code_is_neither_saved_nor_looked_up(path):
    path.write_text("precious")
    with pytest.raises(GraphError, match=r"blocks\.register"):
        Graph.of(b.Custom(lambda x, state, params: x)).save(path)
    with pytest.raises(GraphError, match=r"blocks\.register\(Mine\)"):
        Graph.of(type("Mine", (b.Gain,), {})(2)).save(path)
    assert path.read_text() == "precious"
    for old, new, cause in [
        ("test leak", "os.getcwd", "not registered"),
        ("Custom", "register", "no block of type"),
    ]:
        path.write_text(VERSION_1.read_text().replace(old, new))
        with pytest.raises(GraphError, match=cause):
            Graph.load(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 3', "version 3.*upgrade"),
        ('"version": 1', '"version": 1, "version": 1', "twice"),
        ("bandflow graph", "other", "not a bandflow graph"),
        ('"factor": 3', '"factor": 0', r"block \d+: Decimator factor"),
        ('"samples": 1', '"samples": 1000000000000', "above the limit"),
        ('"shape": [4]', '"shape": [1000000000, 1000000000]', "4 values"),
        ('"graph": 0', '"graph": 99', "not defined before"),
        ("[[0, 0]]", "[[0, 5]]", "no output 5 of part 0"),
        ('"3/2"', '"1e999999999"', "positive fraction"),
        ('"width": 4', '"widht": 4', "not an input"),
        ('"graphs": [', '"graphs": [' + "[" * 100_000, "nested more than 32"),
        ('"graphs": [', '"graphs": ["', "damaged"),
    ],
    ids=lambda text: text[:30],
)
def test_a_bad_file_is_refused_with_its_cause(path, old, new, cause):
    path.write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(GraphError, match=f"graph.json.*{cause}"):
        Graph.load(path)


def test_small_files_cannot_ask_for_huge_graphs():
    document = encode(Graph.of(b.Gain(2))._diagram)
    for k in range(60):
        parts = [{"input": "x"}, {"graph": k, "from": [[0, 0]]}, {"graph": k, "from": [[1, 0]]}]
        document["graphs"].append({"parts": parts, "outputs": [{"name": "y", "from": [2, 0]}], "labels": []})
    with pytest.raises(GraphError, match="above the limit"):
        decode(document)
    with pytest.raises(GraphError, match="limit of 512 MiB"):
        decode(document | {"blocks": [{"type": "Lookup", "parameters": {"table": [0] * 2048}}] * 100_000})


def test_a_huge_file_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(1 << 31)
    with pytest.raises(GraphError, match="limit"):
        Graph.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_again_by_an_editor(path, encoding):
    text = json.dumps(read_json(VERSION_1), indent=4, sort_keys=True, ensure_ascii=False)
    path.write_text(text, encoding, newline="\r\n")
    assert_same(Graph.load(path), every_block())


def test_random_graphs_survive(path):
    rng = random.Random(0)
    names = [None, None, "a", 'b"[{\\', "µ/\n"]
    for _ in range(trials(20)):
        items = [b.Delay(1), b.Summer("+-"), b.Split(2)]
        for _ in range(4):
            graph = Graph(rng.choice(names))
            back = graph.feedback()
            signals = [graph.input("x", width=rng.choice([None, 2]), real=rng.random() < 0.5), back]
            items.append(b.FIR(np.ldexp(rng.random(), [rng.randint(-1070, 1020), 0]), name=rng.choice(names)))
            for item in rng.choices(items, k=6):
                made = rng.choices(signals, k=len(Graph.of(item).inputs)) >> item
                signals += made if isinstance(made, tuple) else [made]
            back.close(signals[-1].named("last"))
            for name in rng.sample("abc", rng.randint(1, 3)):
                graph.output(name, rng.choice(signals))
            items.append(graph)
        graph.save(path)
        assert_same(Graph.load(path), graph)


def test_damaged_files_load_or_raise_graph_errors(path):
    rng, content, outcomes = random.Random(0), VERSION_1.read_bytes(), set()
    document = json.loads(content)
    for k in range(trials(200)):
        path.write_bytes(json.dumps(altered(document, rng)).encode() if k % 4 else damaged(content, rng))
        try:
            graph = Graph.load(path)
            assert_same(Graph._from(decode(encode(graph._diagram))), graph)
            graph.validate()
            outcomes.add("loaded")
        except GraphError:
            outcomes.add("refused")
    assert outcomes == {"loaded", "refused"}


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and symbolic links")
def test_replacing_keeps_a_files_mode_and_links(path):
    path.write_text("old")
    path.chmod(0o640)
    (link := path.with_name("link.json")).symlink_to(path)
    with replacing(link) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode), link.is_symlink()) == ("new", 0o640, True)


def test_replacing_is_all_or_nothing(path):
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert (path.read_text(), list(path.parent.iterdir())) == ("old", [path])
    with (
        pytest.raises(FileNotFoundError, match=r"absent.{1,2}out\.svg"),
        replacing(path.parent / "absent" / "out.svg"),
    ):
        pass
