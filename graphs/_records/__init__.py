"""Whole records through a bank, and back."""
