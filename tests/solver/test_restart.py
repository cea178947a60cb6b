"""A state loads on the same mesh however that was made, and into a problem with more loads.

To write the file of the present format anew: PYTHONPATH=tests python tests/solver/test_restart.py
"""

from dataclasses import replace
from itertools import permutations
from pathlib import Path

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import COMM, HEX, QUAD, REAL, RUBBER, SINGLE, TET, TRIANGLE, Box, close
from dolfinx import fem, io, mesh
from inelastic import metal
from test_checkpoint import ROUNDING, arrays, centres, refused, small, state
from test_save import QUIET, SAME, VERSION_1, Joint, same

from stable_ufl._dolfinx import geometry_nodes
from stable_ufl.fem import (
    BodyForce,
    Contact,
    HyperelasticProblem,
    Plane,
    Pressure,
    Traction,
    evaluate,
)
from stable_ufl.fem.output import tables
from stable_ufl.fem.output.checkpoint import Contents, load, save

VERSION_2 = Path(__file__).parent / "data" / "version-2.h5"


def write_version_2():
    Joint(MPI.COMM_SELF).stretch().problem.save(VERSION_2)


@pytest.mark.sample
def test_a_file_of_version_2_opens():
    joint = Joint()
    joint.problem.load(VERSION_2)
    found = joint.seen()
    assert same(found, Joint().stretch().seen(), 0.05)  # The steps of a new run may differ.
    joint.aim(1).solve(**QUIET)  # It is an equilibrium.
    assert same(joint.seen(), found, 2e-4)


def made(cell, cells, x, degree=1):
    """A mesh of rank 0's cells and nodes."""
    element = basix.ufl.element("Lagrange", cell.name, degree, shape=x.shape[1:], dtype=REAL)
    mine = slice(None if COMM.rank == 0 else 0)
    cells, x = np.array(cells, dtype=np.int64)[mine], np.array(x[mine], dtype=REAL)
    return mesh.create_mesh(COMM, cells, x=x, e=ufl.Mesh(element))


def symmetries(cell):
    """The orders of a cell's corners that keep its edges."""
    edges = {frozenset(edge) for edge in basix.topology(cell)[1]}
    orders = permutations(range(len(basix.geometry(cell))))
    return np.array([p for p in orders if all(frozenset((p[a], p[b])) in edges for a, b in edges)])


def shuffled(grid, turn=False):
    """A serial mesh with its cells and nodes renumbered, and maybe each cell's corners too."""
    random, cell = np.random.default_rng(1), grid.basix_cell()
    cells, x = random.permutation(geometry_nodes(grid)), grid.geometry.x[:, : grid.geometry.dim]
    if turn:
        cells = np.take_along_axis(cells, random.choice(symmetries(cell), len(cells)), axis=1)
    order = random.permutation(len(x))
    return made(cell, np.argsort(order)[cells], x[order])


def with_all_facets(contents, filled):
    """Give every facet a row that depends on neither its number nor its cell's corners."""
    grid = contents.mesh
    facets = np.array(basix.topology(grid.basix_cell())[-2])
    cells, sides = np.indices((grid.topology.index_map(3).size_local, len(facets))).reshape(2, -1)
    rows = grid.geometry.x[geometry_nodes(grid)[cells[:, None], facets[sides]]].mean(axis=1)
    rows = np.hstack([rows, centres(grid)[cells]]) * filled
    return replace(contents, facets={"friction": (np.column_stack([cells, sides]), rows)})


@pytest.mark.parametrize("kind", [TET, HEX], ids=["tetrahedra", "hexahedra"])
@pytest.mark.sample
def test_cells_nodes_and_corners_may_be_renumbered(kind, folder, monkeypatch):
    def contents(grid, filled):
        whole = with_all_facets(state(grid, filled), filled)
        # These two interpolate by rules that depend on the order of the corners.
        kept = {k: f for k, f in whole.functions.items() if k not in ("DPC", "serendipity")}
        return replace(whole, functions=kept)

    monkeypatch.setattr(tables, "_PIECE_BYTES", 4000)
    alone = Box((3, 2, 3), kind=kind, comm=MPI.COMM_SELF).mesh
    save(folder / "state.h5", contents(shuffled(alone), True))
    turned = shuffled(alone, turn=True)
    found = contents(turned, False)
    load(folder / "state.h5", found)
    for ours, theirs in zip(arrays(found), arrays(contents(turned, True)), strict=True):
        assert close(ours, theirs, ROUNDING)


def test_a_rule_that_lacks_the_symmetry_is_refused_by_name(folder):
    def contents(grid):
        rule = {"points": np.array([[0.1, 0.3]], REAL), "weights": np.ones(1, REAL)}
        space = fem.functionspace(grid, basix.ufl.quadrature_element("quadrilateral", **rule))
        return Contents(grid, functions={"history": fem.Function(space)})

    alone = Box((3, 2), comm=MPI.COMM_SELF).mesh
    first = contents(shuffled(alone))
    first.functions["history"].x.array[:] = 1
    save(folder / "state.h5", first)
    refused(folder / "state.h5", contents(shuffled(alone, turn=True)), "corners.*history")


def on(grid, degree=1):
    box = Box((1, 1))
    box.mesh, box.V = grid, fem.functionspace(grid, ("Lagrange", degree, (2,)))
    box.u = fem.Function(box.V)
    return box


def read_back(grid, folder):
    with io.XDMFFile(COMM, folder / "mesh.xdmf", "w") as file:
        file.write_mesh(grid)
    with io.XDMFFile(COMM, folder / "mesh.xdmf", "r") as file:
        return file.read_mesh()


def cut_out(*_):
    wide = Box((6, 3), (2, 1), TRIANGLE).mesh
    return mesh.create_submesh(wide, 2, mesh.locate_entities(wide, 2, lambda x: x[0] < 1.01))[0]


def quadratic(*_, bulge=0.0):
    alone = Box((3, 3), kind=TRIANGLE, degree=2, comm=MPI.COMM_SELF)
    x = alone.V.tabulate_dof_coordinates()[:, :2].copy()
    x[:, 1] += bulge * np.sin(3 * np.pi * x[:, 0])
    return made(basix.CellType.triangle, alone.V.dofmap.list, x, degree=2)


def turned(*_):
    return shuffled(Box((3, 3), kind=TRIANGLE, comm=MPI.COMM_SELF).mesh, turn=True)


@pytest.mark.parametrize("other", [read_back, cut_out, quadratic, turned])
def test_a_history_moves_to_the_same_mesh_made_in_another_way_and_back(other, folder):
    if other is read_back and SINGLE:
        pytest.skip("DOLFINx reads XDMF in float64 only.")

    def problem(grid):
        box = on(grid, degree=2)
        return box, box.cantilever((0, 0.004), metal(box, 0.01, 0.2))

    def seen(box, problem):
        fields = box.u, problem.results.plastic_strain()
        return [
            *(evaluate(f, [(0.1, 0.05), (0.2, 0.9)]) for f in fields),
            problem.reaction(box.support),
        ]

    grid = Box((3, 3), kind=TRIANGLE).mesh
    first, second, third = problem(grid), problem(other(grid, folder)), problem(grid)
    first[1].solve(tolerance=0.09, **QUIET)
    for source, target in (first, second), (second, third):
        source[1].save(folder / "state.h5")
        target[1].load(folder / "state.h5")
        assert same(seen(*target), seen(*first))
    assert seen(*first)[1].max() > 0


def test_a_mesh_that_only_looks_the_same_is_refused(folder):
    path, x = folder / "state.h5", np.array([[0, 0], [1, 0], [0, 1], [1, 1], [1, 0], [0, 1]])
    save(path, small(Box((3, 3), kind=TRIANGLE)))
    refused(path, small(on(quadratic(bulge=0.01))), "another mesh.*elsewhere")
    save(path, small(on(made(basix.CellType.triangle, [[0, 1, 2], [1, 2, 3]], x[:4]))))
    cracked = made(basix.CellType.triangle, [[0, 1, 2], [4, 5, 3]], x)
    refused(path, small(on(cracked)), "another mesh.*joined")


def test_optional_items_may_be_missing_on_either_side(folder):
    box, path = Box((2, 2), kind=QUAD), folder / "state.h5"
    save(path, replace(small(box), values={"old": np.ones(1), "both": np.ones(1)}))
    contents = replace(small(box), values={"new": np.zeros(1), "both": np.zeros(1)})
    refused(path, replace(contents, optional={"new"}), "only one of the two has values/old")
    contents.values["new"][:], told = 7, []
    loaded = load(path, replace(contents, optional={"old", "new", "both"}), told.append)
    assert told == [loaded]
    assert (loaded.version, loaded.missing) == (2, {"new"})
    assert [x[0] for x in contents.values.values()] == [7, 1]


def test_added_loads_start_from_zero_wherever_they_are_listed(folder):
    box, path = Box((3, 3)), folder / "state.h5"
    clamp, weight = box.clamp(), box.constant((0, -0.01))
    old = Traction((0.02, 0), box.ds(0, 1))
    first = HyperelasticProblem(box.u, RUBBER, bcs=[clamp], loads=[old, Pressure(0, box.ds())])
    first.solve(**QUIET)
    first.save(path)
    # The first has the kind and the tag of the old one, and the last cannot be set to zero.
    added = [
        Traction((0, 0.03), box.ds(1, 1)),
        BodyForce(weight),
        BodyForce(2 * weight[1] ** 2 * ufl.as_vector([50, 0])),
    ]
    second = HyperelasticProblem(box.twin().u, RUBBER, bcs=[clamp], loads=[*added, old])
    second.load(path)
    assert close(second.reaction(clamp), [-0.02, 0])
    found = [second.reaction(clamp) for _ in second.steps(2, **QUIET)]
    assert close(found, [[-0.025, -0.01], [-0.03, -0.02]])
    second.save(path)
    with pytest.raises(ValueError, match="another list of loads"):
        first.load(path)


def test_friction_keeps_its_history_when_a_load_and_a_contact_are_added(folder):
    def pressed(more):
        box = Box((3, 2))
        plate = Contact(Plane((0, 1), (0, -1), shift=(0.01, -0.05)), box.ds(1, 1), friction=0.4)
        wall = Contact(Plane((2, 0), (-1, 0), shift=(-0.1, 0)), box.ds(0, 1))
        loads = [wall, BodyForce(box.constant((0, 0))), plate] if more else [plate]
        return plate, HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp(1)], loads=loads)

    (plate, first), (again, second) = pressed(False), pressed(True)
    first.solve(**QUIET)
    first.save(folder / "state.h5")
    second.load(folder / "state.h5")
    for _ in second.steps(2, **QUIET):
        assert close(second.reaction(again), first.reaction(plate), 100 * SAME)


def test_a_file_of_version_1_takes_another_numbering_and_an_added_load():
    box = on(shuffled(Box((4, 2), (2, 1), comm=MPI.COMM_SELF).mesh, turn=True))
    box.size = np.array([2.0, 1.0])
    joint, plain = Joint(box=box, more=[BodyForce((0, 0.001))]), Joint()
    for one in joint, plain:
        one.problem.load(VERSION_1)
    assert same(joint.seen(), plain.seen())


if __name__ == "__main__":
    write_version_2()
