"""examples/piano.py, on tones of known pitch."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import soundfile

from support.scale import slow

pytestmark = slow

PIANO = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "piano.py"))
FS = 44100


def tone(hertz, seconds, partials=(1.0,)):
    t = np.arange(round(seconds * FS)) / FS
    fade = np.minimum(np.minimum(t, t[::-1]) / 0.01, 1)
    return 0.1 * fade * sum(a * np.sin(2 * np.pi * hertz * k * t) for k, a in enumerate(partials, 1))


def notes(x):
    return list(PIANO["find_notes"](np.array_split(x, 7), FS))


@pytest.mark.parametrize(
    ("hertz", "name"),
    [(27.5, "A0"), (61.74, "B1"), (261.63, "C4"), (446, "A4"), (466.16, "Bb4"), (4186, "C8")],
)
def test_one_tone_is_one_note(hertz, name):
    assert [note.name for note in notes(tone(hertz, 2))] == [name]


def test_a_melody_with_weak_fundamentals_is_named_and_timed():
    melody = {"A3": 220, "E4": 329.63, "F4": 349.23, "F#5": 739.99, "C5": 523.25}
    found = notes(np.concatenate([tone(hertz, 0.5, (0.4, 1, 0.8, 0.5, 0.3)) for hertz in melody.values()]))
    assert [note.name for note in found] == [*melody]
    assert [note.start for note in found] == pytest.approx(0.5 * np.arange(5), abs=0.06)


def test_a_chord_and_silence():
    chord = sum(tone(hertz, 1, (1, 0.5, 0.3)) for hertz in (261.63, 329.63, 392))
    assert sorted(note.name for note in notes(chord)) == ["C4", "E4", "G4"]
    assert notes(np.zeros(FS // 2)) == []


def test_the_command_reads_a_stereo_file(tmp_path, monkeypatch, capsys):
    soundfile.write(tmp_path / "a.wav", np.column_stack([tone(440, 0.5)] * 2), FS)
    monkeypatch.setattr("sys.argv", ["piano.py", str(tmp_path / "a.wav")])
    PIANO["main"]()
    assert capsys.readouterr().out.split()[5:] == ["A4"]
