"""Crossovers, the constant-Q transform and the mel spectrogram."""
