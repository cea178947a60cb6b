"""How many digits an expression loses, measured in compiled kernels."""

from .report import Audit, audit

__all__ = ["Audit", "audit"]
