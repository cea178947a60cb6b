"""Compilers with fast math, caches that a crash has damaged, and an ASCII locale."""

import json
import os
import platform
import re
from pathlib import Path

import pytest
from running import run

# In IEEE arithmetic the sum loses the 1, and a subnormal number is not zero.
SCRIPT = """
from mpi4py import MPI
import numpy as np
import ufl
from dolfinx import fem, mesh
from stable_ufl.fem import native
from stable_ufl.fem.parallel import SCALAR, compile_form, integrate

def kernel():
    source = "void lost(REAL *x) { x[0] = (x[0] + x[1]) - x[0]; }"
    x = np.array([1e30, 1], SCALAR)
    native.call(native.load(MPI.COMM_WORLD, source, lambda: source, native.LOOPS).lost, x)
    return x[0]

def form():
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 1)
    large, one = (fem.Constant(line, SCALAR(x)) for x in (1e30, 1))
    return integrate(line.comm, compile_form(((large + one) - large) * ufl.dx(line)))

for compiled in kernel, form:
    try:
        print(compiled() == 0, end=" ")
    except OSError as error:
        print("refused" if "IEEE" in str(error) and "CC" in str(error) else error, end=" ")
print(np.array([1e-300]) * 1e-20 * 1e300 > 0)
"""
IEEE = "True True [ True]\n"


@pytest.fixture
def outcome(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return lambda: run("-c", SCRIPT, folder=tmp_path, ranks=1)


def test_fast_math_is_undone_wherever_it_is_asked_for(outcome, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "cc -Ofast")
    monkeypatch.setenv("CFLAGS", "-ffast-math")
    options = {"cffi_extra_compile_args": ["-O2", "-funsafe-math-optimizations"]}
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps(options))
    assert outcome() == outcome() == IEEE  # The second run loads what the first has built.


def test_fast_math_that_cannot_be_undone_is_refused_and_not_kept(outcome, tmp_path, monkeypatch):
    wrapper = tmp_path / "compiler"
    wrapper.write_text('#!/bin/sh\nexec cc "$@" -ffast-math\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("CC", str(wrapper))
    assert outcome() == "refused refused [ True]\n"
    monkeypatch.delenv("CC")
    assert outcome() == IEEE


def test_a_cache_in_the_working_folder_mends_itself(outcome, tmp_path, monkeypatch):
    monkeypatch.setenv("LC_ALL", "C")
    monkeypatch.setenv("PYTHONUTF8", "0")
    (tmp_path / "dolfinx_jit_options.json").write_text('{"cache_dir": "."}')
    assert outcome() == IEEE
    libraries = list(tmp_path.glob("*.so"))
    assert len(libraries) == 2
    for file in libraries:
        os.truncate(file, file.stat().st_size // 2)
    for mark in tmp_path.glob("*.cached"):
        os.utime(mark, (0, 0))
    assert outcome() == IEEE
    for file in tmp_path.glob("libffcx*.c"):
        file.unlink()
    assert outcome() == IEEE


LAW = """
from mpi4py import MPI
from dolfinx import fem, mesh
import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 1, 1), ("Lagrange", 1, (2,)))
material = su.IsochoricOgden([0.63], [1.3]) + su.Volumetric(5)
HyperelasticProblem(fem.Function(V), material).solve(progress=False)
"""


@pytest.mark.sample
def test_a_law_calls_the_vector_math_of_this_machine_whatever_the_compiler(tmp_path, monkeypatch):
    """Conda's compiler has the headers of an older glibc than the one that runs the code."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    run("-c", LAW, folder=tmp_path, ranks=1)
    kernels = b"".join(path.read_bytes() for path in tmp_path.glob("fenics/stable_ufl_*.so"))
    library, version = platform.libc_ver()
    has_vectors = library == "glibc" and "avx2" in Path("/proc/cpuinfo").read_text()
    for name, since in (b"exp", 22), (b"acos", 35):
        expected = has_vectors and int(version.split(".")[1]) >= since
        assert bool(re.search(rb"_ZGV[de]N\d+v_" + name, kernels)) == expected
