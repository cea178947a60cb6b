"""Small bodies for the solver tests, which run on any number of ranks and in either precision."""

import copy

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Traction

COMM = MPI.COMM_WORLD
REAL = np.dtype(default_scalar_type).type
SINGLE = REAL is np.float32
#: The limit on axial reactions, and a looser one for problems with no closed form.
TIGHT, LOOSE = (1e-5, 1e-3) if SINGLE else (1e-10, 1e-7)
#: DOLFINx has quadratic pyramids from 0.10 on. That version crashes on a space of quadratic prisms.
VERSION = tuple(map(int, dolfinx.__version__.split(".")[:2]))
RUBBER = su.NeoHookean(1, 4)
HEX, TET = mesh.CellType.hexahedron, mesh.CellType.tetrahedron
QUAD, TRIANGLE = mesh.CellType.quadrilateral, mesh.CellType.triangle


def scotch():
    """A partitioner for cells with no neighbour, on which conda's default, ParMETIS, fails."""
    options = mesh.GhostMode.none, *[2] * (VERSION >= (0, 11))
    return mesh.create_cell_partitioner(dolfinx.graph.partitioner_scotch(), *options)


class Box:
    """A box or a rectangle with one corner at the origin."""

    def __init__(self, cells=(2, 2, 2), size=None, kind=None, degree=1, comm=COMM):
        self.dim = len(cells)
        self.size = np.ones(self.dim) if size is None else np.array(size, dtype=float)
        create = mesh.create_box if self.dim == 3 else mesh.create_rectangle
        kind = kind or (HEX if self.dim == 3 else QUAD)
        how = {"partitioner": scotch()} if comm.size > 1 and max(cells) == 1 else {}
        self.mesh = create(comm, [0 * self.size, self.size], list(cells), kind, **how)
        self.V = fem.functionspace(self.mesh, ("Lagrange", degree, (self.dim,)))
        self.u = fem.Function(self.V)

    def twin(self):
        """A second body on this mesh. An equal mesh might be shared out among ranks differently."""
        twin = copy.copy(self)
        twin.u = fem.Function(self.V)
        return twin

    def face(self, axis, side):
        def there(x):
            return abs(x[axis] / self.size[axis] - side) < 1e-5

        return mesh.locate_entities_boundary(self.mesh, self.dim - 1, there)

    def constant(self, value):
        return fem.Constant(self.mesh, np.array(value, dtype=REAL))

    def _bc(self, space, axis, side, value):
        dofs = fem.locate_dofs_topological(space, self.dim - 1, self.face(axis, side))
        if isinstance(value, fem.Function):
            return fem.dirichletbc(value, dofs)
        return fem.dirichletbc(
            value if isinstance(value, fem.Constant) else self.constant(value), dofs, space
        )

    def roller(self, axis, side=0, value=0, at=None):
        """Prescribe a component on a face: the one across that axis, or across the axis `at`."""
        return self._bc(self.V.sub(axis), axis if at is None else at, side, value)

    def rollers(self):
        return [self.roller(axis) for axis in range(self.dim)]

    def clamp(self, axis=0, side=0, value=None):
        return self._bc(self.V, axis, side, np.zeros(self.dim) if value is None else value)

    def pin(self, point, axis):
        """Hold one component of the node at a point."""
        nodes = fem.locate_dofs_geometrical(
            self.V, lambda x: abs(x[: self.dim].T - point).max(axis=1) < 1e-5
        )
        return fem.dirichletbc(self.constant(0), self.dim * nodes + axis, self.V.sub(axis))

    def ds(self, axis=0, side=1):
        tags = mesh.meshtags(self.mesh, self.dim - 1, self.face(axis, side), 1)
        return ufl.Measure("ds", self.mesh, subdomain_data=tags)(1)

    def halves(self, axis=0):
        """Cell tags: 1 in the lower half along an axis, and 2 in the upper."""
        cells = mesh.locate_entities(self.mesh, self.dim, lambda x: x[0] > -1)
        upper = mesh.locate_entities(
            self.mesh, self.dim, lambda x: x[axis] > 0.499 * self.size[axis]
        )
        return mesh.meshtags(self.mesh, self.dim, cells, 1 + np.isin(cells, upper).astype(np.int32))

    def scalar(self, family="Lagrange", degree=1):
        return fem.Function(fem.functionspace(self.mesh, (family, degree)))

    def cantilever(self, traction=(0.2, 0.05, 0), material=RUBBER, **keywords):
        self.support = self.clamp()
        load = Traction(
            traction[: self.dim] if isinstance(traction, tuple) else traction, self.ds()
        )
        return HyperelasticProblem(self.u, material, bcs=[self.support], loads=[load], **keywords)


def sphere(inner, outer, cells):
    """The section of half a hollow sphere, its supports, and the measure of its inside."""
    box = Box(cells, degree=2)
    bcs, inside, x = [box.roller(0, 1, at=1), box.roller(1)], box.ds(0, 0), box.mesh.geometry.x
    radius, angle = inner + (outer - inner) * x[:, 0], np.pi / 2 * x[:, 1]
    x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return box, bcs, inside


def arch(load, **keywords):
    """Half of a shallow clamped arch with a dead load on top. In float32 it is half as slender."""
    half = 5 if SINGLE else 10
    box = Box((half, 1), (half, 0.5), degree=2)
    bcs, top, x = [box.roller(0), box.clamp(0, 1)], box.ds(1, 1), box.mesh.geometry.x
    x[:, 1] += 1.2 * np.cos(np.pi / 2 * x[:, 0] / half) ** 2
    loads = [Traction((0, -load * (10 / half) ** 4), top)]
    return box, HyperelasticProblem(box.u, su.NeoHookean(1, 0), bcs=bcs, loads=loads, **keywords)


def largest(values):
    return COMM.allreduce(float(abs(values).max(initial=0)), MPI.MAX)


def close(found, expected, tolerance=LOOSE):
    """Whether two arrays agree on every rank, relative to the largest expected entry."""
    expected = np.asarray(expected, dtype=float)
    return largest(np.asarray(found) - expected) <= tolerance * largest(expected)
