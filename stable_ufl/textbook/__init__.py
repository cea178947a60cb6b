"""Automatic stabilisation of energies that are written in F or in the principal stretches."""

from .convert import from_stretches, from_textbook

__all__ = ["from_stretches", "from_textbook"]
