import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pytest
import soundfile

from bandflow._cli import app


class Done(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def data(self):
        return json.loads(self.out)


@pytest.fixture
def cli(tmp_path, monkeypatch, capfd):
    """Run a command in this process, in an empty folder, and insist on its exit code."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as exit:
            app(list(map(str, arguments)), prog_name="bandflow")
        done = Done(exit.value.code, *capfd.readouterr())
        assert done.code == code, done
        return done

    return run


@pytest.fixture
def spawn(tmp_path, monkeypatch):
    """Start `python -m bandflow` with pipes on all three streams."""
    monkeypatch.chdir(tmp_path)
    started = []

    def start(*arguments, **options):
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        started.append(subprocess.Popen([sys.executable, "-m", "bandflow", *arguments], **pipes | options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()


@pytest.fixture
def words(tmp_path):
    """The samples of in.wav: full-scale 16-bit stereo noise at 44.1 kHz."""
    samples = np.random.default_rng(0).integers(-32768, 32768, (5003, 2)).astype(np.int16)
    samples[0], samples[-1] = (-32768, 32767), (32767, -32768)
    soundfile.write(tmp_path / "in.wav", samples, 44100)
    return samples
