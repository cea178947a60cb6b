"""Cook's membrane in plane strain, against the benchmark of Schröder et al. (2021).

mpirun -n 2 python demos/cook.py [--cells 48]
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Traction, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=48, help="along each side")
n = parser.parse_args().cells

membrane = mesh.create_unit_square(MPI.COMM_WORLD, n, n, mesh.CellType.quadrilateral)
left = mesh.locate_entities_boundary(membrane, 1, lambda x: np.isclose(x[0], 0))
right = mesh.locate_entities_boundary(membrane, 1, lambda x: np.isclose(x[0], 1))
# Finer towards the edges, as the corners are singular. Lengths are in mm.
s, t = (1 - np.cos(np.pi * membrane.geometry.x[:, :2].T)) / 2
membrane.geometry.x[:, :2] = np.column_stack([48 * s, 44 * s + t * (44 - 28 * s)])

V = fem.functionspace(membrane, ("Lagrange", 2, (2,)))
u = fem.Function(V)
clamp = fem.dirichletbc(
    np.zeros(2, default_scalar_type), fem.locate_dofs_topological(V, 1, left), V
)
ds = ufl.Measure("ds", membrane, subdomain_data=mesh.meshtags(membrane, 1, right, 1))

material = su.NeoHookean(mu=185.185, lmbda=432.099)  # MPa
problem = HyperelasticProblem(u, material, bcs=[clamp], loads=[Traction((0, 20), ds(1))])
problem.solve()

tip = evaluate(u, (48, 60))[1]
problem.plot(
    problem.results.pressure(), "output/cook.png", title="pressure (MPa)", limits=(-60, 60)
)
if membrane.comm.rank == 0:
    print(f"Tip displacement: {tip:.4f} mm (published: 10.5953)")
