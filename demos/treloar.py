"""Treloar's three tests on incompressible rubber, with Ogden's 1972 fit.

    mpirun -n 2 python demos/treloar.py

Two of them have equal stretches throughout, where eigenvector-based tangents give NaN.
"""

import math
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import default_scalar_type, fem, mesh

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem

mu, alpha = np.array([0.63, 0.0012, -0.01]), np.array([1.3, 5, -2])  # MPa
rubber = su.IsochoricOgden(mu, alpha) + su.Volumetric(math.inf)

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2, mesh.CellType.hexahedron)
V = fem.functionspace(cube, ("Lagrange", 1, (3,)))
Q = fem.functionspace(cube, ("DG", 0))


def roller(axis, position, value=0.0):
    facets = mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[axis], position))
    dofs = fem.locate_dofs_topological(V.sub(axis), 2, facets)
    return fem.dirichletbc(default_scalar_type(value), dofs, V.sub(axis))


figure, ax = plt.subplots(layout="constrained")
# The thickness stretch is λ^(−c).
for name, c, most in [("Uniaxial", 0.5, 7.5), ("Pure shear", 1, 5), ("Equibiaxial", 2, 4.5)]:
    pulled = roller(0, 1, most - 1)
    sides = {0.5: [], 1: [roller(1, 1)], 2: [roller(1, 1, most - 1)]}[c]
    bcs = [pulled, *sides, *(roller(axis, 0) for axis in range(3))]
    problem = HyperelasticProblem(fem.Function(V), rubber, bcs=bcs, pressure=fem.Function(Q))

    stretch, stress = np.transpose(
        [
            (1 + step.load_factor * (most - 1), problem.reaction(pulled)[0])
            for step in problem.steps(20, progress=False)
        ]
    )
    exact = [sum(mu * (x ** (alpha - 1) - x ** (-c * alpha - 1))) for x in stretch]
    (line,) = ax.plot([1, *stretch], [0, *exact], label=f"{name}, closed form")
    ax.plot(stretch, stress, "o", color=line.get_color(), label=f"{name}, solved")
    if cube.comm.rank == 0:
        print(f"{name} error: {max(abs(stress / exact - 1)):.1e}")

if cube.comm.rank == 0:
    ax.set(xlabel="stretch", ylabel="nominal stress (MPa)")
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/treloar.png", dpi=130)
