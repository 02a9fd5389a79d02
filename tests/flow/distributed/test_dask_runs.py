import functools
import importlib
import os
import subprocess
import sys
import time
import warnings

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import blocks as b
import flow
import graphs
from bandflow import _pump
from bandflow._cli import app
from flow import Graph
from flow._measure.warm_up import overlap
from flow.distributed import process, run
from support.damage import trials
from support.random_wiring import RandomGraph
from support.scale import slow

pytestmark = slow

TAPS = signal.firwin(63, 0.2)
X = np.random.default_rng(0).standard_normal(10_007)
UNEVEN = ((1, 0, 2, 700, 3, 3, 5000, 1, 4297),)


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def loop(inside):
    graph = Graph()
    x, back = graph.input("x"), graph.feedback()
    back.close(x + (back >> inside))
    graph.output("y", back)
    return graph


def independent(y):
    """Whether the last chunk can be had without the first."""
    return not any(str(key).startswith("('state") for key in y.dask)


def test_a_decimating_filter_in_pieces_equals_scipy():
    y = run(b.FIR(TAPS) >> b.Decimator(5), da.from_array(X, 1001))
    assert y.shape == (2002,) and independent(y)
    assert_allclose(y.compute(), signal.lfilter(TAPS, 1, X)[::5], atol=1e-14)


APART = {
    "resampler": lambda: graphs.resampler(TAPS, 7, 5),
    "tree": lambda: graphs.wavelet_tree("db4", 3).analysis,
    "stft": lambda: graphs.stft(signal.get_window("hann", 64), 24).round_trip,
    "mixer": lambda: b.Decimator(3) >> b.Mixer(0.123456789) >> b.FIR(TAPS) >> b.Magnitude(),
    "oscillator": lambda: b.Oscillator(0.01) >> b.FIR(TAPS),
    "iir": lambda: b.Mixer(0.1) >> b.SOS(signal.ellip(6, 1, 60, 0.2, output="sos")) >> b.Decimator(4),
    "repeated poles": lambda: b.SOS([[1, 0, 0, 1, -0.9, 0]] * 8),
    "long echo": lambda: loop(b.Delay(200) >> b.Gain(0.1)),
    "resonators": lambda: graphs.fifb([0.05, 0.2, 0.4]).analysis,
    "multirate loop": lambda: loop(b.Decimator(2) >> b.Interpolator(2) >> b.Delay(2) >> b.Gain(0.5)),
}
IN_TURN = {
    "integrator": lambda: loop(b.Delay(1)),
    "faint integrator": lambda: b.IIR([1, -1 + 1e-12], [1, -1]),
    "unstable": lambda: loop(b.Delay(1) >> b.Gain(1.001)),
    "slow": lambda: b.IIR([1], [1, -0.99999]),
    "nonlinear loop": lambda: loop(b.Delay(1) >> b.Gain(0.9) >> b.Quantizer(6, 8)),
}


@pytest.mark.parametrize("name", [*APART, *IN_TURN])
@pytest.mark.parametrize("chunks", [UNEVEN, 1001])
def test_any_chunking_equals_one_pass(name, chunks):
    graph = Graph.of((APART | IN_TURN)[name]())
    lazy, whole = map(_pump.several, (run(graph, da.from_array(X, chunks)), graph.run(X)))
    for y, expected in zip(lazy, whole, strict=True):
        assert (y.shape, y.dtype, independent(y)) == (expected.shape, expected.dtype, name in APART)
        assert tuple(len(block.compute()) for block in y.blocks[:2].to_delayed().flat) == y.chunks[0][:2]
        assert_allclose(y.compute(), expected, rtol=0, atol=1e-13 * np.abs(expected).max())


@pytest.mark.parametrize("block", [b.FIR([TAPS, -TAPS]) >> b.Decimator(3), b.IIR([1], [1, -1])])
@pytest.mark.parametrize("chunks", [(500, 3), (700, 2)])
def test_channels_in_single_precision(block, chunks):
    x = X[:9000].reshape(-1, 3).astype(np.float32)
    y = run(block, da.from_array(x, chunks)).compute()
    assert y.dtype == np.float32
    assert_array_equal(y, Graph.of(block).run(x))


@pytest.mark.parametrize("length", [0, 1, 500, 10_007])
def test_several_inputs_at_different_rates(length):
    bank = graphs.wavelet_tree("db2", 2)
    bands = list(bank.analysis.run(X))
    bands[1] = bands[1][:length]
    y = run(bank.synthesis, *(da.from_array(x, 301 + k) for k, x in enumerate(bands)))
    assert_array_equal(y.compute(), bank.synthesis.run(*bands))
    assert y.shape == y.compute().shape


@pytest.mark.parametrize("seed", range(trials(4)))
def test_random_graphs(seed):
    case = RandomGraph(seed)
    inputs = case.inputs(3000)
    lazy = run(case.graph, *(da.from_array(x, case.pick([97, 500, 1001])) for x in inputs))
    for y, expected in zip(_pump.several(lazy), _pump.several(case.graph.run(*inputs)), strict=True):
        assert y.shape == expected.shape
        assert_allclose(y.compute(), expected, rtol=0, atol=1e-12 * np.abs(expected).max())


@pytest.mark.parametrize("chunks", [UNEVEN, 1001, 3])
@pytest.mark.parametrize("name", ["resampler", "tree"])
def test_results_have_even_chunks(name, chunks):
    for y in _pump.several(run(APART[name](), da.from_array(X, chunks))):
        *sizes, last = y.chunks[0]
        assert len(set(sizes)) == 1 and 0 < last <= sizes[0]


def test_a_nan_is_forgotten_unless_the_state_is_carried():
    x = da.from_array(np.where(np.arange(len(X)) == 5, np.nan, X), 2500)
    assert np.isnan(run(b.IIR([1], [1, -0.5]), x).compute()).nonzero()[0].tolist() == [*range(5, 2500)]
    assert np.isnan(run(b.IIR([1], [1, -0.5]), x, tol=0).compute()[5:]).all()


def test_the_tolerance_sets_the_warm_up():
    graph = Graph.of(b.IIR([1], [1, -0.99]))
    for tol in 1e-3, 1e-9:
        needed = np.log(tol * 0.01) / np.log(0.99)  # where the sum of the rest of 0.99^n is tol
        assert 0.7 * needed < overlap(graph.compile(), 10**5, tol) < 1.2 * needed
        error = np.abs(run(graph, da.from_array(X, 2500), tol=tol).compute() - graph.run(X)).max()
        assert 0 < error < tol * np.abs(graph.run(X)).max()
    assert_array_equal(run(graph, da.from_array(X, 2500), tol=0).compute(), graph.run(X))


def test_nothing_is_computed_early_and_mistakes_are_refused_at_once():
    never = da.from_delayed(dask.delayed(lambda: 1 / 0)(), (100,), float)
    assert run(b.Decimator(3), never).shape == (34,)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        run(b.Gain(2), never[never > 0])
    with pytest.raises(ValueError, match="transpose"):
        run(b.Gain(2), da.zeros((2, 1000)))


@pytest.fixture(scope="module")
def cluster():
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": http}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


def test_the_command_line_on_a_cluster(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_pump, "CHUNK_VALUES", 1000)
    np.save("x.npy", X)
    np.save("h.npy", TAPS)
    command = ["run", "resampler(h.npy, 2, 3)", "x.npy", "-o", "y.npy", "--flush", "--strict"]
    with pytest.raises(SystemExit, match="0"):
        app([*command, "--scheduler", cluster.scheduler_address])
    expected = signal.upfirdn(TAPS, X, 2, 3)
    assert_allclose(np.load("y.npy")[: len(expected)], expected, atol=1e-14)


def test_chunks_from_an_iterable(cluster):
    chunks = np.split(X, [1, 1, 4000])
    with Client(cluster, set_as_default=False) as client:
        resampler, elsewhere = (
            graphs.resampler(up=48000.37, down=44100),
            functools.partial(process, client=client),
        )
        whole = flow.process_whole(resampler.compile(), chunks, align=True, edges="edge", process=elsewhere)
        np.testing.assert_allclose(
            np.concatenate([*whole]), resampler.run(X, align=True, edges="edge"), atol=1e-12
        )
        shared = process(Graph.of(b.FIR(TAPS) >> b.Decimator(5)).compile(), chunks, client)
        assert_allclose(np.concatenate([*shared]), signal.lfilter(TAPS, 1, X)[::5], atol=1e-14)
        with pytest.warns(match="not on Dask"):
            assert_allclose(
                np.concatenate([*process(loop(b.Delay(1)).compile(), chunks, client)]), X.cumsum()
            )


def test_a_worker_is_lost_mid_run(cluster, tmp_path):
    gate, lost = tmp_path / "gate", tmp_path / "lost"

    def source(block, block_id=None):
        """The first worker to reach chunk 7 waits until some output is done, and dies."""
        if block_id[0] == 7 and not lost.exists():
            while not gate.exists():
                time.sleep(0.01)
            lost.write_text(str(os.getpid()))
            os._exit(1)
        return block

    finite, recursive = Graph.of(b.Mixer(0.1) >> b.FIR(TAPS) >> b.Decimator(5)), loop(b.Delay(1))
    x = da.from_array(X, 1001).map_blocks(source, meta=X[:0])
    with Client(cluster) as client:
        before = set(client.run(os.getpid).values())
        outputs = client.persist([run(finite, x), run(recursive, x)])
        wait(client.futures_of(outputs), timeout=60, return_when="FIRST_COMPLETED")
        gate.touch()
        results = client.gather(client.compute(outputs))
    assert len(before) == 2 and int(lost.read_text()) in before
    assert_allclose(results[0], finite.run(X), atol=1e-14)
    assert_array_equal(results[1], np.cumsum(X))


@pytest.mark.parametrize(
    ("shape", "chunks", "options"),
    [
        ((600, 384), (250, 128), {}),
        ((20, 300), (7, 200), {"channels": 300}),
        ((300, 50), (200, 20), {"axis": -1}),
        ((2, 50, 3, 4), (1, 20, 2, 3), {"axis": 1}),
        ((50, 2), (20, 1), {"channels": 2}),
        ((50, 2), (20, 1), {"channels": 1}),
    ],
)
def test_axis_and_channels_are_as_in_one_pass(shape, chunks, options):
    graph = Graph.of(b.FIR([[1, 2, 3], [1, -2, 1]]) >> b.Decimator(3))
    x = np.random.default_rng(1).standard_normal(shape)
    y, wanted = run(graph, da.from_array(x, chunks), **options), graph.run(x, **options or {"channels": 384})
    assert y.shape == wanted.shape
    assert_allclose(y.compute(), wanted, atol=1e-14)


def test_a_mask_warns(cluster):
    x, graph = np.ma.masked_greater(X, 3), Graph.of(b.FIR([1, 2, 3]))
    with pytest.warns(match="mask on input"):
        y = run(graph, da.from_array(x, 700))
    assert_array_equal(y.compute(), graph.run(X))
    unannounced = da.from_array(X, 700).map_blocks(np.ma.masked_greater, 3, meta=X[:0])
    with pytest.warns(match="mask on input"):
        run(graph, unannounced).compute()
    with Client(cluster, set_as_default=False) as client, pytest.warns(match="mask on input"):
        list(process(graph.compile(), [x], client))


PLANNED = """
import dask, dask.array as da, numpy as np
import blocks as b, flow
from flow.distributed import run

x = np.random.default_rng(0).standard_normal((4, 100))
graph = flow.Graph()
y = graph.input("x") >> b.IIR([1], [1, -1])
graph.output("a", y)
graph.output("b", y >> b.FIR([1, 2]))
lazy = 2 * da.from_array(x, (3, 30))[:, 1:].map_blocks(lambda block: block + 1)
assert hasattr(lazy, "expr")
for found, wanted in zip(dask.compute(*run(graph, lazy, axis=1)), graph.run(2 * (x[:, 1:] + 1), axis=1)):
    np.testing.assert_allclose(found, wanted)
twice = run(b.Delay(2), run(b.Gain(2), da.ones(100, chunks=30)))
assert twice[1:].sum().compute() == twice.persist().sum().compute() == 196
"""


@pytest.mark.skipif(not hasattr(da, "array_expr_enabled"), reason="this Dask has no query planning")
def test_with_query_planning():
    env = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", PLANNED], env=env, check=True)


def test_blocks_from_modules_that_the_workers_lack(cluster, tmp_path, monkeypatch):
    (tmp_path / "own_settings.py").write_text("DIVISOR = 2\n")
    (tmp_path / "own_helpers.py").write_text(
        "import numba, own_settings\n@numba.njit\ndef halve(x):\n    return x / own_settings.DIVISOR\n"
    )
    (tmp_path / "own_steps.py").write_text(
        "import own_helpers\n"
        "def leak(x, state, params):\n    state[0] = x + own_helpers.halve(state[0])\n    return state[0]\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    graph = Graph.of(b.Custom(importlib.import_module("own_steps").leak, state=[0.0]))
    with Client(cluster, set_as_default=False) as client:
        y = client.compute(run(graph, da.from_array(X, 3000))).result()
    assert_allclose(y, signal.lfilter([1], [1, -0.5], X), atol=1e-14)


def test_a_refusal_gives_the_arrays_own_shape():
    with pytest.raises(ValueError, match=r"shape \(2, 1000\)"):
        run(b.Gain(2), da.ones((2, 1000)))


def test_long_chunks_bring_no_warning_from_dask(cluster):
    with Client(cluster, set_as_default=False) as client, warnings.catch_warnings():
        warnings.filterwarnings("error", ".*large graph")
        (y,) = process(Graph.of(b.Gain(2)).compile(complex), [np.ones(1_000_000, complex)], client)
    assert y.sum() == 2_000_000
