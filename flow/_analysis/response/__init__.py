"""The responses of a linear graph to tones and to impulses."""
