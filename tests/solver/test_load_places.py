"""Loads act where their measures say, or are refused."""

import numpy as np
import pytest
import ufl
from bodies import COMM, REAL, RUBBER, Box, close
from dolfinx import fem, la, mesh

from stable_ufl.fem import BodyForce, HyperelasticProblem, Pressure, Traction, WeakTerm


def square(ghosts=mesh.GhostMode.shared_facet):
    box = Box((4, 4))
    box.mesh = mesh.create_unit_square(COMM, 4, 4, mesh.CellType.quadrilateral, ghost_mode=ghosts)
    box.V = fem.functionspace(box.mesh, ("Lagrange", 1, (2,)))
    box.u = fem.Function(box.V)
    return box


def tags(box, dim, where):
    box.mesh.topology.create_connectivity(dim, 2)
    return mesh.meshtags(box.mesh, dim, np.sort(mesh.locate_entities(box.mesh, dim, where)), 1)


def on(box, kind, dim, where):
    return ufl.Measure(kind, box.mesh, subdomain_data=tags(box, dim, where))(1)


def lines(*positions):
    return lambda x: np.isclose(x[0][:, None], positions).any(axis=1)


def cross(x):
    """Interior facets that any division among ranks runs along or across."""
    return np.isclose(x[0], 0.5) | np.isclose(x[1], 0.5)


def submesh(box):
    return mesh.create_submesh(box.mesh, 2, tags(box, 2, lambda x: x[0] < 0.6).indices)[0]


def field(domain):
    return fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))


def spring(measure):
    return WeakTerm(lambda u, v: ufl.inner(u, v)("+") * measure)


PULL = (1, 0)
REFUSED = [
    ("4 of the 4 .* interior", lambda b: Traction(PULL, on(b, "ds", 1, lines(0.5)))),
    ("4 of the 8 .* interior", lambda b: Pressure(1, on(b, "ds", 1, lines(0.5, 1)))),
    ("4 of the 4 .* exterior", lambda b: spring(on(b, "dS", 1, lines(1)))),
    ("4 of the 8 .* exterior", lambda b: Traction(PULL, on(b, "dS", 1, lines(0.5, 1)))),
    ("no outside", lambda b: Pressure(1, on(b, "dS", 1, lines(0.5)))),
    ("tag of a surface", lambda b: Traction(PULL, ufl.dS)),
    ("tags of cells", lambda b: Traction(PULL, on(b, "ds", 2, lambda x: x[0] < 0.6))),
    ("tags of facets, but", lambda b: BodyForce(PULL, on(b, "dx", 1, lines(1)))),
    ("tags of vertices", lambda b: spring(on(b, "dS", 0, lines(0.5)))),
    (
        "tags of another mesh",
        lambda b: Traction(PULL, ufl.ds(1, subdomain_data=tags(square(), 1, lines(1)))),
    ),
    ("measure belongs to another", lambda b: BodyForce(PULL, ufl.dx(submesh(b)))),
    ("interpolate_nonmatching", lambda b: BodyForce(field(submesh(b)))),
    ("another mesh", lambda b: BodyForce(ufl.SpatialCoordinate(square().mesh))),
    ("another mesh", lambda b: WeakTerm(lambda u, v: field(square().mesh)[0] * v[0] * ufl.dx)),
]


@pytest.mark.parametrize(("words", "load"), REFUSED, ids=[words for words, _ in REFUSED])
def test_a_misplaced_load_is_refused(words, load):
    box = square()
    with pytest.raises((ValueError, TypeError), match=words):
        HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp()], loads=[load(box)])


def test_facets_of_prisms_are_refused():
    box = Box(kind=mesh.CellType.prism)
    with pytest.raises(ValueError, match="prisms"):
        HyperelasticProblem(box.u, RUBBER, loads=[spring(ufl.dS)])


def total(box, form):
    """Return the sum of a linear form's entries, for each component."""
    vector = fem.assemble_vector(fem.form(form, dtype=REAL))
    vector.scatter_reverse(la.InsertMode.add)
    return COMM.allreduce(vector.array.reshape(-1, 2)[: box.V.dofmap.index_map.size_local].sum(0))


@pytest.mark.parametrize("ghosts", [mesh.GhostMode.none, mesh.GhostMode.shared_facet])
@pytest.mark.sample
def test_a_traction_on_an_interior_surface(ghosts):
    box = square(ghosts)
    marked = tags(box, 1, lambda x: cross(x) | np.isclose(x[0], 1))
    ds, dS = (ufl.Measure(kind, box.mesh, subdomain_data=marked) for kind in ("ds", "dS"))
    clamp = box.clamp()
    load = Traction((0.01, 0.02), ds(1) + dS(1))
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[clamp], loads=[load])
    problem.solve()
    assert close(problem.reaction(clamp), [-0.03, -0.06])


def test_two_sided_terms_need_ghost_cells():
    box = square(mesh.GhostMode.none)
    keywords = {"bcs": [box.clamp()], "loads": [spring(ufl.dS)]}
    if COMM.size == 1:
        assert HyperelasticProblem(box.u, RUBBER, **keywords).residual_form.integrals_by_type(
            "interior_facet"
        )
    else:
        with pytest.raises(ValueError, match="shared_facet"):
            HyperelasticProblem(box.u, RUBBER, **keywords)


def test_forms_with_overlapping_sets_of_tags():
    box = square()
    right, both = on(box, "ds", 1, lines(1)), on(box, "ds", 1, lines(0, 1))
    loads = [
        Traction((1, 0), right),
        Traction((10, 0), both),
        Traction((100, 0), ufl.ds),
        BodyForce((0, 1), on(box, "dx", 2, lambda x: x[1] < 0.3)),
        BodyForce((0, 10)),
        WeakTerm(lambda u, v: 3 * u[0] * v[0] * right + 5 * u[0] * v[0] * both),
    ]
    problem = HyperelasticProblem(
        box.u, {1: RUBBER, 2: RUBBER}, cell_tags=box.halves(), bcs=[box.clamp()], loads=loads
    )
    assert close(total(box, problem.residual_form), [-421, -10.25])
    shift = fem.Function(box.V)
    shift.x.array[:] = 1
    assert close(total(box, ufl.action(problem.jacobian_form, shift)), [13, 0])
