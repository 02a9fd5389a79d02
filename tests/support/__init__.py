"""What several test modules share: references, seeded graphs and measurements."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
"""The top of the checkout."""
