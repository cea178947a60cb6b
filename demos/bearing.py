"""A round bearing of rubber layers bonded to steel plates, on a mesh read from a Gmsh file.

    mpirun -n 2 python demos/bearing.py [--cells 6]

Its stiffness at a small load is compared with the formula of Gent and Lindley (1959).
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
import numpy as np
from dolfinx import default_real_type, default_scalar_type, fem

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem

try:
    from dolfinx.io.gmsh import read_from_msh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import read_from_msh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=6, help="through each rubber layer")
n = parser.parse_args().cells
RUBBER, STEEL, BOTTOM, TOP, AXIS = 1, 2, 3, 4, 5
radius, layer, plate, layers, mu = 60.0, 10.0, 4.0, 3, 0.8  # mm and MPa


def write_mesh(path):
    """Mesh the section (r, z), with a physical group for each material and each support."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo, groups = gmsh.model.geo, {RUBBER: [], STEEL: [], AXIS: []}
    edge = bottom = geo.addLine(geo.addPoint(0, 0, 0), geo.addPoint(radius, 0, 0))
    geo.mesh.setTransfiniteCurve(edge, 5 * n, coef=0.2 ** (1 / (5 * n)))
    for tag, height, cells in [(STEEL, plate, 2), (RUBBER, layer, n)] * layers + [
        (STEEL, plate, 2)
    ]:
        top, face, _, inner = geo.extrude([(1, edge)], 0, height, 0, [cells], recombine=True)
        edge = top[1]
        groups[tag].append(face[1])
        groups[AXIS].append(abs(inner[1]))
    geo.synchronize()
    for tag, members in {**groups, BOTTOM: [bottom], TOP: [edge]}.items():
        gmsh.model.addPhysicalGroup(2 if tag in (RUBBER, STEEL) else 1, members, tag)
    gmsh.model.mesh.generate(2)
    gmsh.write(path)
    gmsh.finalize()


comm = MPI.COMM_WORLD
if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    write_mesh("output/bearing.msh")
section, cell_tags, facet_tags = read_from_msh("output/bearing.msh", comm, gdim=2)[:3]

# A discontinuous pressure can jump where the rubber meets the steel.
V = fem.functionspace(section, ("Lagrange", 2, (2,)))
linear = basix.ufl.element("DPC", "quadrilateral", 1, discontinuous=True, dtype=default_real_type)
u, p = fem.Function(V), fem.Function(fem.functionspace(section, linear))

settlement = fem.Constant(section, np.zeros(2, default_scalar_type))
base, top = (fem.locate_dofs_topological(V, 1, facet_tags.find(tag)) for tag in (BOTTOM, TOP))
axis = fem.locate_dofs_topological(V.sub(0), 1, facet_tags.find(AXIS))
press = fem.dirichletbc(settlement, top, V)
bcs = [
    press,
    fem.dirichletbc(np.zeros(2, default_scalar_type), base, V),
    fem.dirichletbc(default_scalar_type(0), axis, V.sub(0)),
]
materials = {
    RUBBER: su.IsochoricNeoHookean(mu) + su.Volumetric(math.inf),
    STEEL: su.NeoHookean.from_young(E=210e3, nu=0.3),
}
problem = HyperelasticProblem(
    u, materials, cell_tags=cell_tags, bcs=bcs, pressure=p, axisymmetric=True
)

settlement.value[1] = -1e-6
problem.solve()
stiffness = problem.reaction(press)[1] / settlement.value[1]
shape = radius / (2 * layer)
formula = 3 * mu * (1 + 2 * shape**2) * math.pi * radius**2 / (layers * layer)

settlement.value[1] = -1.5
problem.solve()  # It goes on from where it stands.
force = -problem.reaction(press)[1]
problem.plot(
    problem.results.pressure(), "output/bearing.png", title="pressure (MPa)", limits=(0, 6)
)
if comm.rank == 0:
    print(f"Stiffness: {stiffness:.0f} N/mm\nFormula: {formula:.0f} N/mm")
    print(f"Force at 1.5 mm: {force / 1000:.1f} kN")
