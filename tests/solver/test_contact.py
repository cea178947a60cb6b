"""Contact without friction, against closed forms and against the same problem with supports."""

import math

import numpy as np
import pytest
import ufl
from bodies import COMM, HEX, LOOSE, QUAD, RUBBER, SINGLE, TET, TIGHT, TRIANGLE, Box, close, largest
from dolfinx import fem, mesh

import stable_ufl as su
from stable_ufl._dolfinx import geometry_nodes
from stable_ufl.fem import (
    BodyForce,
    Contact,
    ConvergenceError,
    Cylinder,
    HyperelasticProblem,
    Plane,
    SignedDistance,
    SolverWarning,
    Sphere,
    Traction,
    evaluate,
)


def solved(box, material=RUBBER, **keywords):
    problem = HyperelasticProblem(box.u, material, **keywords)
    problem.solve(progress=False)
    return problem


def plate(box, shift):
    """A plate on top of a box, which moves along the last axis."""
    up = np.eye(box.dim)[-1]
    return Contact(Plane(box.size * up, -up, shift * up), box.ds(box.dim - 1, 1))


def on_top(box, field):
    x = field.function_space.tabulate_dof_coordinates()
    return field.x.array[x[:, box.dim - 1] > 0.999 * box.size[-1]]


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("size, modulus", [(1, 1), (3e-4, 2e9)])
def test_a_plate_gives_the_axial_force_at_tiny_strain(size, modulus, solver):
    box = Box((2, 2, 2), [size] * 3, TET, degree=2)
    contact, material = plate(box, -1e-12 * size), su.NeoHookean(modulus, 4 * modulus)
    problem = solved(box, material, bcs=box.rollers(), loads=[contact], solver=solver)
    young = modulus * (3 * 4 + 2) / (4 + 1)
    tolerance = TIGHT * (10 if solver == "iterative" else 1)  # It stops at a looser residual.
    assert close(problem.reaction(contact), [0, 0, -young * 1e-12 * size**2], tolerance)


@pytest.mark.parametrize(
    "kind, element, form",
    [
        (TET, ("Lagrange", 1), {}),
        (TET, ("Lagrange", 2), {}),
        (HEX, ("Lagrange", 2), {}),
        (HEX, ("S", 2), {}),
        (QUAD, ("S", 2), {}),
        (TRIANGLE, ("Lagrange", 3), {}),
        (QUAD, ("Lagrange", 2), {"axisymmetric": True}),
        (QUAD, ("Lagrange", 2), {"plane_stress": True}),
    ],
)
def test_a_uniform_pressure_passes_exactly(kind, element, form):
    box = Box((2, 2, 1) if kind in (TET, HEX) else (3, 2), kind=kind)
    box.V = fem.functionspace(box.mesh, (*element, (box.dim,)))
    box.u, bcs, contact = fem.Function(box.V), [], plate(box, -0.3)
    for axis in range(box.dim):  # Serendipity elements take their values only from a Function.
        zero = fem.Function((part := box.V.sub(axis)).collapse()[0])
        dofs = fem.locate_dofs_topological(
            (part, zero.function_space), box.dim - 1, box.face(axis, 0)
        )
        bcs.append(fem.dirichletbc(zero, dofs, part))
    x = box.mesh.geometry.x
    x[:, 0] += 0.4 * x[:, 0] * (1 - x[:, 0]) * (1 + x[:, 1])  # Facets of unequal shapes.
    problem = solved(box, bcs=bcs, loads=[contact], **form)

    # τ = μ (λ² − 1) + 2 (J² − 1) on each axis, and the sides are free.
    free = 1 if box.dim == 2 and not form else 2
    side = 1.0
    for _ in range(20):
        J = 0.7 * side**free
        side -= (side**2 - 1 + 2 * (J**2 - 1)) / (2 * side + 4 * free * J**2 / side)
    tau = side**2 - 0.7**2
    area = math.pi if "axisymmetric" in form else 1
    assert close(problem.reaction(contact)[-1], -area * tau / 0.7, 10 * TIGHT)
    assert close(problem.reaction(bcs[-1])[-1], area * tau / 0.7, 10 * TIGHT)
    pressure = on_top(box, problem.results.contact_pressure())
    assert largest(pressure * 0.7 * side**free / tau - 1) < 100 * TIGHT
    assert largest(on_top(box, problem.results.gap(contact))) < TIGHT


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_confined_body_shows_its_bulk_modulus(solver):
    box, bulk = Box((3, 3), degree=2), 1e3 if SINGLE or solver == "iterative" else 1e8
    bcs, contact = [*box.rollers(), box.roller(0, 1)], plate(box, -1e-12)
    material = su.IsochoricNeoHookean(1) + su.Volumetric(bulk)
    problem = solved(box, material, bcs=bcs, loads=[contact], pressure=box.scalar(), solver=solver)
    assert close(problem.reaction(contact)[1], -(bulk + 4 / 3) * 1e-12)


@pytest.mark.parametrize("depth, own", [(1e-3, False), (1e-10, False), (1e-10, True)])
@pytest.mark.sample
def test_hertz(depth, own):
    box, R = Box((28, 14), degree=2), 50.0
    bcs, top, x = [box.roller(0), box.clamp(1, 0)], box.ds(1, 1), box.mesh.geometry.x
    a = R * math.sqrt(depth)
    x[:, 0] = a * (1.9 * x[:, 0] + 40 * x[:, 0] ** 16)
    x[:, 1] = -a * (1.2 * (1 - x[:, 1]) + 40 * (1 - x[:, 1]) ** 5)
    ball = Sphere((0, R), R, (0, -depth * R))
    if own:  # A paraboloid, which is no true distance.
        ball = SignedDistance(lambda x: 3 * (x[0] ** 2 / (2 * R) - x[1]), ball.shift)
    contact, material = Contact(ball, top), su.NeoHookean(2e4 / 2.6, 2e4 * 0.3 / (1.3 * 0.4))
    problem = solved(box, material, bcs=bcs, loads=[contact], axisymmetric=True)
    force, stiffness = -problem.reaction(contact)[1], 2e4 / (1 - 0.3**2)
    peak = (6 * force * stiffness**2 / (math.pi**3 * R**2)) ** (1 / 3)
    radius, r = (3 * force * R / (4 * stiffness)) ** (1 / 3), np.array([0, 0.3, 0.6, 1.15])
    found = evaluate(problem.results.contact_pressure(), np.column_stack([radius * r, 0 * r]))
    assert close(found, peak * np.sqrt(np.maximum(1 - r**2, 0)), 0.02)
    assert radius == pytest.approx(a, rel=0.02)


def disc(cells=6):
    """A disc of radius 1 around the origin, and its whole rim."""
    box = Box((cells, cells), degree=2)
    x = box.mesh.geometry.x
    a, b = 2 * x[:, 0] - 1, 2 * x[:, 1] - 1
    x[:, 0], x[:, 1] = a * np.sqrt(1 - b**2 / 2), b * np.sqrt(1 - a**2 / 2)
    return box, ufl.Measure("ds", box.mesh)


def area_of(box):
    x = box.mesh.geometry.x
    cells = x[geometry_nodes(box.mesh)[: box.mesh.topology.index_map(2).size_local]]
    p, q = cells[:, 3] - cells[:, 0], cells[:, 2] - cells[:, 1]
    return COMM.allreduce(float(abs(np.cross(p, q)[:, 2]).sum()) / 2)


@pytest.mark.parametrize("friction, solver", [(0, "direct"), (0, "iterative"), (0.3, "direct")])
@pytest.mark.sample
def test_a_ball_comes_to_rest_on_the_floor(friction, solver):
    box, rim = disc()
    floor, weight = Contact(Plane((0, -1.05), (0, 1)), rim, friction), box.constant((0, -0.05))
    # A disc that can roll is neutrally stable, and its polygon either stable or not.
    problem = solved(box, loads=[floor, BodyForce(weight)], solver=solver, check_stability=False)
    assert close(problem.reaction(floor), [0, 0.05 * area_of(box)])
    gap = problem.results.gap().x.array
    assert largest(np.minimum(gap, 0)) < TIGHT and largest(gap < TIGHT)
    across, down = evaluate(box.u, (0, 0))
    assert abs(across) < 0.02 and -0.2 < down < -0.06


def test_a_body_that_is_pulled_off_the_floor_is_refused():
    box = Box((2, 2))
    floor, weight = Contact(Plane((0, 0), (0, 1)), box.ds(1, 0)), box.constant((0, -0.03))
    problem = solved(box, loads=[floor, BodyForce(weight)])
    weight.value[1] = 0.07
    with pytest.raises(ConvergenceError, match="pull it off") as error:
        problem.solve(progress=False)
    assert error.value.load_factor == pytest.approx(0.3, abs=0.01)


def test_a_loose_body_is_carried_to_a_second_obstacle_and_let_go():
    box, twin = (first := Box((2, 2), degree=2)), first.twin()
    travel = box.constant((0, -0.5))
    top = Contact(Plane((0, 1.1), (0, -1), travel), box.ds(1, 1))
    floor = Contact(Plane((0, -0.2), (0, 1)), box.ds(1, 0))
    problem = solved(box, loads=[top, floor])
    bcs = [*twin.rollers(), twin.roller(1, 1, -0.2)]
    expected = solved(twin, bcs=bcs).reaction(bcs[1])
    assert close(problem.reaction(floor), expected) and close(problem.reaction(top), -expected)
    travel.value[1] = 0
    problem.solve(progress=False)
    assert largest(problem.results.von_mises().x.array) < LOOSE * expected[1]
    assert largest(problem.results.contact_pressure().x.array) < LOOSE * expected[1]


@pytest.mark.parametrize("friction", [0, 0.2])
@pytest.mark.parametrize("count", [1, 3])
def test_a_body_that_has_been_pushed_stays_when_the_tool_goes_back(count, friction):
    box = Box((2, 2), degree=2)
    shift = box.constant((0, -0.3))
    tool = Contact(Plane((0, 1.1), (0, -1), shift), box.ds(1, 1), friction)
    problem = solved(box, loads=[tool])
    shift.value[:] = 0.2, 0.1
    for _ in problem.steps(count, progress=False):
        assert close(evaluate(box.u, [(0, 0), (1, 1)]), [(0, -0.2)] * 2)


@pytest.mark.parametrize(
    "material, friction, held",
    [
        (RUBBER, 0, False),
        (RUBBER, 0.1, False),
        (su.VonMises(1, 2, 0.01), 0, True),
        (su.VonMises(1, 2, lambda p: 0.01 + 0.1 * p), 0.1, False),
    ],
)
def test_a_squeezed_body_stays_on_the_floor_when_the_press_opens(material, friction, held):
    box = Box((2, 2))
    shift = box.constant((0, -0.03))
    floor = Contact(Plane((0, 0), (0, 1)), box.ds(1, 0), friction)
    press = Contact(Plane((0, 1), (0, -1), shift), box.ds(1, 1), friction)
    problem = HyperelasticProblem(box.u, material, bcs=[box.roller(0)] * held, loads=[floor, press])
    for shift.value[1] in (-0.03, 0.5, 2):
        problem.solve(progress=False, tolerance=0.05)
        lowest = evaluate(box.u, [(0, 0), (0.5, 0), (1, 0)])[:, 1].min()
        assert abs(lowest) < 0.03 * 1e-3


def floor_parts(box):
    """The measure of the bottom, with the tag 1 up to the middle and 2 beyond."""
    facets = np.sort(box.face(box.dim - 1, 0))
    beyond = mesh.compute_midpoints(box.mesh, box.dim - 1, facets)[:, 0] > 0.5
    tags = mesh.meshtags(box.mesh, box.dim - 1, facets, 1 + beyond.astype(np.int32))
    return ufl.Measure("ds", box.mesh, subdomain_data=tags)


@pytest.mark.parametrize("layout", ["seam", "overlap", "twice", "all", "one rule"])
@pytest.mark.parametrize(
    "kind, form", [(QUAD, {}), (TRIANGLE, {"axisymmetric": True}), (TET, {})], ids=str
)
def test_a_uniform_pressure_stays_uniform_however_contacts_share_the_floor(kind, form, layout):
    box = Box((2, 1, 1) if kind == TET else (4, 2), kind=kind, degree=2)
    ds, up, last = floor_parts(box), np.eye(box.dim)[-1], box.dim - 1
    measures = {
        "seam": [ds(1), ds(2)],
        "overlap": [ds(1), ds((1, 2)), ds(2)],
        "twice": [ds(1) + ds((1, 2))],
        "all": [ufl.ds, ds(2)],
        "one rule": [ds(1, degree=1) + ds(2, degree=0)],
    }[layout]
    contacts = [Contact(Plane(0 * up, up), measure) for measure in measures]
    bcs = [*box.rollers()[:-1], box.roller(last, 1, -0.1)]
    x = box.mesh.geometry.x
    x[:, 0] *= 0.2 + 0.8 * x[:, 0]  # The facets on either side of the seam differ.
    problem = solved(box, bcs=bcs, loads=contacts, **form)
    expected = -evaluate(problem.results.cauchy(), [0.4] * box.dim)[last, last]
    field = problem.results.contact_pressure()
    below = field.function_space.tabulate_dof_coordinates()[:, last] < 1e-5
    assert largest(field.x.array[below] / expected - 1) < 10 * LOOSE
    assert close(sum(map(problem.reaction, contacts)), -problem.reaction(bcs[-1]))
    if layout == "seam":
        share = 0.3**2 if form else 0.3
        assert close(problem.reaction(contacts[0]), -share * problem.reaction(bcs[-1]), 10 * LOOSE)


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("wall", [0, -1], ids=["touching", "apart"])
def test_the_pressure_in_a_corner_is_that_of_its_walls(wall, whole):
    box = Box((2, 2), degree=2)
    floor = Contact(Plane((0, 0), (0, 1)), ufl.ds if whole else box.ds(1, 0))
    side = Contact(Plane((wall, 0), (1, 0)), ufl.ds if whole else box.ds(0, 0))
    bcs = [box.roller(0, 1, -0.05), box.roller(1, 1, -0.05)]
    problem = solved(box, bcs=bcs, loads=[floor, side])
    assert close(*evaluate(problem.results.contact_pressure(), [(0, 0), (0.5, 0)]), 10 * LOOSE)


def test_an_overlap_is_pushed_out_gradually():
    box = Box((2, 2), degree=2)
    contact = Contact(Plane((0, 0.55), (0, -1)), box.ds(1, 1))
    problem = HyperelasticProblem(box.u, RUBBER, bcs=box.rollers(), loads=[contact])
    heights = [evaluate(box.u, (0.5, 1))[1] for _ in problem.steps(3, progress=False)]
    assert close(heights, [-0.15, -0.3, -0.45])


@pytest.mark.parametrize("own", [False, True])
def test_a_long_step_does_not_pass_through(own):
    """A rod ends up wholly beyond a strip, where it would touch nothing."""
    box = Box((20, 1), (10, 0.2), degree=2)
    rod = Cylinder((7, 0.7), (0, 0, 1), 0.4, (0, -2))
    if own:

        def square(x):
            q = [abs(x[0] - 7) - 0.1, abs(x[1] - 0.7) - 0.1]
            outside = ufl.sqrt(sum(ufl.max_value(side, 0) ** 2 for side in q))
            return outside + ufl.min_value(ufl.max_value(*q), 0) - 0.3

        rod = SignedDistance(square, rod.shift)
    contact, support = Contact(rod, box.ds(1, 1)), box.clamp()
    problem = solved(box, bcs=[support], loads=[contact])
    assert evaluate(box.u, (7, 0.2))[1] == pytest.approx(-1.85, abs=0.1)
    assert close(problem.reaction(contact), -problem.reaction(support), 100 * LOOSE)
    # Roughly a cantilever under a point load, which acts along the normal.
    force = 3 * (4 * 5 / 6) * 0.2**3 / 12 * 1.9 / 7**3 * math.cos(1.5 * 1.9 / 7) ** 2
    assert -problem.reaction(contact)[1] == pytest.approx(force, rel=0.1)


def test_a_heavy_strip_lifts_off_the_floor_as_beam_theory_says():
    box, q, lift = Box((16 if SINGLE else 40, 1), (20, 1), degree=2), 1e-9, 2e-9
    floor = Contact(Plane((0, 0), (0, 1)), box.ds(1, 0))
    loads = [floor, BodyForce((0, -q)), Traction((0, 3 * lift), box.ds(0, 1))]
    problem = solved(box, su.NeoHookean(1, 0), bcs=[box.roller(0)], loads=loads)
    length = 2 * 3 * lift / q  # The end force carries half of the part that is in the air.
    assert close(problem.reaction(floor)[1], 20 * q - 3 * lift, 10 * LOOSE)
    rise = q * length**4 / (24 * 2 / 12)
    assert evaluate(box.u, (20, 0.5))[1] == pytest.approx(rise, rel=0.03)


@pytest.mark.sample
def test_the_solvers_agree_on_an_indentation():
    box, answers = Box((4, 4, 2), (1, 1, 0.5), TET, degree=2), []
    contact = Contact(Sphere((0, 0, 1.1), 0.6, (0, 0, -0.15)), box.ds(2, 1))
    for solver in ("direct", "iterative"):
        body, bcs = box.twin(), box.rollers()
        problem = solved(body, bcs=bcs, loads=[contact], solver=solver)
        assert (problem.report.solver == "direct") == (solver == "direct")
        assert problem.report.stable
        assert close(sum(map(problem.reaction, bcs)), -problem.reaction(contact))
        assert largest(np.minimum(problem.results.gap().x.array, 0)) < TIGHT
        answers.append(body.u.x.array)
    assert close(*answers)


@pytest.mark.rounding
def test_a_plate_buckles_a_column_at_eulers_load():
    box = Box((1, 10), (1, 20), degree=2)
    # The plate keeps the end from turning, and lets it sway.
    critical = math.pi**2 / (12 * 20**2)
    contact, material = plate(box, -2 * 20 * critical), su.NeoHookean(1, 0)
    with pytest.warns(SolverWarning, match="loses its stability"):
        problem = solved(box, material, bcs=[box.clamp(1, 0)], loads=[contact])
    assert problem.report.critical_load_factor == pytest.approx(0.5, rel=0.04)


def test_what_the_nodes_cannot_keep_out_is_warned_of():
    box = Box((2, 2), degree=2)
    grain = Contact(Sphere((0.37, 1.1), 0.05, (0, -0.3)), box.ds(1, 1))
    with pytest.warns(SolverWarning, match="pass between"):
        solved(box, bcs=box.rollers(), loads=[grain])
    with pytest.warns(SolverWarning, match="supports hold some nodes inside"):
        solved(box, bcs=[box.clamp()], loads=[plate(box, -0.01)])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("length", [0, 5], ids=["grain", "needle"])
def test_a_thin_obstacle_of_any_shape_is_warned_of(dim, length):
    def distance(x):
        beyond = x[1] - ufl.max_value(ufl.min_value(x[1], 1.1 + length), 1.1)
        return ufl.sqrt(beyond**2 + sum((x[k] - 0.37) ** 2 for k in range(0, dim, 2))) - 0.01

    box = Box([2] * dim, degree=2)
    thin = Contact(SignedDistance(distance, (0, -0.6, 0)[:dim]), box.ds(1, 1))
    with pytest.warns(SolverWarning, match="pass between"):
        solved(box, bcs=box.rollers(), loads=[thin])


def test_bad_input_is_refused():
    box = Box((2, 2), degree=2)
    top, flat = box.ds(1, 1), Plane((0, 1), (0, -1))

    def problem(obstacle=flat, ds=top, **keywords):
        loads = [Contact(obstacle, ds)]
        return HyperelasticProblem(box.u, RUBBER, bcs=box.rollers(), loads=loads, **keywords)

    shift = box.constant((0, 0))
    spoilt = problem(Plane((0, 1), (0, -1), shift))
    shift.value[1] = math.nan
    for build, message in [
        (lambda: Plane((0, 0), (0, 0)), "normal is zero"),
        (lambda: Plane(shift, (0, 1)), "plain numbers"),
        (lambda: Sphere((0, 0), -1), "positive"),
        (lambda: Sphere((0, 0), 1, box.u), "cannot vary in space"),
        (lambda: Contact(flat, ufl.dx), "ds"),
        (lambda: Contact(box.mesh, top), "or a measure"),
        (lambda: Contact(flat, top, -0.1), "friction is -0.1"),
        (lambda: problem(Sphere((0, 0, 0), 1)), "3 components"),
        (lambda: problem(Plane((0, 1), (0, -1), (0, 0, 1))), "3 components"),
        (lambda: problem(Cylinder((0, 0), (0, 1), 1)), "circle"),
        (lambda: problem(SignedDistance(lambda x: x)), "UFL scalar"),
        (lambda: problem(ds=top(7)), "tag 7"),
        (lambda: problem(inverse=True), "inverse=True cannot go with Contact"),
        (lambda: problem().residual_form, "no residual_form"),
        (lambda: problem().results.gap(Contact(flat, top)), "no such contact"),
        (lambda: spoilt.solve(progress=False), "shift is NaN"),
    ]:
        with pytest.raises((TypeError, ValueError, ConvergenceError), match=message):
            build()
