"""Measures that DOLFINx accepts give the same answer however they name their facets."""

import numpy as np
import pytest
import ufl
from bodies import COMM, RUBBER, TRIANGLE, Box, close
from dolfinx import fem, mesh
from test_load_places import lines, square, tags

from stable_ufl.fem import (
    BodyForce,
    Contact,
    HyperelasticProblem,
    Plane,
    Pressure,
    Traction,
    WeakTerm,
    evaluate,
)


def sides(box, marked, each):
    """Return the owned facets as rows of a cell and a local facet, `each` of them in a row."""
    topology = box.mesh.topology
    topology.create_connectivity(2, 1)
    up, down = topology.connectivity(1, 2), topology.connectivity(2, 1)
    owned = marked.indices[marked.indices < topology.index_map(1).size_local]
    rows = [(c, list(down.links(c)).index(f)) for f in owned for c in up.links(f)[:each]]
    return np.array(rows, dtype=np.int32).ravel()


def corner(x):
    return (x[0] > 0.99) & (x[1] < 0.3)


def stub(x):
    return lines(0.75)(x) & (x[1] < 0.3)


LOADS = {
    "pressure": ("ds", corner, lambda m: Pressure(0.1, m)),
    "contact": ("ds", corner, lambda m: Contact(Plane((1, 0), (-1, 0), shift=(-0.02, 0)), m)),
    "traction": ("dS", stub, lambda m: Traction((0.1, 0), m)),
    "spring": ("dS", stub, lambda m: WeakTerm(lambda u, v: ((u[0] - 0.1) * v[0])("+") * m)),
}


@pytest.mark.parametrize("name", LOADS)
@pytest.mark.sample
def test_a_list_need_name_its_tag_only_on_ranks_that_have_it(name):
    (kind, where, load), box, found = LOADS[name], square(), []
    marked = tags(box, 1, where)
    rows = sides(box, marked, 1 + (kind == "dS"))
    for data in marked, [(1, rows)] if rows.size else []:
        twin, measure = box.twin(), ufl.Measure(kind, box.mesh, subdomain_data=data)(1)
        problem = HyperelasticProblem(twin.u, RUBBER, bcs=[box.clamp()], loads=[load(measure)])
        problem.solve(progress=False)
        found.append(evaluate(twin.u, (1, 0)))
    assert abs(found[0][0]) > 1e-3
    assert close(*found)


@pytest.mark.sample
def test_a_list_that_leaves_the_mesh_on_one_rank_is_refused_on_all():
    box = square()
    ds = ufl.Measure("ds", box.mesh, subdomain_data=[(1, np.array([0, 4 * (COMM.rank == 0)]))])
    with pytest.raises(ValueError, match="this mesh lacks"):
        HyperelasticProblem(box.u, RUBBER, loads=[Pressure(1, ds(1))])


@pytest.mark.sample
def test_a_pressure_with_a_one_point_rule_has_its_whole_stiffness():
    counts = []
    for degree in 1, 6:
        box = Box((2, 2), degree=2)
        load = Pressure(0.1, box.ds(1, 1)(degree=degree))
        problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp()], loads=[load])
        counts.append(problem.solve(progress=False).iterations)
    assert counts[0] <= counts[1] + 2


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_term_on_all_interior_facets_that_stiffens_from_nothing(solver):
    """Its entries join the pattern of the mixed form's matrix only after the first iteration."""

    def term(u, v):
        jump = ufl.jump(ufl.grad(u))
        return 1e4 * ufl.inner(jump, jump) * ufl.inner(jump, ufl.jump(ufl.grad(v))) * ufl.dS

    box = Box((1, 1))
    box.mesh = mesh.create_unit_square(COMM, 3, 3, TRIANGLE, ghost_mode=mesh.GhostMode.shared_facet)
    box.V = fem.functionspace(box.mesh, ("Lagrange", 2, (2,)))
    box.u, clamp = fem.Function(box.V), box.clamp()
    keywords = {"bcs": [clamp], "pressure": box.scalar(), "solver": solver}
    loads = [BodyForce((0.1, 0.05)), WeakTerm(term)]
    problem = HyperelasticProblem(box.u, RUBBER, loads=loads, **keywords)
    problem.solve(progress=False)
    assert close(problem.reaction(clamp), [-0.1, -0.05])
