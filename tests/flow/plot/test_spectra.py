"""The copies that `plot.spectra` draws, against the formulas for ↑L and ↓M."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from blocks import FIR, Decimator, Interpolator, Magnitude, Mixer, Real
from flow import GraphError, plot


def triangle(f, edge=0.4):
    return np.maximum(1 - abs(f) / edge, 0)


def last(graph, x=None, **options):
    """The points of each kind of copy on the output, within its own band."""
    (ax,) = plot.spectra(graph, x, "y", Figure().subplots(), **options)
    half, found = ax.get_xlim()[1] / 2, {}
    for line in ax.lines:
        f, height = line.get_data()
        inside = (abs(f) < half) & np.isfinite(height)
        if inside.any() and line.get_label() != "repeat":
            found[line.get_label()] = f[inside], height[inside]
    return found


def test_a_decimator_stretches_the_signal_and_overlaps_it_with_aliases():
    found = last(Decimator(2))
    (f, signal), (g, alias) = found.pop("signal"), found.pop("alias")
    assert not found
    assert signal == pytest.approx(triangle(f / 2) / 2)
    assert alias == pytest.approx(triangle((1 - abs(g)) / 2) / 2)
    assert set(last(Decimator(2), 0.2)) == {"signal"}


def test_an_interpolator_uncovers_images_which_a_filter_weighs():
    found = last(Interpolator(3) >> FIR([1, 1]), fs=8000)
    assert set(found) == {"signal", "image"}
    for kind, (f, height) in found.items():
        assert (abs(f) < 4000).all() if kind == "signal" else (abs(f) > 4000).all()
        assert height == pytest.approx(triangle((f / 8000 + 0.5) % 1 - 0.5) * 2 * np.cos(np.pi * f / 24000))


def test_a_copy_is_an_image_only_where_it_lies_clear_of_the_signal():
    assert set(last(Decimator(2) >> Interpolator(2), 0.2)) == {"signal", "image"}
    found = last(Decimator(2) >> Interpolator(2), 0.3)
    assert abs(found["alias"][0]).max() == pytest.approx(0.3, abs=0.01)
    assert abs(found["image"][0]).min() == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("shift", [-0.25, 0.123456789])
def test_a_mixer_moves_the_signal_and_makes_no_alias(shift):
    ((kind, (f, height)),) = last(Mixer(shift)).items()
    assert kind == "signal"
    assert height == pytest.approx(triangle((f - shift + 0.5) % 1 - 0.5))


def test_a_real_carrier_makes_two_halves():
    ((kind, (f, height)),) = last(Mixer(0.25) >> Real(), 0.1).items()
    assert kind == "signal"
    assert height == pytest.approx(triangle(abs(f) - 0.25, 0.1) / 2)


def test_a_nonlinear_graph_needs_samples_and_is_drawn_whole():
    with pytest.raises(GraphError, match=r"'rectifier'.*pass samples"):
        last(Magnitude(name="rectifier"))
    f, height = last(Magnitude(), [1, -1])["whole"]
    assert height == pytest.approx(np.cos(np.pi * f))


def test_every_wire_of_a_chain_gets_a_panel():
    panels = plot.spectra(FIR([1, 1]) >> Decimator(2), ax=Figure().subplots())
    titles = [ax.get_title("left") for ax in panels]
    assert titles == ["x, at fₛ", "after H(z), at fₛ", "y, after ↓2, at fₛ/2"]
