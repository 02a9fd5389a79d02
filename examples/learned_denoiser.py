"""Train a pseudo-QMF bank and a small network together to take noise out of tones, and stream them in ONNX.

It needs PyTorch, onnx, onnxscript and onnxruntime.
"""

import numpy as np
import onnxruntime
import torch
from torch import nn

import blocks
import flow
import graphs

BANDS, TAPS = 8, 96
SAMPLES, CHUNK = 2048, 256
STEPS = 150
TONE_BANDS = torch.tensor([0, 2, 5])  # the bands in which a tone may sound


def examples(batch):
    """A tone near the middle of one of three bands, and the same in white noise at about 0 dB."""
    band = TONE_BANDS[torch.randint(len(TONE_BANDS), (batch, 1))]
    frequency = (band + 0.2 + 0.6 * torch.rand(batch, 1)) / (2 * BANDS)
    clean = torch.sin(2 * torch.pi * (frequency * torch.arange(SAMPLES) + torch.rand(batch, 1)))
    return clean, clean + 0.7 * torch.randn(batch, SAMPLES)


class Denoiser(nn.Module):
    """Analysis, a gain for each band from the recent power in all of them, and synthesis."""

    def __init__(self, bank):
        super().__init__()
        self.analysis = bank.analysis.to_torch(trainable=["window"])
        self.smoother = flow.Graph.of(blocks.IIR([0.05], [1, -0.95])).to_torch()
        self.gains = nn.Sequential(nn.Conv1d(BANDS, 16, 1), nn.ReLU(), nn.Conv1d(16, BANDS, 1), nn.Sigmoid())
        self.synthesis = bank.synthesis.to_torch(trainable=["polyphase filters"])

    def forward(self, x):
        bands = self.analysis(x)
        return self.synthesis(bands * self.gains(self.smoother(bands**2)))


class StreamingDenoiser(nn.Module):
    """The same, chunk by chunk. Each of its three graphs has a state."""

    def __init__(self, model):
        super().__init__()
        self.analysis, self.smoother = model.analysis.streaming(), model.smoother.streaming()
        self.gains, self.synthesis = model.gains, model.synthesis.streaming()

    def initial_states(self):
        return [
            self.analysis.initial_state(1),
            self.smoother.initial_state((1, BANDS)),
            self.synthesis.initial_state(1),
        ]

    def forward(self, x, first, second, third):
        bands, first = self.analysis(x, first)
        power, second = self.smoother(bands**2, second)
        y, third = self.synthesis(bands * self.gains(power), third)
        return y, first, second, third


def error_db(y, wanted, delay):
    """The power of the error over that of the `wanted` signal, which `y` follows `delay` samples late."""
    return 10 * torch.log10((y[:, delay:] - wanted[:, :-delay]).square().mean() / wanted.square().mean())


def train(model, delay):
    """The second term of the loss keeps the bank reconstructing, and its small steps keep it near."""
    filters = [*model.analysis.parameters(), *model.synthesis.parameters()]
    optimizer = torch.optim.Adam(
        [{"params": model.gains.parameters(), "lr": 0.03}, {"params": filters, "lr": 1e-5}]
    )
    for _ in range(STEPS):
        clean, noisy = examples(8)
        round_trip = model.synthesis(model.analysis(noisy))
        loss = error_db(model(noisy), clean, delay) + 0.2 * error_db(round_trip, noisy, delay)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()


def through_onnx(model, x):
    """Export one step of the stream, and run a signal through it in ONNX Runtime."""
    stream = StreamingDenoiser(model).eval()
    states = stream.initial_states()
    exported = torch.onnx.export(stream, (x[:, :CHUNK], *states), verbose=False)
    session = onnxruntime.InferenceSession(exported.model_proto.SerializeToString())
    names, pieces = [port.name for port in session.get_inputs()], []
    for chunk in x.split(CHUNK, dim=1):
        y, *states = session.run(None, dict(zip(names, map(np.asarray, [chunk, *states]), strict=True)))
        pieces.append(y)
    return np.concatenate(pieces, axis=1)


def learned_denoiser():
    torch.manual_seed(0)
    bank = graphs.pqmf(BANDS, taps=TAPS)
    model = Denoiser(bank)
    train(model, bank.delay)
    learned = model.analysis.to_graph() >> model.synthesis.to_graph()
    clean, noisy = examples(32)
    with torch.no_grad():
        y = model(noisy)
    return {
        "SNR of the input, dB": -10
        * np.log10(((noisy - clean).square().mean() / clean.square().mean()).item()),
        "SNR of the output, dB": -error_db(y, clean, bank.delay).item(),
        "error of the designed bank, dB": flow.check_reconstruction(bank).error_db,
        "error of the learned bank, dB": flow.check_reconstruction(learned).error_db,
        "largest difference of the ONNX stream": np.abs(through_onnx(model, noisy[:1]) - y[:1].numpy()).max(),
    }


if __name__ == "__main__":
    for name, figure in learned_denoiser().items():
        print(f"{name}: {figure:.3g}")
