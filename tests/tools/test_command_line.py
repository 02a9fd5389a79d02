import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import graphs
from bandflow._expressions import subject
from blocks import FIR, SOS, Gain
from flow import Graph, check_equivalent

SCRIPT = """
from blocks import Delay, Gain
from flow import Graph
print("noise from the script")

def echo(lag=1):
    return Graph.of(Delay(lag))

loop = Graph("loop")
x, back = loop.input("x"), loop.feedback()
y = x + (back >> Gain(0.5, name="fb"))
back.close(y)
loop.output("y", y)

def broken():
    return 1 / 0
"""


def test_the_demo_makes_its_own_signal(cli):
    shown = cli("demo").out
    assert all(word in shown for word in ("perfect reconstruction", "21 samples", "Error", "Throughput"))
    assert "<svg" in Path("bandflow-demo.svg").read_text("utf-8")


@pytest.mark.parametrize("name", ["trumpet.wav", "speech.wav", "adsb_1090mhz.sigmf-meta"])
def test_the_demo_on_recordings(cli, shared, name):
    data = cli("demo", shared(f"recordings/{name}"), "--levels", 2, "--json").data
    assert (data["perfect"], data["delay"], data["warnings"]) == (True, 9, [])
    assert 0 < data["max_error"] < 1e-14


def test_the_demo_goes_on_without_a_picture(cli, words, monkeypatch):
    def draw(self, path):
        if path.suffix == ".png":
            raise ImportError("no renderer")
        path.write_text("<svg/>")

    monkeypatch.setattr(Graph, "draw", draw)
    done = cli("demo", "in.wav", "-o", "a.png", "--json")
    assert (done.data["diagram"], done.data["perfect"]) == ("a.svg", True) and "no renderer" in done.err
    assert "not drawn" in cli("demo", "in.wav", "-o", "absent/a.svg").out


def test_printing_in_a_windows_code_page(spawn):
    process = spawn("list", "channelizer", env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert b"channelizer" in process.communicate(timeout=100)[0] and process.returncode == 0


def test_taps_and_graphs_in_json_are_told_apart(cli):
    Path("taps.json").write_text("[0.25, 0.5]")
    assert check_equivalent(subject("FIR(taps.json)"), FIR([0.25, 0.5]))
    graphs.haar().analysis.save("haar.json")
    assert subject("derive_synthesis(haar.json)").exact


def test_list_has_every_factory(cli):
    listed = {bank["name"] for bank in cli("list", "--json").data["banks"]}
    assert listed == {name for name in graphs.__all__ if name.islower()} - {"design"}
    assert "levels" in cli("list", "wavelet_tree").out


@pytest.mark.parametrize("command", ["demo", "list", "draw", "check", "report", "run", "split", "merge"])
def test_help_has_examples(cli, command):
    assert f"bandflow {command}" in cli(command, "--help").out.split("Examples")[1]


def test_ways_to_name_a_graph(cli):
    taps = signal.firwin(12, 0.25)
    np.savetxt("my taps.csv", taps)
    np.savetxt("table.csv", np.c_[taps * 2, taps], delimiter=";", header="double;h", comments="")
    expected = graphs.resampler(taps, 3, 2)
    expected.save("saved.json")
    for text, *extra in [
        ("resampler(my taps.csv, 3, 2)",),
        ("resampler:up=3,down=2,taps=table.csv:h",),
        ("resampler(firwin(12, 1/4), down=2)", "up=3"),
        ("resampler", f"taps={taps.tolist()}", "up=3", "down=2"),
        ("saved.json",),
    ]:
        assert check_equivalent(subject(text, extra), expected), text
    np.savetxt("sos.txt", sos := signal.butter(4, 0.2, output="sos"))
    assert check_equivalent(subject("SOS(sos.txt:*)"), SOS(sos))
    assert check_equivalent(subject("FIR(kaiser(8, 5.0))"), FIR(signal.get_window(("kaiser", 5), 8)))
    assert check_equivalent(subject("Gain(1-2j)"), Gain(1 - 2j))
    assert subject("wavelet_tree(two_channel([1, 1], [1, -1]), 3)").delay == 7
    assert subject("biorthogonal(9/7)").delay == 7


def test_graphs_from_a_script(cli):
    Path("mine.py").write_text(SCRIPT)
    assert cli("check", "mine.py:echo(5)", "--json").data["reconstruction"]["delay"] == 5
    assert cli("check", "mine.py:echo", "-p", "lag=3", "--json").data["reconstruction"]["delay"] == 3
    data = cli("check", "mine.py:loop", "--json", code=1).data
    assert not data["valid"] and "fb" in data["blocks"]
    assert "mine.py, line 16: ZeroDivisionError" in cli("check", "mine.py:broken", code=2).err
    assert "it has loop" in cli("check", "mine.py:other", code=2).err


def test_check_tells_a_near_miss(cli):
    assert "Perfect reconstruction" in cli("check", "haar").out
    near = "two_channel([1, 1, 1e-7], [1, -1])"
    assert not cli("check", near, "--json", code=1).data["reconstruction"]["perfect"]
    cli("check", near, "--tol", "1e-5")
    cli("check", near, "--wiring")
    assert cli("check", "resampler(up=3, down=2)", "--json").data["outputs"][0]["rate"] == "3/2"
    cli("check", "FIR([0, 1])", "--against", "Delay(1)")
    cli("check", "FIR([0, 1, 1e-7])", "--against", "Delay(1)", code=1)


def test_draw_and_save(cli):
    cli("draw", "haar", "-o", "haar.png")
    assert Path("haar.png").read_bytes().startswith(b"\x89PNG")
    assert "digraph" in cli("draw", "haar", "-o", "-").out
    cli("draw", "haar", "--part", "analysis", "-o", "haar.json")
    assert_allclose(Graph.load("haar.json").run([1.0, 3, 5]), graphs.haar().analysis.run([1.0, 3, 5]))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["check", "haaar"], "did you mean haar"),
        (["check", "stft"], "called as stft(window, hop"),
        (["check", "haar(1"], "not a file, nor a bank"),
        (["check", "FIR([1, 2)"], "brackets"),
        (["check", "FIR(absent.csv)"], "absent.csv: No such file"),
        (["check", "FIR(" + "[" * 50 + "]" * 50 + ")"], "nested"),
        (["check", "Gain(__import__('os').mkdir('made'))"], "no bank or file called"),
        (["check", "Delay(1000000000000)"], "limit"),
        (["check", "resampler(up=[2])"], "up"),
        (["check", "absent.json"], "No such file"),
        (["check", "in.wav"], "cannot read in.wav"),
        (["draw", "haar", "-o", "a.bmp"], "svg"),
        (["draw", "haar", "-o", "absent/a.svg"], "No such file"),
        (["run", "haar", "absent.wav", "-o", "a.wav"], "absent.wav: No such file"),
        (["run", "haar", ".", "-o", "a.wav"], "directory"),
        (["run", "haar", "in.wav", "-o", "a.xyz"], "--output-format"),
        (["run", "haar", "in.wav", "-o", "a.wav", "--rate", "fast"], "--rate"),
        (["run", "haar", "in.wav", "-o", "a.wav", "--encoding", "PCM_13"], "PCM_16"),
        (["run", "haar", "in.wav", "in.wav", "-o", "a.wav"], "1 input(s)"),
        (["run", "Mixer(0.1)", "in.wav", "-o", "a.wav"], "complex"),
        (["run", "Mixer(0.1)", "in.wav", "-o", "a.f32"], "complex"),
        (["run", "IIR([1], [1, 0.5])", "in.wav", "-o", "a.wav", "--flush"], "--tail"),
        (["run", "FFT(8)", "in.wav", "-o", "a.npy"], "8 lanes"),
        (["merge", ".", "-o", "a.wav"], "manifest.json"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(cli, words, arguments, cause):
    done = cli(*arguments, "--json", code=2)
    assert cause in done.data["error"]
    assert done.err == f"bandflow: error: {done.data['error']}\n"
    assert os.listdir() == ["in.wav"]


def test_parts_of_a_taps_file_and_cures_as_they_are_typed(cli):
    np.save("x.npy", [1.0, 0, 0])
    np.savez("two.npz", low=[[1.0, 2], [3, 4], [5, 6]], high=[1.0, -1])
    Path("comma.txt").write_text("1,5")
    Path("note.json").write_text('{"made for": "bandflow", "h": [2, 1]}')
    for part, taps in {
        "two.npz:high": [1, -1, 0],
        "two.npz:low:1": [2, 4, 6],
        "comma.txt:decimal-comma": [1.5, 0, 0],
        "comma.txt:decimal-point": [1, 5, 0],
        "note.json": [2, 1, 0],
    }.items():
        cli("run", f"FIR({part})", "x.npy", "-o", "y.npy")
        assert np.load("y.npy").tolist() == taps
    for name, cure in ("two.npz", "two.npz:VARIABLE"), ("comma.txt", "comma.txt:decimal-comma"):
        assert cure in cli("run", f"FIR({name})", "x.npy", "-o", "y.npy", code=2).err


def test_export_writes_a_bank_as_c_and_refuses_what_is_not_quantized(cli, tmp_path):
    assert cli("export", "pqmf(4)", "-o", "bank.c", "--json").data["paths"] == ["bank.c", "bank.h"]
    assert "rate 1/4, 4 real lanes" in (tmp_path / "bank.h").read_text()
    refused = cli("export", "haar()", "-o", "fixed.c", "--dtype", "int32", code=2)
    assert "rewrite.quantize" in refused.err and not (tmp_path / "fixed.c").exists()


def test_export_goes_to_integers_for_a_ratio_or_a_word_length(cli, tmp_path):
    np.save("typical.npy", np.random.default_rng(0).uniform(-0.1, 0.1, 2000))
    done = cli("export", "FIR([0.3, 0.4])", "-o", "f.c", "--snr", 50, "--signal", "typical.npy", "--json")
    assert 50 < float(done.data["steps"][-1].split(" gave ")[1].split()[0]) < 56
    assert done.data["words"]["y"]["full_scale"] == 0.25 and "int32_t" in (tmp_path / "f.h").read_text()
    out = cli("export", "FIR([0.3, 0.4])", "-o", "f.c", "--bits", 12, "--iq", "--dtype", "int16").out
    assert "full scale" in out and "int16_t" in (tmp_path / "f.h").read_text()
    assert (
        "integer code"
        in cli("export", "Gain(0.3)", "-o", "g.c", "--bits", 8, "--dtype", "float32", code=2).err
    )
    assert "add --snr" in cli("export", "Gain(0.3)", "-o", "g.c", "--signal", "typical.npy", code=2).err


def test_export_replaces_a_file_of_the_users_only_with_force(cli, tmp_path):
    (tmp_path / "filter.h").write_text("int my_filter(void);\n")
    assert "--force" in cli("export", "Gain(2)", "-o", "filter.c", code=2).err
    assert "my_filter" in (tmp_path / "filter.h").read_text() and not (tmp_path / "filter.c").exists()
    cli("export", "Gain(2)", "-o", "filter.c", "--force")
    assert "filter_process" in (tmp_path / "filter.h").read_text()


def test_draw_passes_its_options_on(cli):
    cli("draw", "pqmf(2)", "-o", "light.svg")
    cli("draw", "pqmf(2)", "-o", "dark.svg", "--theme", "dark", "--width", "40cm", "--math")
    assert Path("dark.svg").read_bytes() != Path("light.svg").read_bytes()
    assert "theme must be" in cli("draw", "pqmf(2)", "-o", "a.svg", "--theme", "sepia", code=2).err


def test_check_identifies_a_function_of_a_signal(cli, tmp_path):
    (tmp_path / "theirs.py").write_text(
        "import numpy as np\n"
        "def early(x, by=1): return np.roll(x, -by)\n"
        "def bent(x): return np.tanh(x)\n"
        "def make(channels): return int(channels)\n"
        "class Codec:\n    def analysis(self, x): return x[::2]\n"
        "codec = Codec()\n"
    )
    assert "rate 1/2" in cli("check", "theirs.py:codec.analysis", "--json").data["steps"][0]
    assert "has no codec.synthesis" in cli("check", "theirs.py:codec.synthesis", code=2).err
    assert cli("check", "theirs.py:early(by=3)", "--json").data["steps"][1].startswith("delayed by 3 input")
    assert "not linear" in cli("check", "theirs.py:bent", code=2).err
    assert "missing a required argument: 'channels'" in cli("check", "theirs.py:make", code=2).err
