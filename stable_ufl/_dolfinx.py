"""Imports DOLFINx or says how to get it, and hides the differences between 0.9 and 0.11."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import ufl

from . import _form_cache, _toolchain

try:
    from mpi4py import MPI  # Some builds need MPI loaded first.

    # isort: split
    import dolfinx
    import dolfinx.fem.petsc
    import dolfinx.plot
    import ffcx.naming
    from dolfinx.fem import Constant, DirichletBC, Function
    from dolfinx.mesh import Mesh, MeshTags
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        f"This part of stable_ufl needs DOLFINx 0.9 to 0.11 with PETSc ({error}). Install it with "
        "'conda install -c conda-forge fenics-dolfinx \"petsc=*=real*\"'. With no conda, run "
        "'scripts/with-env plot python your_script.py' in the stable-ufl folder, which installs it."
    ) from error

if np.issubdtype(PETSc.ScalarType, np.complexfloating):
    raise ImportError(
        "This DOLFINx is built on a complex-valued PETSc, but hyperelasticity is real. "
        + (
            "Switch to a real build with 'conda install -c conda-forge \"petsc=*=real*\"', or make "
            "an environment from stable-ufl's environment.yml."
            if Path(sys.base_prefix, "conda-meta").is_dir()
            else "Switch to a real build: point PETSC_DIR or PETSC_ARCH at one, or in the FEniCS "
            "project's image run 'source dolfinx-real-mode'."
        )
    )

__all__ = [
    "MPI",
    "Constant",
    "DirichletBC",
    "Function",
    "Mesh",
    "MeshTags",
    "PETSc",
    "dolfinx",
    "expression",
    "form",
    "geometry_nodes",
    "input_cell_numbers",
    "interpolation_points",
]


def _cached(code: Any, comm: Any, dtype: Any, flags: Sequence[str]) -> dict[str, Any]:
    """Compile a form, or an expression with its points. Return the options that find it again."""
    own = {key: value for file in dolfinx.jit._load_options() for key, value in file.items()}
    options = dolfinx.jit.get_options({"cffi_extra_compile_args": ["-O2", "-g0", *flags], **own})
    arguments = _toolchain.with_ieee(options["cffi_extra_compile_args"])
    options |= {"cffi_extra_compile_args": arguments, "cache_dir": options["cache_dir"].absolute()}

    def build(folder: Path) -> Path:
        # With no time to wait, FFCx names a module that it finds, and does not load it.
        brief = {**options, "cache_dir": folder, "timeout": 0}
        with _toolchain.same_arithmetic():
            _, module, _ = dolfinx.jit.ffcx_jit(
                MPI.COMM_SELF, code, form_compiler_options={"scalar_type": dtype}, jit_options=brief
            )
        _toolchain.require_ieee(_toolchain.macros([*_toolchain.form_compiler(), *arguments]))
        return Path(module.__file__)

    compiler = sorted(ffcx.get_options({"scalar_type": dtype}).items())
    tag = f"{sys.version}{compiler}{arguments}{options['cffi_debug']}"
    key = ffcx.naming.compute_signature([code], tag)
    entry = _form_cache.Entry(options["cache_dir"], key, build)
    _form_cache.fill(comm, entry, own.get("timeout"))
    return {**options, "cache_dir": entry.folder}


def form(value: Any, dtype: Any, flags: Sequence[str] = ()) -> Any:
    """Compile a form, or nested lists of them. The user's own JIT options win over `flags`."""
    if isinstance(value, list | tuple):
        return [form(part, dtype, flags) for part in value]
    if not isinstance(value, ufl.Form) or value.empty():
        return dolfinx.fem.form(value, dtype=dtype)
    comm = value.integrals()[0].ufl_domain().ufl_cargo().comm
    options = _cached(value, comm, dtype, flags)
    with _toolchain.same_arithmetic():
        return dolfinx.fem.form(value, dtype=dtype, jit_options=options)


def interpolation_points(space: Any) -> np.ndarray:
    """Return an element's interpolation points: a method in 0.9, a property since."""
    points = space.element.interpolation_points
    return points() if callable(points) else points


def geometry_nodes(mesh: Any) -> np.ndarray:
    """Return each cell's rows of mesh.geometry.x."""
    dofmaps = getattr(mesh.geometry, "dofmaps", None)
    return mesh.geometry.dofmap if dofmaps is None or callable(dofmaps) else dofmaps[0]


def input_cell_numbers(mesh: Any) -> np.ndarray:
    """Return each local cell's index in the mesh's input. A submesh has none."""
    try:
        return np.asarray(mesh.topology.original_cell_index, dtype=np.int64)
    except RuntimeError:
        return np.zeros(0, np.int64)


def expression(
    value: Any, points: np.ndarray, mesh: Any, dtype: Any, flags: Sequence[str] = ()
) -> Any:
    """Compile an expression for these reference points, even one that names no mesh."""
    points = np.ascontiguousarray(points, dtype=dtype)
    options = _cached((value, points), mesh.comm, dtype, flags)
    with _toolchain.same_arithmetic():
        return dolfinx.fem.Expression(
            value, points, comm=mesh.comm, dtype=dtype, jit_options=options
        )
