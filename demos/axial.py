"""The axial test of Shakeri et al.: a unit cube on rollers, stretched by a tiny strain.

    mpirun -n 2 python demos/axial.py [--material ogden] [--strain 1e-12]

It prints Newton's residuals and both reactions, for the stable form and the textbook form.
"""

import argparse
from itertools import zip_longest

from mpi4py import MPI

import numpy as np
from dolfinx import default_scalar_type, fem, mesh

import stable_ufl as su
from stable_ufl.audit.unstable import textbook
from stable_ufl.fem import HyperelasticProblem

# Each has Young's modulus 2.8 and Poisson's ratio 0.4 at rest, but for Blatz-Ko's 0.25.
bulk = su.Volumetric(14 / 3)
MATERIALS = {
    "neo-hookean": su.NeoHookean.from_young(E=2.8, nu=0.4),
    "mooney-rivlin": su.MooneyRivlin(mu1=0.75, mu2=0.25, lmbda=3.5),
    "isochoric-neo-hookean": su.IsochoricNeoHookean(mu=1) + bulk,
    "isochoric-mooney-rivlin": su.IsochoricMooneyRivlin(mu1=0.75, mu2=0.25) + bulk,
    "ogden": su.IsochoricOgden(mu=[1.5, 0.002, -0.02], alpha=[1.3, 5, -2]) + bulk,
    "hencky": su.Hencky(mu=1, lmbda=4),
    "saint-venant-kirchhoff": su.SaintVenantKirchhoff(mu=1, lmbda=4),
    "logarithmic-neo-hookean": su.LogarithmicNeoHookean(mu=1, lmbda=4),
    "yeoh": su.Yeoh([0.5, -0.01, 0.001]) + bulk,
    "polynomial": su.Polynomial({(1, 0): 0.4, (0, 1): 0.1, (1, 1): 0.01}) + bulk,
    "gent": su.Gent(mu=1, Jm=60) + bulk,
    "arruda-boyce": su.ArrudaBoyce(mu=0.9, limit=2.5) + bulk,
    "blatz-ko": su.BlatzKo(mu=1.12),
    "ogden-foam": su.OgdenFoam(mu=[0.5], alpha=[4], beta=[2]),
}

parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
parser.add_argument("--material", choices=MATERIALS, default="neo-hookean")
parser.add_argument("--strain", type=float, default=1e-12)
arguments, others = parser.parse_known_args()  # The others are PETSc's, such as -snes_monitor.
if any(word.startswith("--") for word in others):
    parser.error(f"unknown arguments: {' '.join(others)}")
material, strain = MATERIALS[arguments.material], arguments.strain

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4, mesh.CellType.hexahedron)
V = fem.functionspace(cube, ("Lagrange", 1, (3,)))


def roller(axis, position, value=0.0):
    """Prescribe the normal displacement of a face, and let it slide."""
    facets = mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[axis], position))
    dofs = fem.locate_dofs_topological(V.sub(axis), 2, facets)
    return fem.dirichletbc(default_scalar_type(value), dofs, V.sub(axis))


def run(material, petsc_options=None):
    """Return the residuals, and the forces on the two ends."""
    left, right = roller(0, 0), roller(0, 1, strain)
    bcs = [left, right, roller(1, 0), roller(2, 0)]
    problem = HyperelasticProblem(fem.Function(V), material, bcs=bcs, petsc_options=petsc_options)
    report = problem.solve(progress=False)
    return report.residuals, problem.reaction(right)[0], problem.reaction(left)[0]


stable = run(material)
# The textbook form never converges, so it gets a fixed number of iterations.
fixed = {"snes_convergence_test": "skip", "snes_max_it": max(3, len(stable[0]) - 1)}
standard = run(textbook(material), fixed)

shear, volumetric = material.initial_moduli()
linear = 9 * volumetric * shear / (3 * volumetric + shear) * strain


def row(label, *values):
    cells = ("---" if value is None else f"{value:.12e}" for value in values)
    print(f"{label:<16}" + "".join(f"{cell:>22}" for cell in cells))


if cube.comm.rank == 0:
    precision = np.dtype(default_scalar_type).name
    print(f"{arguments.material}, strain {strain:g}, {precision}, {cube.comm.size} ranks")
    print(f"{'':<16}{'Stable':>22}{'Textbook':>22}")
    for k, residuals in enumerate(zip_longest(stable[0], standard[0])):
        row(f"Residual {k}", *residuals)
    row("Force x=1", stable[1], standard[1])
    row("Force x=0", stable[2], standard[2])
    row("Imbalance", stable[1] + stable[2], standard[1] + standard[2])
    row("Linear theory", linear, linear)
