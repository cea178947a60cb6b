"""Compiles C for this machine's processor, and caches it where unlike nodes cannot mix it up."""

from __future__ import annotations

import ctypes
import hashlib
import os
import shlex
import subprocess
import sysconfig
import tempfile
import zlib
from functools import cache
from pathlib import Path

from .._dolfinx import dolfinx

# The source is written in vectors already, and the compiler's own attempts slow it down.
_FLAGS = ["-O3", "-fno-tree-vectorize", "-ffp-contract=fast"]


@cache
def _compiler() -> tuple[list[str], str]:
    """Return the command, and its predefined macros, which name the instructions it will use."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    for flags in ([*_FLAGS, "-march=native"], _FLAGS):
        probe = [*compiler, *flags, "-dM", "-E", "-x", "c", os.devnull]
        result = subprocess.run(probe, capture_output=True, text=True)
        if result.returncode == 0:
            return [*compiler, *flags], "".join(sorted(result.stdout.splitlines()))
    raise OSError(f"the C compiler failed: {result.stderr}")


def form_flags(single: bool) -> list[str]:
    """Return flags that tune an FFCx kernel to this processor, and keep its order of operations."""
    try:
        command, macros = _compiler()
    except OSError:
        return []
    # The flags are part of FFCx's cache key, so the macro keeps unlike processors apart.
    flags = ["-O3", "-ffp-contract=off", f"-DPROCESSOR={zlib.crc32(macros.encode())}"]
    flags += ["-march=native"] * ("-march=native" in command)
    # FFCx prints literals as doubles, which would promote float32 arithmetic.
    return flags + ["-fsingle-precision-constant"] * single


@cache
def load(source: str) -> ctypes.CDLL:
    """Return the library built from this source. Ranks may race: the last rename wins."""
    command, macros = _compiler()
    folder = Path(dolfinx.jit.get_options()["cache_dir"])
    library = (
        folder
        / f"stable_ufl_{hashlib.sha256(f'{command}{macros}{source}'.encode()).hexdigest()}.so"
    )
    if not library.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            built = Path(scratch) / "library.so"
            build = [*command, "-shared", "-fPIC", "-x", "c", "-", "-o", str(built)]
            result = subprocess.run(build, input=source, capture_output=True, text=True)
            if result.returncode:
                raise OSError(f"the C compiler failed: {result.stderr}")
            built.replace(library)
    return ctypes.CDLL(str(library))
