"""A thick incompressible sphere under internal pressure, in axisymmetry.

mpirun -n 2 python demos/sphere.py [--cells 8]
"""

import argparse
import math

from mpi4py import MPI

import mpmath
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Pressure, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=8, help="through the wall")
parser.add_argument("--pressure", type=float, default=0.75, help="it bursts near 0.82")
arguments = parser.parse_args()
n, A, B, mu = arguments.cells, 1.0, 2.0, 1.0

wall = mesh.create_unit_square(MPI.COMM_WORLD, n, 4 * n, mesh.CellType.quadrilateral)
inside, equator, axis = (
    mesh.locate_entities_boundary(wall, 1, lambda x, k=k, at=at: np.isclose(x[k], at))
    for k, at in [(0, 0), (1, 0), (1, 1)]
)
radius, angle = A + (B - A) * wall.geometry.x[:, 0], np.pi / 2 * wall.geometry.x[:, 1]
wall.geometry.x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

V = fem.functionspace(wall, ("Lagrange", 2, (2,)))
u, p = fem.Function(V), fem.Function(fem.functionspace(wall, ("Lagrange", 1)))
bcs = [
    fem.dirichletbc(
        default_scalar_type(0), fem.locate_dofs_topological(V.sub(k), 1, facets), V.sub(k)
    )
    for k, facets in [(0, axis), (1, equator)]
]
ds = ufl.Measure("ds", wall, subdomain_data=mesh.meshtags(wall, 1, inside, 1))

rubber = su.IsochoricNeoHookean(mu) + su.Volumetric(math.inf)
loads = [Pressure(arguments.pressure, ds(1))]
problem = HyperelasticProblem(u, rubber, bcs=bcs, loads=loads, pressure=p, axisymmetric=True)


def exact_pressure(a):
    """∫ ψ′(λ)/(λ³ − 1) dλ through the wall, for the hoop stretch λ."""
    b = (B**3 + a**3 - A**3) ** (1 / 3)
    return float(mpmath.quad(lambda x: 2 * mu * (x - x**-5) / (x**3 - 1), [b / B, a / A]))


errors = []
with problem.writer("output/sphere.pvd") as series:
    for step in problem.steps(6):
        series.write(step.load_factor)
        a = A + float(evaluate(u, (A, 0))[0])
        errors.append(abs(exact_pressure(a) / (step.load_factor * arguments.pressure) - 1))

problem.plot(path="output/sphere.png")
if wall.comm.rank == 0:
    print(f"Inner radius: {a:.4f}\nPressure error: {max(errors):.1e}")
