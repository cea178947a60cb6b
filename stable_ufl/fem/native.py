"""Compiles C for this machine's processor, and caches it where unlike nodes cannot mix it up."""

from __future__ import annotations

import ctypes
import hashlib
import os
import shlex
import sysconfig
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from .. import _toolchain
from .._dolfinx import MPI, dolfinx
from .parallel import SCALAR

# The source is written in vectors already, and the compiler's own attempts slow it down.
LOOPS = ("-O2", "-fno-strict-aliasing", "-fno-tree-vectorize", "-ffp-contract=fast")
# A formula is straight code that gains little from more, and its order of operations is chosen.
FORMULAS = ("-O1",)

_HEADER = """#include <stdint.h>
#include <tgmath.h>
#undef I
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define UNROLL _Pragma("GCC unroll 16")
typedef REAL lanes __attribute__((vector_size(LANES * sizeof(REAL)), aligned(4)));
typedef WHOLE mask __attribute__((vector_size(LANES * sizeof(REAL))));
"""
_loaded: dict[str, ctypes.CDLL] = {}


@cache
def _compiler() -> tuple[list[str], str]:
    """Return the command, and its predefined macros, which name the instructions it will use."""
    for name in filter(None, (os.environ.get("CC"), sysconfig.get_config_var("CC"), "cc")):
        for flags in (["-march=native"], []):
            command = [*shlex.split(name), *flags, *_toolchain.IEEE]
            if macros := _toolchain.macros(command):
                return command, macros
    return ["cc"], ""  # Its failure is reported when something is built.


@cache
def _vector_math() -> dict[str, int]:
    """Load glibc's vector functions for all kernels, and return macros that say which there are.

    The compiler cannot tell, as conda's brings the headers and libraries of an older glibc.
    Version 2.22 added exp, log, cos and pow, and version 2.35 added acos.
    """
    try:
        library = ctypes.CDLL("libmvec.so.1", ctypes.RTLD_GLOBAL)
    except OSError:
        library = None
    return {
        f"HAS_VECTOR_{f.upper()}": int(hasattr(library, f"_ZGVdN4v_{f}")) for f in ("exp", "acos")
    }


def lanes(dtype: Any = SCALAR) -> int:
    """Return how many numbers fit in one of this processor's vector registers."""
    macros = _compiler()[1]
    size = 64 if "__AVX512F__" in macros else 32 if "__AVX2__" in macros else 16
    return size // np.dtype(dtype).itemsize


def _build(library: Path, source: Callable[[], str], flags: tuple[str, ...]) -> str:
    """Build a library unless it is whole, and return what went wrong. The last rename wins."""
    if _toolchain.is_whole(library):
        return ""
    try:
        _toolchain.require_ieee(_compiler()[1])
        library.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=library.parent) as scratch:
            built = Path(scratch) / "library.so"
            # Not through a pipe: PETSc aborts on SIGPIPE if the compiler leaves without reading.
            text = built.with_suffix(".c")
            text.write_text(_HEADER + source(), encoding="utf-8")
            command = [*_compiler()[0], *flags, "-shared", "-fPIC", str(text), "-lm"]
            result = _toolchain.run([*command, "-o", str(built)])
            if result.returncode:
                return result.stderr[:2000] or "it gave no reason"
            _toolchain.record_checksum(built)
            built.replace(library)
            built.with_suffix(".sha256").replace(library.with_suffix(".sha256"))
    except Exception as error:  # Writing the source may fail too, and on this rank alone.
        return f"{type(error).__name__}: {error}"
    return ""


def load(
    comm: Any, name: str, source: Callable[[], str], flags: tuple[str, ...], **macros: int
) -> ctypes.CDLL:
    """Return the library that `name` stands for. Its source is asked for only if it is new."""
    real, whole = ("float", "int32_t") if SCALAR is np.float32 else ("double", "int64_t")
    defined = {
        "REAL": real,
        "WHOLE": whole,
        "LANES": lanes(),
        **_vector_math(),
        **{k: int(v) for k, v in macros.items()},
    }
    flags = (*flags, *(f"-D{key}={value}" for key, value in defined.items()))
    digest = hashlib.sha256(f"{_compiler()}{flags}{_HEADER}{name}".encode()).hexdigest()
    if comm.allreduce(digest in _loaded, op=MPI.LAND):
        return _loaded[digest]
    # The loader would look for a bare file name among the system's libraries.
    library = Path(dolfinx.jit.get_options()["cache_dir"]).absolute() / f"stable_ufl_{digest}.so"
    # The other ranks have work to do only if their processor or their cache is another.
    failure = comm.bcast(_build(library, source, flags) if comm.rank == 0 else "")
    if failure := failure or max(comm.allgather(_build(library, source, flags))):
        raise OSError(
            f"The C compiler failed on one of the solver's kernels. Point CC at GCC or Clang, "
            f"and XDG_CACHE_HOME at a folder that can be written to. {failure}"
        )
    try:
        with _toolchain.same_arithmetic():
            opened = ctypes.CDLL(str(library))
    except OSError as error:
        failure = str(error)
    if failure := max(comm.allgather(failure)):
        raise OSError(
            "One of the solver's kernels cannot be loaded. Point XDG_CACHE_HOME at a folder whose "
            f"programs may be run, and CC at a compiler for this machine. {failure}"
        )
    return _loaded.setdefault(digest, opened)


def load_file(comm: Any, *paths: Path, **macros: int) -> ctypes.CDLL:
    """Return the library built from some of the package's C files, one after another."""
    source = "".join(path.read_text(encoding="utf-8") for path in paths)
    return load(comm, source, lambda: source, LOOPS, **macros)


def _converted(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    return ctypes.c_int64(value) if isinstance(value, int) else value


def call(function: Any, *arguments: Any) -> int:
    """Call a kernel with integers, contiguous arrays, null pointers and ctypes objects."""
    return function(*map(_converted, arguments))


def bound(function: Any, *arguments: Any) -> Callable[..., int]:
    """Return a kernel with its first arguments converted once. The caller keeps their arrays."""
    return partial(function, *map(_converted, arguments))


def aligned(shape: tuple[int, ...], dtype: Any = SCALAR) -> np.ndarray:
    """Return zeros that start on a cache line, so that no vector straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
