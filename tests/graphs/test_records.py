"""Whole records through a bank and back."""

import copy
import dataclasses
import functools
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import pywt

import graphs
from blocks import IIR
from flow import Graph, GraphError

pytestmark = pytest.mark.filterwarnings("ignore:Level value")

NOISE = np.random.default_rng(0).normal(size=20001)
tree = functools.cache(graphs.wavelet_tree)


def assert_all_close(found, wanted, tolerance=1e-11):
    for ours, theirs in zip(found, wanted, strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * max(abs(theirs).max(), 1))


@pytest.mark.parametrize("mode", pywt.Modes.modes)
@pytest.mark.parametrize("wavelet", ["haar", "db3", "bior4.4"])
def test_a_tree_gives_the_coefficients_of_pywavelets(wavelet, mode):
    bank = tree(wavelet, 3)
    for length in 5, 8, 9, 37, 64, 20001:
        x = NOISE[:length]
        channels = bank.analyze(x, mode=mode)
        assert_all_close(channels[::-1], pywt.wavedec(x, wavelet, mode, 3))
        assert_all_close([bank.synthesize(channels, length, mode=mode)], [x], 1e-9)
        changed = [np.cos(channel) for channel in channels]
        wanted = pywt.waverec(changed[::-1], wavelet, mode)[:length]
        assert_all_close([bank.synthesize(changed, length, mode=mode)], [wanted])


@pytest.mark.parametrize("mode", pywt.Modes.modes)
@pytest.mark.parametrize("wavelet", ["5/3", "9/7"])
def test_filters_of_odd_length_and_the_shortest_records_come_back(wavelet, mode):
    for length in 0, 1, 2, 3, 30:
        y = tree(wavelet, 2).synthesize(
            tree(wavelet, 2).analyze(NOISE[:length], mode=mode), length, mode=mode
        )
        np.testing.assert_allclose(y, NOISE[:length], atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, complex, np.int16])
def test_any_axis_and_type(dtype):
    x = (100 * NOISE[:990].reshape(9, 10, 11)).astype(dtype)
    for axis in 0, 1, -1:
        channels = tree("db3", 3).analyze(x, mode="symmetric", axis=axis)
        assert_all_close(channels[::-1], pywt.wavedec(x, "db3", "symmetric", 3, axis), 1e-6)
        y = tree("db3", 3).synthesize(channels, x.shape[axis], mode="symmetric", axis=axis)
        np.testing.assert_allclose(y, x, atol=1e-3)


def test_a_tree_is_a_plain_bank_whose_filters_go_with_its_graphs():
    bank, other, x = tree("db3", 3), tree("haar", 3), NOISE[:50]
    assert type(bank) is graphs.Bank
    for same in dataclasses.replace(bank, note="mine"), copy.deepcopy(bank):
        assert_all_close(same.analyze(x), bank.analyze(x))
    changed = dataclasses.replace(bank, analysis=other.analysis, synthesis=other.synthesis, delay=other.delay)
    assert_all_close(changed.analyze(x), other.analysis.run(np.pad(x, (0, other.delay))))


@pytest.mark.parametrize("length", [30, 20001])
def test_bands_of_different_types_are_merged_in_the_widest(length):
    high, low = tree("db3", 1).analyze(NOISE[:length], mode="periodization")
    high, low = 1j * high, low.astype(np.float32)
    wanted = pywt.idwt(low.astype(complex), high, "db3", "periodization")[:length]
    assert_all_close([tree("db3", 1).synthesize([high, low], length, mode="periodization")], [wanted])


def test_an_image_is_two_calls():
    image, bank = NOISE[: 19 * 24].reshape(19, 24), tree("db3", 1)
    (hh, hl), (lh, ll) = bank.analyze(bank.analyze(image, mode="reflect", axis=-1), mode="reflect", axis=-2)
    approximation, details = pywt.dwt2(image, "db3", "reflect")
    assert_all_close([ll, hl, lh, hh], [approximation, *details])


@pytest.mark.parametrize("wavelet", ["db3", "db150"])
def test_one_record_leaves_nothing_in_the_next(wavelet):
    bank, x = tree(wavelet, 1), NOISE[:700]
    channels = bank.analyze(x)
    bank.synthesize(bank.analyze(x * np.nan, mode="periodic"), len(x))
    assert_all_close(bank.analyze(x), channels)
    assert_all_close([bank.synthesize(channels, len(x))], [x])


BANKS = {
    "a gain of 1/2": graphs.haar,
    "STFT": lambda: graphs.stft("hann", 16, 64, synthesis="same", baseband=True),
    "low delay": lambda: graphs.stft("hann", 8, 64, delay=15),
    "switched": lambda: graphs.aac(switched=True),
    "nested tree": lambda: graphs.wavelet_tree(graphs.cqf(8), 2),
    "recursive": lambda: graphs.pr_fifb([0.05, 0.1, 0.2, 0.4]),
    "crossover": lambda: graphs.crossover([0.02, 0.2]),
    "multirate allpass": graphs.iir_qmf,
}


@pytest.mark.parametrize("name", BANKS)
def test_any_bank_comes_back_to_the_last_sample(name):
    bank = BANKS[name]()
    for mode, length in ("zero", 1), ("zero", 301), ("symmetric", 301), ("wrap", 5):
        y = bank.synthesize(bank.analyze(NOISE[:length], mode=mode), length, mode=mode)
        np.testing.assert_allclose(y, NOISE[:length], atol=1e-10)


def test_other_banks_give_the_samples_of_their_analysis_along_any_axis():
    bank, x = graphs.stft("hann", 4, 16), NOISE[:600].reshape(2, 3, 100).astype(np.float32)
    channels = bank.analyze(x, axis=-1)
    assert_all_close([channels], [bank.analysis.run(np.pad(x, [(0, 0), (0, 0), (0, 15)]), axis=-1)], 1e-6)
    assert_all_close([bank.synthesize(channels, 100, axis=-1)], [x], 1e-6)
    steady = bank.analyze(np.ones(40), mode="constant")
    np.testing.assert_allclose(steady[4:, 0], 8)


@pytest.mark.parametrize("make", [lambda: tree("db3", 3), graphs.haar])
def test_threads_share_a_bank_and_it_still_pickles(make):
    bank, records = make(), [k * NOISE for k in range(12)]
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda x: bank.synthesize(bank.analyze(x), len(x)), records))
    assert_all_close(found, records)
    assert_all_close(pickle.loads(pickle.dumps(bank)).analyze(NOISE[:50]), bank.analyze(NOISE[:50]))


def test_a_bank_that_is_compiling_holds_no_lock_that_another_needs(monkeypatch):
    """A child that was forked meanwhile would wait for that lock for ever."""
    compile_graph, done = Graph.compile, []

    def interrupted(graph, *arguments, **options):
        if threading.current_thread() is threading.main_thread():
            other = threading.Thread(target=lambda: graphs.haar().analyze(NOISE[:9], mode="reflect"))
            other.start()
            other.join(30)
            done.append(not other.is_alive())
        return compile_graph(graph, *arguments, **options)

    monkeypatch.setattr(Graph, "compile", interrupted)
    graphs.crossover(0.1).analyze(NOISE[:9], mode="reflect")
    assert done and all(done)


@pytest.mark.parametrize("make", [lambda: tree("db3", 3), graphs.haar])
def test_mistakes_are_named(make):
    bank = make()
    with pytest.raises(ValueError, match="mode must be one of zero"):
        bank.analyze(NOISE, mode="mirror")
    with pytest.raises(ValueError, match="axis"):
        bank.analyze(NOISE, axis=1)
    with pytest.raises(ValueError, match="array of numbers"):
        bank.analyze("abc")
    with pytest.raises(ValueError, match="pass the length, mode and axis that were analyzed"):
        bank.synthesize(bank.analyze(NOISE[:50]), 60)


def test_what_cannot_come_back_is_refused():
    with pytest.raises(GraphError, match="has no synthesis"):
        graphs.fifb([0.1]).synthesize(NOISE, 10)
    smoother = graphs.Bank(Graph.of(IIR([1], [1, -0.5])), Graph.of(IIR([1], [1])))
    with pytest.raises(GraphError, match="neither a delay nor an allpass"):
        smoother.synthesize(smoother.analyze(NOISE[:10]), 10)
    with pytest.raises(ValueError, match="must list 4 arrays"):
        tree("db3", 3).synthesize([NOISE], 10)
