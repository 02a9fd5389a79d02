import json
import os
import random
import shutil
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal

import graphs
from bandflow import _pump
from bandflow._cli import app
from bandflow._expressions import subject_for
from flow.io import BandSet
from support.damage import altered, trials

STORED = Path(__file__).parent / "data"
"""A band set of each version, split from RAMP. They must merge for good: never regenerate them."""
RAMP = np.arange(-11, 11, dtype=np.int16).reshape(-1, 2) * 2900


@pytest.mark.parametrize(
    "bank",
    [
        "haar",
        "wavelet_tree(db4, 4)",
        "stft(hann(16), 4)",
        "mdct(sine, 8)",
        "serializer(3)",
        "pr_fifb([0.05, 0.2, 0.4])",
    ],
)
def test_an_exact_bank_gives_a_16_bit_file_back(cli, words, monkeypatch, bank):
    monkeypatch.setattr(_pump, "CHUNK_VALUES", 2001)
    cli("split", bank, "in.wav", "-o", "bands")
    assert not cli("merge", "bands", "-o", "out.wav").err
    assert Path("out.wav").read_bytes() == Path("in.wav").read_bytes()


@pytest.mark.parametrize("frames", [0, 1, 2, 9])
@pytest.mark.parametrize("format", ["wav", "npy", "sigmf"])
def test_recordings_shorter_than_the_delay(cli, words, frames, format):
    soundfile.write("short.wav", words[:frames, 0], 8000)
    cli("split", "wavelet_tree(db2, 2)", "short.wav", "-o", "bands", "--output-format", format)
    cli("merge", "bands", "-o", "out.wav")
    assert Path("out.wav").read_bytes() == Path("short.wav").read_bytes()


@pytest.mark.parametrize("name", ["speech.wav", "trumpet.wav", "adsb_1090mhz.sigmf-data"])
def test_real_recordings_come_back_byte_for_byte(cli, shared, name):
    path = shared(f"recordings/{name}")
    cli("split", "wavelet_tree(db4, 3)", path, "-o", "bands")
    cli("merge", "bands", "-o", name)
    assert Path(name).read_bytes() == path.read_bytes()


def test_band_files_hold_the_channels_at_their_rate(cli, words):
    cli("split", "haar", "in.wav", "-o", "bands")
    expected = graphs.haar().analysis.run(np.pad(words / 32768, [(0, 1), (0, 0)]))
    for k in 0, 1:
        band, rate = soundfile.read(f"bands/band-0{k}.wav")
        assert rate == 22050
        assert_array_equal(band, expected[:, k])


def test_a_near_exact_bank_is_aligned_and_says_so(cli, words):
    cli("split", "pqmf(4)", "in.wav", "-o", "bands")
    assert not cli("merge", "bands", "-o", "out.npy", "--json").data["exact"]
    assert_allclose(np.load("out.npy"), words / 32768, atol=0.01)


def test_an_edited_band_is_heard_and_a_short_one_reported(cli, words):
    cli("split", "haar", "in.wav", "-o", "bands")
    soundfile.write("bands/band-01.wav", np.zeros((10, 2)), 22050)
    assert "band-01.wav is truncated" in cli("merge", "bands", "-o", "out.npy").err
    x = np.pad(words / 32768, [(1, 0), (0, 0)])
    assert_allclose(np.load("out.npy")[::2], (x[::2] + x[1::2]) / 2, atol=1e-15)
    assert "also the input" in cli("merge", "bands", "-o", "bands/band-00.wav", code=2).err
    os.remove("bands/band-01.wav")
    assert "band-01.wav: No such file" in cli("merge", "bands", "-o", "out.npy", code=2).err


def test_a_new_set_replaces_an_old_one_and_nothing_else(cli, words):
    cli("split", "stft(hann(8), 2)", "in.wav", "-o", "bands")
    Path("bands/notes.txt").write_text("mine")
    cli("split", "haar", "in.wav", "-o", "bands")
    assert set(os.listdir("bands")) == {
        "band-00.wav",
        "band-01.wav",
        "manifest.json",
        "synthesis.json",
        "notes.txt",
    }
    Path("manifest.json").write_text('{"name": "a web app"}')
    cli("split", "haar", "in.wav", "-o", ".", code=2)
    cli("split", "stft(hann(8), 2)", "in.wav", "-o", "new", "--output-format", "flac", code=2)
    assert set(os.listdir()) == {"in.wav", "bands", "manifest.json"}


def test_an_analysis_alone_is_merged_with_a_named_bank(cli, words):
    cli("draw", "haar", "--part", "analysis", "-o", "analysis.json")
    assert "no synthesis" in cli("split", "analysis.json", "in.wav", "-o", "bands").err
    assert "--graph" in cli("merge", "bands", "-o", "out.wav", code=2).err
    cli("merge", "bands", "-o", "out.wav", "--graph", "haar")
    assert_array_equal(soundfile.read("out.wav", dtype="int16")[0], words)
    assert "does not take" in cli("merge", "bands", "-o", "out.wav", "--graph", "serializer(3)", code=2).err


def test_a_bank_in_hertz_takes_the_rate_of_the_file(cli):
    tone = 0.5 * np.sin(2 * np.pi * np.arange(9600) / 24)  # 4 kHz
    soundfile.write("in.wav", tone, 96000, "DOUBLE")
    bank = "octave_fft_bank(1, low=2000, high=8000)"
    cli("split", bank, "in.wav", "-o", "bands", "--strict", "--output-format", "npy")
    manifest = BandSet.load("bands/manifest.json")
    levels = [np.load(f"bands/{output.files[0]}").std() for output in manifest.outputs]
    assert manifest.fs == 96000 and 2830 < manifest.centers[np.argmax(levels)] < 5660
    cli("merge", "bands", "-o", "again.wav", "--graph", bank, "--strict")
    cli("merge", "bands", "-o", "stored.wav", "--strict")
    assert_array_equal(soundfile.read("again.wav")[0], soundfile.read("stored.wav")[0])


@pytest.mark.parametrize(
    ("text", "fs", "cause"),
    [
        ("fifb([0.05, 0.2])", 1, None),
        ("fifb([500, 2000])", 96000, None),
        ("haar(fs=96000)", 96000, None),
        ("haar(fs=48000)", 48000, "48,000 Hz, but the recording's is 96,000 Hz"),
        ("octave_fft_bank(1, 48000, 2000, 8000)", 48000, "2 times"),
        ("mine.py", 8000, "8,000 Hz"),
        ("FIR(firwin(9, 1000, fs=44100))", None, "firwin is designed for a sample rate of 44,100"),
        ("resampler(firwin(9, 1000, fs=288000), 3, 2)", None, None),
        ("Mixer(1000)", None, "add fs=96000"),
    ],
)
def test_a_design_for_another_rate_is_reported(cli, text, fs, cause):
    Path("mine.py").write_text("import graphs\nbank = graphs.haar(fs=8000)")
    found, notes = subject_for(Fraction(96000), text)
    assert getattr(found, "fs", None) == fs
    assert cause in notes[0] if cause else not notes


def test_strict_refuses_a_design_for_another_rate(cli, words):
    for command, output in ("run", "out.npy"), ("split", "bands"):
        assert "44,100" in cli(command, "haar(fs=48000)", "in.wav", "-o", output, "--strict", code=2).err
    assert os.listdir() == ["in.wav"]


def stored_set(version):
    """Put the set in ./bands, with its WAV files made from their stored samples; returns its manifest."""
    folder = Path(shutil.copytree(STORED / f"bands.v{version}", "bands"))
    for name, band in json.loads((STORED / f"bands.v{version}.samples.json").read_text()).items():
        soundfile.write(folder / name, band["samples"], band["rate"], "DOUBLE")
    return folder / "manifest.json"


@pytest.mark.parametrize(("version", "title"), [(1, ""), (2, "Ramp")])
def test_a_set_of_each_version_merges(cli, version, title):
    assert not cli("merge", stored_set(version).parent, "-o", "out.wav").err
    assert soundfile.SoundFile("out.wav").title == title
    samples, rate = soundfile.read("out.wav", dtype="int16")
    assert (samples.tolist(), rate, soundfile.info("out.wav").subtype) == (RAMP.tolist(), 44100, "PCM_16")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 3', "upgrade"),
        ("band-01", "band-00", "listed twice"),
        ("band-01", "BAND-00", "listed twice"),
        ("band-00", "../band-00", "beside the manifest"),
        ('"frames": 11', '"frames": 11000000000000', "do not agree"),
    ],
)
def test_a_bad_manifest_is_refused(cli, old, new, cause):
    path = stored_set(1)
    path.write_text(path.read_text().replace(old, new))
    assert cause in cli("merge", "bands", "-o", "out.wav", code=2).err


def test_damaged_manifests_merge_or_are_refused(cli):
    path = stored_set(2)
    rng, document, codes = random.Random(0), json.loads(path.read_text()), set()
    for _ in range(trials(40)):
        path.write_text(json.dumps(altered(document, rng)))
        with pytest.raises(SystemExit) as exit:
            app(["merge", "bands", "-o", "out.wav"])
        codes.add(exit.value.code)
    assert codes == {0, 2}
