"""The usual first mistakes get their cure, and what only resembles one is left alone."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from scipy import signal

import blocks
import flow
import graphs
from blocks import FIR
from support.scale import slow


def outcome(text):
    graph = flow.Graph()

    def ran(y):
        graph.output("y", y)
        graph.validate()

    names = {
        "__name__": "script",
        "np": np,
        "signal": signal,
        "flow": flow,
        "graphs": graphs,
        "h": np.array([1.0, 2, 1]),
    }
    return eval(text, vars(blocks) | names | {"x": graph.input("x"), "ran": ran})


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("FIR(h).run", r"Graph.of\(block\).run"),
        ("(FIR(h) >> Decimator(2)).process", r"compile\(\).process"),
        ("flow.Graph.of(FIR(h)).process", r"graph.compile\(\)"),
        ("graphs.mdct('sine', 2).run", "bank.round_trip.run"),
        ("x >> 0.5", r"Gain\(0.5\), or 0.5 \* x"),
        ("FIR(h) >> 0.5", r"Gain\(0.5\)"),
        ("x >> 'y'", r"graph.output\('y', signal\)"),
        ("graphs.mdct('sine', 2) >> FIR(h)", "a bank has two halves"),
        ("x >> h", r"FIR\(taps\)"),
        ("x >> [1, 2]", r"FIR\(taps\)"),
        ("x >> np.tanh", "call it on the signal"),
        ("x >> [FIR(h), FIR(h)]", "for block in"),
        ("x >> graphs.mdct('sine', 2)", "two halves"),
        ("FIR(h) >> x", "left to right"),
        ("FIR(h) >> Decimator", "is a class"),
        ("FIR(h) + FIR(h)", r"\(x >> a\) \+ \(x >> b\)"),
        ("x >> FIR(h) + x", "add brackets"),
        ("2 * FIR(h)", r"Gain\(g\)"),
        ("ran(x >> FFT(8))", r"Framer\(8\)"),
        ("ran(x >> Framer(8) >> FFT(16))", r"sizes equal, or .*Pad\(16\).*from 'Framer1'"),
        ("ran(x >> Framer(8) >> RealFFT(8) >> IFFT(8))", r"RealIFFT\(8\)"),
        ("ran(x >> Framer(8) >> FFT(8) >> RealIFFT(8))", "whole spectrum"),
        ("flow.frequency_response(h, 512)", r"FIR\(taps\)"),
        ("SOS(signal.butter(4, 0.2))", "output='sos'"),
    ],
)
def test_a_mistake_gets_its_cure(text, cure):
    with pytest.raises((TypeError, AttributeError, ValueError), match=cure):
        outcome(text)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("Mixer(1000)", "for hertz pass fs="),
        ("Oscillator(np.pi / 4)", "radians"),
        ("Resonator([440, 880], 0.1)", "for hertz"),
        ("flow.frequency_response(FIR(h), 512)", r"np.linspace\(0, 0.5, 512\)"),
        ("flow.group_delay(FIR(h), np.linspace(0, np.pi, 5))", "radians"),
        ("FIR(signal.butter(4, 0.2))", r"IIR\(b, a\)"),
        ("FIR(signal.cheby1(3, 1, 0.2, 'high'))", r"IIR\(b, a\)"),
        ("SOS(signal.butter(5, 0.2))", r"IIR\(b, a\)"),
        ("FIR(signal.butter(4, 0.2, output='sos'))", r"SOS\(sos\)"),
    ],
)
def test_a_likely_slip_warns(text, cure):
    with pytest.warns(UserWarning, match=cure) as caught:
        outcome(text)
    assert len(caught) == 1


def test_what_is_meant_does_not_warn():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        blocks.Mixer([0.75, -1]), blocks.Mixer(np.pi, fs=2 * np.pi), blocks.Mixer(70e6, fs=48e6)
        FIR(([1, 1], [1, -1])), FIR(([-1, 2, 6, 2, -1], [1, -2, 1, 0, 0])), FIR([[0, 1, 2, 1, 0, 0]] * 2)
        flow.frequency_response(blocks.Interpolator(4) >> FIR([1, 1]), [1.5])
        flow.frequency_response(FIR([1, 1]), 512, fs=8000)
    assert not hasattr(FIR([1]), "run")


@slow
@pytest.mark.parametrize(("own", "imported"), [("blocks", "flow"), ("blocks", "graphs"), ("graphs", "flow")])
def test_a_users_file_that_hides_a_package_is_named(own, imported, tmp_path):
    (tmp_path / f"{own}.py").touch()
    (tmp_path / "script.py").write_text(f"import {imported}")
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert f"{own}.py hides bandflow's package '{own}'" in done.stderr
