"""Every row of docs/banks.md, against the bank's own report and against `check_reconstruction`."""

import inspect
from pathlib import Path

import numpy as np
import pytest

import graphs
from flow import check_reconstruction, frequency_response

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
    assert bool(bank.note) != bank.exact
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


def test_a_bank_prints_as_one_line():
    assert repr(graphs.haar()) == "<Bank 'Haar': 2 channels, delay 1, gain 0.5, exact>"
    assert repr(graphs.fifb([0.1])).startswith("<ResonatorBank 'FIFB': 1 channel, no synthesis (it only")


def test_a_resonator_bank_without_synthesis_names_those_that_have_one():
    with pytest.raises(ValueError, match="allpass_fifb and pr_fifb"):
        graphs.fifb([0.1]).through()
