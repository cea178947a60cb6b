"""Imports DOLFINx or says how to get it, and hides the differences between 0.9 and 0.11."""

from collections.abc import Sequence
from typing import Any

import numpy as np

try:
    from mpi4py import MPI  # Some builds need MPI loaded first.

    # isort: split
    import dolfinx
    import dolfinx.fem.petsc
    import dolfinx.plot
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(
        f"This part of stable_ufl needs DOLFINx 0.9 to 0.11 with PETSc ({error}). Install it with "
        "'conda install -c conda-forge fenics-dolfinx', or on Linux x86-64 with Python 3.12 or "
        "later from a ready-made wheel: run 'pip install \".[solver]\"' in the stable-ufl folder."
    ) from error

if np.issubdtype(PETSc.ScalarType, np.complexfloating):
    raise ImportError(
        "This DOLFINx is built on a complex-valued PETSc, but hyperelasticity is real. "
        "Switch to a real build, by pointing PETSC_DIR or PETSC_ARCH at one."
    )

__all__ = [
    "MPI",
    "PETSc",
    "dolfinx",
    "expression",
    "geometry_nodes",
    "interpolation_points",
    "jit_options",
]

# Ranks wait for the one that compiles, and FFCx's own ten seconds are too few for that.
_TIMEOUT = 900


def jit_options(flags: Sequence[str] = ()) -> dict[str, Any]:
    """Return options for FFCx's compiler, with these further flags."""
    return {
        "timeout": _TIMEOUT,
        "cffi_extra_compile_args": ["-O2", "-g0", "-fno-math-errno", *flags],
    }


def interpolation_points(space: Any) -> np.ndarray:
    """Return an element's interpolation points: a method in 0.9, a property since."""
    points = space.element.interpolation_points
    return points() if callable(points) else points


def geometry_nodes(mesh: Any) -> np.ndarray:
    """Return each cell's rows of mesh.geometry.x."""
    dofmaps = getattr(mesh.geometry, "dofmaps", None)
    return mesh.geometry.dofmap if dofmaps is None or callable(dofmaps) else dofmaps[0]


def expression(
    value: Any, points: np.ndarray, mesh: Any, dtype: Any, flags: Sequence[str] = ()
) -> Any:
    """Compile an expression for these reference points, even one that names no mesh."""
    points = np.ascontiguousarray(points, dtype=dtype)
    return dolfinx.fem.Expression(
        value, points, comm=mesh.comm, dtype=dtype, jit_options=jit_options(flags)
    )
