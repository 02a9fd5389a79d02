import importlib
import runpy
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import welch

from support.modulated_tools import db
from support.scale import slow

pytestmark = slow

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    return importlib.import_module


@pytest.fixture(params=["made up", "speech"])
def sound(request, load, shared):
    if request.param == "made up":
        return load("_audio").voice()
    return soundfile.read(shared("recordings/speech.wav"), frames=48000)


def test_subband_coding_beats_pcm_at_the_same_rate(load, sound):
    y, figures = load("subband_coder").subband_coder(*sound)
    assert figures["kbit/s"] == 6 * 16
    assert figures["subband SNR, dB"] == pytest.approx(-db(y - sound[0], sound[0]))
    assert figures["subband SNR, dB"] > figures["PCM SNR, dB"] + 6


def test_two_bands_at_10_khz_take_60_kbit_a_second(load):
    _, figures = load("subband_coder").subband_coder(*load("_audio").voice(10000), channels=2)
    assert figures["kbit/s"] == 60 and figures["bits per band"][0] > figures["bits per band"][1]


def test_selective_filters_confine_crosstalk_to_the_neighbors(load, sound):
    y, figures = load("transmultiplexer").transmultiplexer(*sound)
    assert db(y - sound[0], sound[0]) < -55
    assert figures["MDCT, ideal line: crosstalk, dB"] < -280
    assert figures["pseudo-QMF, ideal line: crosstalk, dB"] < -80
    assert figures["MDCT, line with an echo: beyond the neighbors, dB"] > -50
    assert figures["pseudo-QMF, line with an echo: crosstalk, dB"] > -50
    assert figures["pseudo-QMF, line with an echo: beyond the neighbors, dB"] < -90


def test_the_vocoder_keeps_envelopes_and_pitch_but_not_the_waveform(load, sound):
    vocoder, (x, fs) = load("channel_vocoder"), sound
    y, figures = vocoder.channel_vocoder(x, fs)
    assert figures["values sent per second"] == 1700
    assert figures["envelope correlation"] > 0.9 and abs(figures["waveform correlation"]) < 0.3
    assert abs(db(y, x)) < 3
    before, after = vocoder.pitch(x, fs, 160), vocoder.pitch(y, fs, 160)
    voiced = (before > 0) & (after > 0)
    assert voiced.mean() > 0.2 and np.median(abs(after[voiced] / before[voiced] - 1)) < 0.03


def test_only_the_right_key_descrambles(load, sound):
    scrambled, figures = load("voice_scrambler").voice_scrambler(*sound)
    assert figures["SNR with the right key, dB"] > 50
    assert figures["SNR with the wrong key, dB"] < 0 and figures["SNR on the line, dB"] < 0
    assert abs(db(scrambled, sound[0])) < 1


def test_the_echo_canceller_learns_the_room_and_lets_the_near_talker_through(load, sound):
    (x, fs), example = sound, load("echo_canceller")
    _, figures = example.echo_canceller(x, fs)
    assert figures["echo removed in the last third, dB"] > 20
    graph, delay = example.canceller()
    np.testing.assert_allclose(graph.run(0 * x, x)[delay : len(x)], x[:-delay], atol=1e-12)


def test_the_equalizer_follows_its_sliders(load, sound):
    x, fs = sound
    y, figures = load("graphic_equalizer").graphic_equalizer(x, fs)
    np.testing.assert_allclose(figures["response, dB"], figures["slider, dB"], atol=0.2)
    (f, before), (_, after) = (welch(np.pad(signal, 2048), fs, nperseg=2048) for signal in (x, y))
    for octave, slider in zip(figures["octave, Hz"], figures["slider, dB"], strict=True):
        near = abs(f / octave - 1) < 0.1
        assert 10 * np.log10(after[near].sum() / before[near].sum()) == pytest.approx(slider, abs=0.5)


@pytest.mark.parametrize(
    "name", ["subband_coder", "transmultiplexer", "channel_vocoder", "voice_scrambler", "graphic_equalizer"]
)
def test_each_script_turns_a_stereo_file_into_a_file(name, load, tmp_path, monkeypatch, capsys):
    x, fs = load("_audio").voice(8000, 0.5)
    source, result = tmp_path / "in.wav", tmp_path / "out.wav"
    monkeypatch.setattr("sys.argv", [name, str(source), "-o", str(result)])
    with pytest.raises(SystemExit):
        runpy.run_path(EXAMPLES / f"{name}.py", run_name="__main__")
    assert "in.wav" in capsys.readouterr().err
    soundfile.write(source, np.c_[x, x / 2], fs)
    runpy.run_path(EXAMPLES / f"{name}.py", run_name="__main__")
    y, rate = soundfile.read(result)
    assert (y.shape, rate) == (x.shape, fs) and abs(y).max() > 0.05
    assert ": " in capsys.readouterr().out


def test_the_sound_level_meter_reads_tones_at_their_levels(load):
    t = np.arange(4 * 16000) / 16000
    x = np.sqrt(2) * (0.1 * np.sin(2 * np.pi * 100 * t) + 0.01 * np.sin(2 * np.pi * 1000 * t))
    _, figures = load("sound_level").sound_level(x, 16000)
    read = [figures[f"{name}, dB"] for name in ("100 Hz", "1000 Hz", "all bands", "A-weighted")]
    assert read == pytest.approx([-20, -40, -19.96, -36.5], abs=0.1)  # A weighting is −19.1 dB at 100 Hz
    assert figures["315 Hz, dB"] < -70


def test_the_spectral_gate_takes_out_noise(load):
    x, fs = load("_audio").voice()
    y, figures = load("spectral_gate").spectral_gate(x, fs)
    assert -db(y - x, x) > figures["SNR before, dB"] + 4


def test_the_phase_vocoder_keeps_a_tone_pure_in_single_precision(load):
    y, figures = load("phase_vocoder").phase_vocoder(*load("_audio").voice())
    assert y.dtype == np.float32 and figures["length, out over in"] == 1.5
    assert figures["all but the tone, dB"] < -80
