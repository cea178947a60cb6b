"""A beam of incompressible heart muscle bent by a pressure: problem 1 of Land et al. (2015).

mpirun -n 2 python demos/cardiac_beam.py [--cells 3]
"""

import argparse
import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Pressure, evaluate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=3, help="through the thickness")
n = parser.parse_args().cells

beam = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [10, 1, 1]], [10 * n, n, n])  # mm
root = mesh.locate_entities_boundary(beam, 2, lambda x: np.isclose(x[0], 0))
underside = mesh.locate_entities_boundary(beam, 2, lambda x: np.isclose(x[2], 0))
ds = ufl.Measure("ds", beam, subdomain_data=mesh.meshtags(beam, 2, underside, 1))

V = fem.functionspace(beam, ("Lagrange", 2, (3,)))
u, p = fem.Function(V), fem.Function(fem.functionspace(beam, ("Lagrange", 1)))
clamp = fem.dirichletbc(
    np.zeros(3, default_scalar_type), fem.locate_dofs_topological(V, 2, root), V
)

muscle = su.Guccione(C=2, bf=8, bt=2, bfs=4, fibre=(1, 0, 0)) + su.Volumetric(math.inf)  # kPa
problem = HyperelasticProblem(u, muscle, bcs=[clamp], loads=[Pressure(0.004, ds(1))], pressure=p)
problem.solve()

height = 1 + evaluate(u, (10, 0.5, 1))[2]
problem.plot(path="output/cardiac_beam.png", title="von Mises stress (kPa)")
if beam.comm.rank == 0:
    print(f"Tip height: {height:.4f} mm (published: about 4.17)")
