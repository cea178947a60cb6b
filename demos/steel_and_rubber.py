"""Steel and rubber in one body, 1e5 apart in stiffness. Meant for single precision:

    make run-single SCRIPT=demos/steel_and_rubber.py

The rubber stretches by a tenth, and the steel by a millionth, which F = I + H barely holds in
float32. The steel is the clamped part. If it rode on the rubber, float32 displacements could not
hold its strain in any formulation.
"""

from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_real_type, fem, mesh

import stable_ufl as su
from stable_ufl.audit.unstable import textbook
from stable_ufl.fem import HyperelasticProblem, Traction, evaluate

STEEL, RUBBER, PULL = 0, 1, (0.3e6, 0.01e6)  # Pa
materials = {STEEL: su.NeoHookean(1e11, 1.5e11), RUBBER: su.NeoHookean(1e6, 4e6)}
# The centres of the top row of steel cells.
points = np.column_stack([(np.arange(24) + 0.5) / 24, np.full(24, 0.46875)])


def strip(comm, dtype):
    """A strip that is steel up to x = 1, and clamped at x = 0."""
    body = mesh.create_rectangle(
        comm, [[0, 0], [2, 0.5]], [48, 8], mesh.CellType.quadrilateral, dtype
    )
    V = fem.functionspace(body, ("Lagrange", 1, (2,)))
    cells = mesh.locate_entities(body, 2, lambda x: x[0] > -1)
    rubber = mesh.locate_entities(body, 2, lambda x: x[0] > 0.99)
    tags = mesh.meshtags(body, 2, cells, np.isin(cells, rubber).astype(np.int32))
    end = mesh.locate_entities_boundary(body, 1, lambda x: x[0] > 1.99)
    clamp = fem.dirichletbc(
        np.zeros(2, dtype), fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.01), V
    )
    ds = ufl.Measure("ds", body, subdomain_data=mesh.meshtags(body, 1, end, 1))
    return fem.Function(V, dtype=dtype), tags, clamp, ds(1)


def steel_stress(u, steel):
    """σ_xx at the points."""
    dtype, body = u.x.array.dtype, u.function_space.mesh
    stress = fem.Function(fem.functionspace(body, ("DG", 0)), dtype=dtype)
    centre = np.array([[0.5, 0.5]], dtype)
    stress.interpolate(fem.Expression(steel.cauchy(su.plane_strain(u))[0, 0], centre, dtype=dtype))
    return evaluate(stress, points)


def solved(materials, options=None):
    u, tags, clamp, ds = strip(MPI.COMM_WORLD, default_real_type)
    HyperelasticProblem(
        u, materials, cell_tags=tags, bcs=[clamp], loads=[Traction(PULL, ds)], petsc_options=options
    ).solve(progress=False)
    return steel_stress(u, materials[STEEL])


def in_double_precision():
    """The same model by a dense Newton's method, which needs no float64 PETSc."""
    u, tags, clamp, ds = strip(MPI.COMM_SELF, np.float64)
    dx = ufl.Measure("dx", subdomain_data=tags, metadata={"quadrature_degree": 2})
    energy = sum(material.energy(ufl.grad(u)) * dx(tag) for tag, material in materials.items())
    R = ufl.derivative(energy - ufl.dot(ufl.as_vector(PULL), u) * ds, u)
    residual, jacobian = (fem.form(form, dtype=np.float64) for form in (R, ufl.derivative(R, u)))
    for _ in range(10):
        b = fem.assemble_vector(residual).array
        clamp.set(b)
        u.x.array[:] -= np.linalg.solve(fem.assemble_matrix(jacobian, bcs=[clamp]).to_dense(), b)
    return steel_stress(u, materials[STEEL])


stable = solved(materials)
# The textbook form never converges in float32, so it gets a fixed number of iterations.
fixed = {"snes_convergence_test": "skip", "snes_max_it": 10}
standard = solved({tag: textbook(material) for tag, material in materials.items()}, fixed)

if MPI.COMM_WORLD.rank == 0:
    reference, precision = in_double_precision(), np.dtype(default_real_type).name
    figure, ax = plt.subplots(layout="constrained")
    ax.plot(points[:, 0], reference / 1e6, "k-", label="float64")
    for name, stress, marker in [("Stable", stable, "o"), ("Textbook", standard, "x")]:
        error = abs(stress - reference).max() / abs(reference).max()
        print(f"{name} error: {error:.1e} in {precision}")
        ax.plot(points[:, 0], stress / 1e6, marker, label=f"{name}, {precision}")
    ax.set(xlabel="x (m)", ylabel="stress along the top of the steel (MPa)")
    ax.legend()
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/steel_and_rubber.png", dpi=130)
