"""SigMF metadata through `run`, `split` and `merge`, against the specification and the `sigmf` package."""

import hashlib
import json
import random
import tarfile
import warnings
from pathlib import Path

import numpy as np
import pytest
import sigmf
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import graphs
from blocks import FIR, IIR, Conjugate, Decimator, Delay, Magnitude, Mixer
from flow import Graph
from flow.io import Layout, create_recording, open_recording, output_layouts
from support.damage import altered, damaged, trials

IQ = (0.5 * np.exp(0.3j * np.arange(2000))).astype("c8")
START, COUNT, FREQUENCY, TIME = "core:sample_start", "core:sample_count", "core:frequency", "core:datetime"
ABOUT = {
    "core:author": "A",
    "core:extensions": [{"name": "my", "version": "1.0.0", "optional": True}],
    "my:x": [1],
}
CAPTURES = [
    {START: 0, FREQUENCY: 1e8, TIME: "2024-01-01T00:00:00Z", "core:global_index": 4000},
    {START: 1001, FREQUENCY: 2e8, TIME: "2024-01-01T00:00:01.000000000001Z", "core:global_index": 9001},
]
EDGES = {"core:freq_lower_edge": 0.999e8, "core:freq_upper_edge": 1.001e8}
NOTES = [{START: 400, COUNT: 80, "core:label": "burst"} | EDGES, {START: 1900, COUNT: 100}]
LOW = signal.firwin(41, 0.2)


def recording(about=None, captures=({START: 0, FREQUENCY: 1e8},), annotations=(), data=None):
    about = {"core:datatype": "cf32_le", "core:version": "1.2.0", "core:sample_rate": 1e6} | (about or {})
    Path(about.get("core:dataset", "in.sigmf-data")).write_bytes(data or IQ.tobytes())
    Path("in.sigmf-meta").write_text(
        json.dumps({"global": about, "captures": captures, "annotations": annotations})
    )
    return "in.sigmf-meta"


def meta(name="out.sigmf-meta"):
    sigmf.fromfile(name).validate()
    return json.loads(Path(name).read_text())


def test_metadata_moves_to_the_new_rate_and_delay(cli):
    np.save("h.npy", LOW)  # 20 samples late
    cli(
        "run", "resampler(h.npy, 1, 4)", recording(ABOUT, CAPTURES, NOTES), "-o", "out.sigmf-meta", "--strict"
    )
    found = meta()
    assert found["global"].items() >= (ABOUT | {"core:sample_rate": 250e3}).items()
    assert found["captures"] == [
        {START: 0, FREQUENCY: 1e8, TIME: "2023-12-31T23:59:59.99998Z", "core:global_index": 1000},
        # Output 255 is input 1020 − 20, one sample before the capture began.
        {START: 255, FREQUENCY: 2e8, TIME: "2024-01-01T00:00:00.999999000001Z", "core:global_index": 2255},
    ]
    assert found["annotations"] == [NOTES[0] | {START: 105, COUNT: 20}, {START: 480, COUNT: 20}]
    assert "1 annotation(s)" in cli("run", "Delay(100)", "in.sigmf-meta", "-o", "out.sigmf-meta").err
    assert "SigMF metadata" in cli("run", "Gain(1)", "in.sigmf-meta", "-o", "out.wav", "--iq").err


def test_indices_count_from_the_offset(cli):
    name = recording({"core:offset": 1000}, [{START: 1000}], [{START: 1400}])
    cli("run", "Decimator(4)", name, "-o", "out.sigmf-meta", "--strict")
    assert (meta()["global"]["core:offset"], meta()["captures"]) == (250, [{START: 250}])
    assert meta()["annotations"] == [{START: 350}]


@pytest.mark.parametrize(
    ("build", "delay", "shift"),
    [
        (lambda: Mixer(-0.123456) >> FIR(LOW) >> Decimator(8), 20, 123456),
        (lambda: Mixer(0.25) >> graphs.resampler(signal.firwin(301, 0.18), 3, 5), 50, -250e3),
        (lambda: FIR(LOW * np.exp(0.4j * np.pi * np.arange(41))) >> Decimator(5), 20, 200e3),
        (lambda: Delay(13) >> Decimator(64), 13, 0),
        (lambda: FIR([1, -2, 1]), 1, 0),
        (lambda: IIR([-0.5, 1], [1, -0.5]), 1, 0),  # the mean group delay of an allpass is its order
        (lambda: FIR(LOW) >> Magnitude(), 20, None),
        (lambda: Mixer(0.1) >> Conjugate(), 0, None),
    ],
)
def test_delay_and_frequency_follow_the_graph(build, delay, shift):
    timed = {"captures": [{START: 0, TIME: "2024-01-01T00:00:00.5Z"}]}
    source = Layout(complex=True, rate=1e6, frequency=1e8, sigmf=timed)
    (layout,) = output_layouts(Graph.of(build()).compile(np.complex64), source)
    assert layout.frequency == (None if shift is None else 1e8 + shift)
    assert_allclose(float(layout.sigmf["captures"][0][TIME][17:-1]), 0.5 - delay / 1e6, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "bank", ["channelizer(channels=4)", "channelizer(channels=6, hop=4)", "stft(hann, 4, 8, onesided=false)"]
)
def test_each_band_says_where_a_tone_is(cli, bank):
    tone = np.exp(2j * np.pi * -0.27 * np.arange(2000)).astype("c8")
    cli("split", bank, recording(data=tone.tobytes()), "-o", "bands")
    bands = [sigmf.fromfile(path) for path in sorted(Path("bands").glob("*.sigmf-meta"))]
    loudest = max(bands, key=lambda band: abs(band.read_samples()[100]))
    y, rate = loudest.read_samples(), loudest.get_global_field("core:sample_rate")
    heard = np.angle(y[101] / y[100]) / (2 * np.pi) * rate
    assert_allclose(loudest.get_captures()[0][FREQUENCY] + heard, 1e8 - 270e3, rtol=0, atol=1)
    if bank.startswith("channelizer"):
        found = [band.get_captures()[0][FREQUENCY] for band in bands]
        assert_allclose(found, 1e8 + np.fft.fftfreq(len(bands), 1e-6), rtol=0, atol=1e-3)


def test_metadata_comes_back_from_split_and_merge(cli):
    cli("split", "channelizer(41, 4, 2)", recording(ABOUT, CAPTURES, NOTES), "-o", "bands", "--strict")
    band = meta("bands/band-01.sigmf-meta")
    assert [capture[FREQUENCY] for capture in band["captures"]] == [1e8 + 250e3, 2e8 + 250e3]
    assert band["annotations"][0] == NOTES[0] | {START: 210, COUNT: 40}
    cli("merge", "bands", "-o", "out.sigmf-meta", "--strict")
    assert (meta()["captures"], meta()["annotations"], meta()["global"]["my:x"]) == (CAPTURES, NOTES, [1])


def test_what_is_not_understood_is_reported(cli):
    required = {"core:extensions": [{"name": "packed", "version": "1.0.0", "optional": False}]}
    assert "'packed'" in cli("run", "Gain(1)", recording(required), "-o", "out.npy").err
    assert "'noon'" in cli("run", "Gain(1)", recording(None, [{START: 0, TIME: "noon"}]), "-o", "out.npy").err
    assert "not valid SigMF" in cli("run", "Gain(1)", recording({"core:author": 7}), "-o", "out.sigmf").err


@pytest.mark.parametrize("flipped", [None, 0, 100, -1])
def test_headers_are_passed_over_and_checked(cli, flipped):
    data = bytearray(b"head" + IQ[:500].tobytes() + b"between" + IQ[500:].tobytes() + b"tail")
    about = {
        "core:dataset": "in.bin",
        "core:trailing_bytes": 4,
        "core:sha512": hashlib.sha512(data).hexdigest(),
    }
    if flipped is not None:
        data[flipped] ^= 1
    captures = [{START: 0, "core:header_bytes": 4}, {START: 500, "core:header_bytes": 7}]
    with (
        warnings.catch_warnings(action="ignore"),
        open_recording(recording(about, captures, data=data)) as reader,
    ):
        assert_allclose(reader.read(len(IQ)), IQ, atol=1e-6)  # no read goes past the end
    assert ("sha512" in str(reader.warnings)) == (flipped is not None)


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_archives_to_and_from_the_sigmf_package(cli, suffix):
    sigmf.fromfile(recording(ABOUT, annotations=NOTES)).tofile("theirs" + suffix)
    cli("run", "Gain(1)", "theirs" + suffix, "-o", "ours" + suffix, "--strict")
    ours = sigmf.fromfile("ours" + suffix)
    assert_array_equal(ours.read_samples(), IQ)
    assert ours.get_annotations() == NOTES


def test_an_archive_of_several_recordings_is_refused(cli):
    with tarfile.open("two.sigmf.gz", "w:gz") as archive:
        for stem in "ab":
            archive.add(recording(), f"{stem}.sigmf-meta"), archive.add("in.sigmf-data", f"{stem}.sigmf-data")
    assert "2 recordings" in cli("run", "Gain(1)", "two.sigmf.gz", "-o", "out.npy", code=2).err


def test_damaged_sigmf_is_carried_or_refused(cli):
    document = json.loads(Path(recording(ABOUT | {"core:offset": 0}, CAPTURES, NOTES)).read_text())
    document["captures"][1]["core:header_bytes"] = 8
    contents = {}
    for name in "a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip":
        with create_recording(name, Layout(complex=True)) as out:
            out.write(IQ[:50])
        contents[name] = Path(name).read_bytes()
    rng, stream, outcomes = random.Random(0), Graph.of(Delay(3) >> Decimator(2)).compile(complex), set()
    for _ in range(trials(30)):
        name = rng.choice([*contents, *["in.sigmf-meta"] * 3])
        content = (
            damaged(contents[name], rng) if name in contents else json.dumps(altered(document, rng)).encode()
        )
        Path(name).write_bytes(content)
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                open_recording(name) as reader,
                create_recording("out.sigmf-meta", *output_layouts(stream, reader.layout)) as out,
            ):
                out.write(reader.read()[::2])
            outcomes.add("carried")
        except ValueError as error:
            assert str(error).startswith("cannot read"), error
            outcomes.add("refused")
    assert outcomes == {"carried", "refused"}


def test_a_local_time_is_carried_as_utc(cli):
    name = recording(captures=[{START: 0, TIME: "2024-01-01 05:30:00.25+05:30"}])
    cli("run", "Gain(1)", name, "-o", "out.sigmf-meta", "--strict")
    assert meta()["captures"][0][TIME] == "2024-01-01T00:00:00.25Z"
