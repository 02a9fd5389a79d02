"""Every row of docs/banks.md, against the bank's own report and against `check_reconstruction`."""

import inspect
import re
from pathlib import Path

import numpy as np
import pytest

import graphs
from flow import check_equivalent, check_reconstruction, frequency_response

PAGE = (Path(__file__).parents[2] / "docs" / "banks.md").read_text(encoding="utf-8")
CELLS = [
    [cell.strip(" `") for cell in line.strip("|").split("|")]
    for line in PAGE.partition("## The table")[2].splitlines()
    if line.startswith("| `")
]
ROWS = {call: claims for call, _, *claims in CELLS}


def test_every_factory_has_a_row():
    functions = {name: item for name in graphs.__all__ if inspect.isfunction(item := getattr(graphs, name))}
    factories = {name for name, item in functions.items() if "Bank" in str(item.__annotations__["return"])}
    assert factories == {call.partition("(")[0] for call in ROWS}


@pytest.mark.parametrize("call", ROWS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_row(call):
    delay, gain, verdict = ROWS[call]
    bank = eval(f"graphs.{call}", {"graphs": graphs, "np": np})
    assert bank.exact == (verdict == "yes")
    assert (bank.synthesis is None) == (verdict == "no synthesis")
    assert bank.delay == (int(delay) if delay else None)
    assert bank.gain == (pytest.approx(float(gain), rel=1e-3) if gain else None)
    if bank.synthesis is None:
        return

    report = check_reconstruction(bank.round_trip)
    assert report.perfect == bank.exact
    assert bool(bank.note) == (not bank.exact or call.startswith("constant_q"))
    if verdict == "no: allpass":
        assert report.fault == "phase"
        assert report.ripple_db < 1e-8
        return

    assert report.delay == bank.delay
    if verdict == "no: band-pass":
        in_band = frequency_response(bank.round_trip, bank.centers[4:-4])
        assert abs(in_band) == pytest.approx(bank.gain, abs=0.01)
    elif verdict == "yes":
        assert report.gain == pytest.approx(float(gain), rel=1e-10)
    else:
        stated = float(verdict.removeprefix("no: ").removesuffix(" dB").replace("−", "-"))
        assert report.error_db == pytest.approx(stated, abs=0.6)
        # A nominal gain may differ from the best fit by as much as the error itself.
        assert report.gain == pytest.approx(bank.gain, rel=min(1e-3, 10 ** (stated / 20)))


@pytest.mark.parametrize("call", ROWS)
def test_every_bank_takes_a_sample_rate_and_remembers_it(call):
    names = {"graphs": graphs, "np": np}
    bank, factory = eval(f"graphs.{call}", names), getattr(graphs, call.partition("(")[0])
    if inspect.signature(factory).parameters["fs"].default != 1:  # its other arguments are in hertz
        assert bank.fs == 16000
        return
    in_hertz = call.replace("[0.05, 0.1, 0.2, 0.4]", "[400, 800, 1600, 3200]")[:-1] + ", fs=8000)"
    rated = eval(f"graphs.{in_hertz.replace('(, ', '(')}", names)
    assert (bank.fs, rated.fs, rated.delay) == (1, 8000, bank.delay)
    if bank.centers is not None:
        np.testing.assert_allclose(rated.centers, 8000 * bank.centers, rtol=1e-12)


def test_a_derived_bank_keeps_the_rate_of_its_analysis():
    assert graphs.derive_synthesis(graphs.haar(fs=8000)).fs == 8000
    assert graphs.derive_synthesis(graphs.haar(fs=8000), fs=16000).centers.tolist() == [2000, 6000]
    with pytest.raises(ValueError, match="fs must be a positive number"):
        graphs.serializer(2, fs=0)


def test_the_pass_band_of_an_iir_qmf_is_in_the_units_of_fs():
    assert check_equivalent(graphs.iir_qmf(7, 1200, fs=8000).analysis, graphs.iir_qmf(7, 0.15).analysis)
    assert check_equivalent(graphs.iir_qmf(7, fs=8000).analysis, graphs.iir_qmf(7, 0.2).analysis)


@pytest.mark.parametrize("module", [graphs, graphs.design])
def test_every_parameter_is_documented(module):
    for name in module.__all__:
        if inspect.isfunction(function := getattr(module, name)):
            section = inspect.getdoc(function).partition("Parameters\n----------\n")[2]
            entries = re.findall(r"(?m)^(\S[^:\n]*).*\n    \S", section)
            missing = set(inspect.signature(function).parameters) - set(re.findall(r"\w+", " ".join(entries)))
            assert not missing, name


def test_a_bank_prints_as_one_line():
    assert repr(graphs.haar()) == "<Bank 'Haar': 2 channels, delay 1, gain 0.5, exact>"
    assert repr(graphs.fifb([0.1])).startswith("<ResonatorBank 'FIFB': 1 channel, no synthesis (it only")


def test_a_resonator_bank_without_synthesis_names_those_that_have_one():
    with pytest.raises(ValueError, match="allpass_fifb and pr_fifb"):
        graphs.fifb([0.1]).through()
