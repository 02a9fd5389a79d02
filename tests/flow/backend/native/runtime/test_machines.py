"""Other interpreters, settings and consoles, forks, and the bound on the cache."""

import functools
import io
import os
import subprocess
import sys
import threading
import time
import tomllib
import types

import numpy as np
import pytest
from packaging.requirements import Requirement
from scipy import signal

import blocks as b
import flow
import graphs
from flow import Graph
from flow._backend.native.emit import transpose
from flow._backend.native.runtime import cache, entry, jit, machine_code
from flow._backend.native.runtime import object_layout as objects
from support import ROOT
from support.scale import slow

X = np.random.default_rng(0).standard_normal(300)


def test_short_calls_take_the_quick_entry_on_this_interpreter():
    assert Graph.of(b.Gain(2)).compile()._entry.run((X,), None).tolist() == (2 * X).tolist()


@pytest.mark.parametrize(
    ("name", "change"),
    [
        *[(name, step) for name in ("TYPE", "DATA", "RANK", "SHAPE", "DESCR", "FLAGS") for step in (-1, 1)],
        *[("FLAGS", 99), ("CONTIGUOUS", 1), ("WRITEABLE", -0x300), ("_MAJOR", 1), ("_ARRAY_TYPE", 1)],
    ],
)
def test_objects_laid_out_otherwise_take_the_plain_entry(monkeypatch, name, change):
    monkeypatch.setattr(objects, name, getattr(objects, name) + change)
    monkeypatch.setattr(entry, "_method", entry._method.__wrapped__)
    stream = Graph.of(b.FIR(X[:9])).compile()
    assert stream._entry.run((X,), None) is None
    y = np.concatenate([stream.process(X[:7]), stream.process(X[7:], out=np.empty(400))])
    np.testing.assert_allclose(y, signal.lfilter(X[:9], 1, X), atol=1e-13)


def test_a_function_that_python_lacks_closes_the_quick_entry():
    assert len(objects.functions(["Py_IncRef"])) == 3
    assert objects.functions(["Py_IncRef", "Py_NoSuchFunction"]) is None


def test_other_interpreters_and_settings_get_code_of_their_own(monkeypatch, tmp_path):
    monkeypatch.setenv("BANDFLOW_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_loaded", {})
    monkeypatch.setattr(machine_code, "_lasting_engine", functools.cache(machine_code._new_engine))
    for name in "_platform", "_surroundings":
        monkeypatch.setattr(jit, name, getattr(jit, name).__wrapped__)

    def entries():
        jit.compile_emitted.__wrapped__(transpose.emit, np.float64, True)
        return len(list(tmp_path.iterdir()))

    assert entries() == 1
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert entries() == 1
    monkeypatch.setenv("NUMBA_BOUNDSCHECK", "0")
    assert entries() == 2
    monkeypatch.setattr("importlib.machinery.EXTENSION_SUFFIXES", [".cpython-399t.so"])
    assert entries() == 3
    monkeypatch.setattr(objects, "object", types.SimpleNamespace(__basicsize__=48), raising=False)
    assert entries() == 4
    monkeypatch.setattr(np, "__version__", "9.0.0")
    assert entries() == 5


def test_the_cache_keeps_within_its_bound_what_was_used_last(monkeypatch, tmp_path):
    monkeypatch.setenv("BANDFLOW_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("BANDFLOW_CACHE_MB", "0.5")
    keys = [f"k{n:040x}" for n in range(80)]
    foreign, abandoned = tmp_path / "kernel notes.txt", tmp_path / f"{keys[9]}.{0:016x}"
    for path in foreign, abandoned:
        path.write_bytes(bytes(600_000))
        os.utime(path, (1, 1))
    for n, key in enumerate(keys):
        cache.write(key, bytes(20_000))
        os.utime(tmp_path / key, (100 + n, 100 + n))
        assert cache.read(keys[0]) == bytes(20_000)
        assert sum(path.stat().st_size for path in tmp_path.iterdir() if path != foreign) <= 500_000
    left = sorted(path.name for path in tmp_path.iterdir())
    assert len(left) > 15 and left == [keys[0], *keys[2 - len(left) :], foreign.name]
    cache.write(keys[1], bytes(600_000))
    assert sorted(path.name for path in tmp_path.iterdir()) == left


@pytest.mark.parametrize("size", ["1G", "-1", "nan", "inf"])
def test_a_bound_that_is_no_size_is_reported(monkeypatch, tmp_path, size):
    monkeypatch.setenv("BANDFLOW_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("BANDFLOW_CACHE_MB", size)
    with pytest.warns(UserWarning, match="BANDFLOW_CACHE_MB.*megabytes"):
        cache.write("k" + 40 * "0", b"code")
    assert cache.read("k" + 40 * "0") == b"code"


WITHOUT_JIT = """
import numba, blocks, flow
from flow._backend.native.runtime import jit

@numba.njit
def times(x, n):
    return 0.0 if n == 0 else x + times(x, n - 1)

def step(x, state, params):
    return times(x, 2) + 1

print(flow.Graph.of(blocks.Custom(step)).run([1, 2]).tolist(), len(jit.compiled) > 0)
print(type(numba.njit(step)).__name__)
"""


@slow
def test_streams_are_compiled_although_numbas_jit_is_disabled(tmp_path):
    settings = os.environ | {"NUMBA_DISABLE_JIT": "1", "BANDFLOW_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", WITHOUT_JIT], env=settings, text=True)
    assert printed.splitlines() == ["[3.0, 5.0] True", "function"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_forked_during_a_compile_can_compile(monkeypatch, tmp_path):
    import multiprocessing

    graph, begun = Graph.of(b.Gain(2)), threading.Event()
    graph.run(X)
    monkeypatch.setenv("BANDFLOW_CACHE_DIR", str(tmp_path))

    def slow():
        begun.set()
        time.sleep(0.2)
        return transpose.emit(np.float64, True)

    def child():
        jit.compile_emitted(transpose.emit_bundles, 4, 2, True)
        assert graph.run([1, 2]).tolist() == [2, 4]

    other = threading.Thread(target=jit.compile_emitted, args=[slow])
    other.start()
    begun.wait()
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(60)
    process.kill()
    other.join()
    assert process.exitcode == 0


def printed(monkeypatch, encoding, *things):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), encoding, newline="\n"))
        print(*things, sep="\n", flush=True)
    return console.buffer.getvalue().decode(encoding).splitlines()


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("utf-8", "H₀(z⁻¹) → ↓2 λΣ é² 音"),
        ("cp1252", r"H0(z^-1) -> down2 lambdaSigma é² \u97f3"),
        ("ascii", r"H0(z^-1) -> down2 lambdaSigma e^2 \u97f3"),
    ],
)
def test_names_are_spelled_as_the_console_allows(monkeypatch, encoding, shown):
    block = b.Delay(name="H₀(z⁻¹) → ↓2 λΣ é² 音")
    assert printed(monkeypatch, encoding, block) == [f"Delay(name='{shown}')"]


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932", "ascii"])
def test_graphs_and_results_print_on_any_console(monkeypatch, encoding):
    graph = Graph("Ψ")
    wire = graph.input("x₀") >> b.FIR([1, 2], name="H₀") >> b.Decimator(2) >> b.Interpolator(2)
    graph.output("y₀", wire)
    loop = Graph()
    back = loop.feedback()
    with pytest.raises(flow.GraphError) as refusal:
        back.close(y := loop.input("x") + (back >> b.Gain(0.5, name="α")))
        loop.output("y", y)
        loop.validate()
    stream, bank = graph.compile(), graphs.Bank(graph, None, note="z⁻¹")
    things = [graph, [graph], wire, stream, stream.schedule, bank, refusal.value, flow.cost(graph)]
    things += [flow.check_reconstruction(graph), flow.stability(graph), flow.is_allpass(graph)]
    things += [flow.check_equivalent(graph, Graph.of(b.Decimator(2) >> b.Interpolator(2)))]
    assert printed(monkeypatch, encoding, *things)[0].endswith(": x0 -> y0>")


WITHOUT_ROCKET_FFT = """
import importlib.metadata as metadata, sys
found = metadata.Distribution.from_name
metadata.Distribution.from_name = lambda name: found(name.replace("rocket", "absent"))
sys.modules["rocket_fft"] = None

import numpy as np, pytest
import blocks as b
from flow import Graph

x = np.random.default_rng(0).standard_normal((3, 22))
np.testing.assert_allclose(Graph.of(b.FFT(4)).run(x[:, :4]), np.fft.fft(x[:, :4]))
assert Graph.of(b.Custom(lambda x, state, params: np.ones(3).sum() * x)).run([2.0]).tolist() == [6]
with pytest.raises(ImportError, match="size 22 in 'odd' needs rocket-fft"):
    Graph.of(b.FFT(22, name="odd")).run(x)
"""


@slow
def test_only_the_transforms_that_need_rocket_fft_miss_it():
    subprocess.run([sys.executable, "-c", WITHOUT_ROCKET_FFT], check=True)


def test_windows_on_arm_is_not_asked_for_pygraphviz():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    (marker,) = (r.marker for r in map(Requirement, project["dependencies"]) if r.name == "pygraphviz")
    machines = ("win32", "ARM64"), ("win32", "AMD64"), ("darwin", "arm64"), ("linux", "aarch64")
    wanted = [marker.evaluate({"sys_platform": system, "platform_machine": cpu}) for system, cpu in machines]
    assert wanted == [False, True, True, True]
