"""`flow.identify` on torch modules."""

import numpy as np
import pytest
import torch

import flow


class ThereAndBack(torch.nn.Module):
    def __init__(self, spoil=1.0):
        super().__init__()
        self.spoil = spoil

    def forward(self, x):
        window = torch.hann_window(64)
        spectra = torch.stft(x[:, 0], 64, 16, window=window, return_complex=True)
        spectra[:, 5] *= self.spoil
        return torch.istft(spectra, 64, 16, window=window, length=x.shape[-1])[:, None]


def test_stft_with_istft_reconstructs_and_a_near_miss_does_not():
    assert flow.check_reconstruction(flow.identify(ThereAndBack()))
    assert not flow.check_reconstruction(flow.identify(ThereAndBack(1.0001)))


def test_a_convolution_gives_its_own_taps_and_is_left_as_it_was():
    layer = torch.nn.Conv1d(1, 3, 8, stride=4, padding=7, bias=False)
    x = np.random.default_rng(0).standard_normal(64)
    wanted = [np.convolve(x, taps[0, ::-1])[:64:4] for taps in layer.weight.detach().numpy()]
    np.testing.assert_allclose(flow.identify(layer).run(x).T, wanted, 0, 1e-14)
    assert layer.training and layer.weight.dtype == torch.float32
    with pytest.raises(flow.GraphError, match="bias"):
        flow.identify(torch.nn.Conv1d(1, 1, 3))


def test_a_module_with_no_forward_is_identified_by_its_methods():
    class Lazy(torch.nn.Module):
        def analysis(self, x):
            return x.unfold(2, 2, 2)[:, 0].transpose(1, 2)

    with pytest.raises(TypeError, match="Lazy has no forward; pass one of its methods"):
        flow.identify(Lazy())
    assert "rate 1/2 on 2 lanes" in flow.identify(Lazy().analysis).steps[0]
