"""The equations are fixed, the tangent is theirs, and each input has one value at each instant."""

import math

import numpy as np
import pytest
from bodies import COMM, RUBBER, SINGLE, TET, TRIANGLE, Box, close, largest

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    Contact,
    HyperelasticProblem,
    Plane,
    Pressure,
    SolverWarning,
    Sphere,
    Traction,
    WeakTerm,
    evaluate,
)
from stable_ufl.fem.model.loading import Schedule
from stable_ufl.fem.nonlinear.run import Request

QUIET = {"progress": False}
INCOMPRESSIBLE = su.IsochoricNeoHookean(1) + su.Volumetric(math.inf)


def pad(box, **keywords):
    shift = box.constant((0.5, -0.2))
    bcs = [box.clamp(1, 1, shift), box.clamp(1, 0)]
    problem = HyperelasticProblem(box.u, INCOMPRESSIBLE, bcs=bcs, pressure=box.scalar(), **keywords)
    return problem, shift, lambda: problem.reaction(bcs[0])


def there_and_back(problem, shift):
    for shift.value[:] in ((-0.4, 0.3), (0.5, -0.2)):
        list(problem.arc_length(**QUIET))


ROUTES = {
    "steps": ({}, lambda problem, _: list(problem.steps(5, **QUIET))),
    "arc length, after another solve": ({}, there_and_back),
    "iterative": ({"solver": "iterative"}, None),
    "few iterations": ({"petsc_options": {"snes_max_it": 4}}, None),
    "unchecked": ({"check_stability": False}, None),
}


@pytest.mark.parametrize("route", ROUTES)
def test_every_route_leads_to_one_answer(route):
    box, (keywords, solve) = Box((8, 2), (4, 1), TRIANGLE, degree=2), ROUTES[route]
    plain, _, expected = pad(box)
    plain.solve(**QUIET)
    problem, shift, force = pad(box.twin(), **keywords)
    solve(problem, shift) if solve else problem.solve(**QUIET)
    assert close(force(), expected())


def flat(**keywords):
    return Box((2, 2), kind=TRIANGLE, degree=2), keywords


FORMULATIONS = {
    "3D": lambda: (Box((1, 1, 2), kind=TET, degree=2), {}),
    "plane strain": flat,
    "plane stress": lambda: flat(plane_stress=True),
    "axisymmetric": lambda: flat(axisymmetric=True),
    "inverse": lambda: flat(inverse=True),
    "mixed": lambda: flat(pressure=True),
    "mixed axisymmetric": lambda: flat(pressure=True, axisymmetric=True),
    "mixed inverse": lambda: flat(pressure=True, inverse=True),
    "Q1-P0": lambda: (Box((2, 1, 1)), {"pressure": True}),
    "growth": lambda: flat(material=lambda m: su.Eigenstrained(m, 0.1)),
    "viscous": lambda: flat(material=lambda m: m + su.Maxwell(1, 1), pressure=True),
    "plastic": lambda: flat(material=lambda _: su.VonMises(1, 2, lambda p: 0.01 + p)),
    "by cell": lambda: flat(material=lambda m: {1: m, 2: RUBBER}, pressure=True),
}


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("name", FORMULATIONS)
def test_the_tangent_is_the_derivative_of_the_residual(name, solver):
    box, keywords = FORMULATIONS[name]()
    material = keywords.pop("material", lambda m: m)(su.IsochoricNeoHookean(1) + su.Volumetric(9))
    if keywords.get("pressure"):
        keywords["pressure"] = box.scalar("DG", 0) if name == "Q1-P0" else box.scalar()
    keywords |= {"bcs": [box.clamp()], "cell_tags": box.halves(), "check_stability": False}
    loads = [Pressure(0.1, box.ds(1, 1)), Traction(np.full(box.dim, 0.05), box.ds())]
    problem = HyperelasticProblem(box.u, material, loads=loads, solver=solver, **keywords)
    run, _ = problem._analysis._begin(Schedule(duration=1.0), Request())
    equations, linear, random = run.equations, run.solver, np.random.default_rng(COMM.rank)
    # Every point strains far beyond yield, so that no difference spans a kink.
    box.u.interpolate(lambda x: 0.1 * x[0] * (1 + x[::-1] ** 2)[-box.dim :])
    x, split = problem._body.unknowns.get(), equations.unknowns.split
    x[split:] = 0.3
    linear.use_full_precision(), linear.use_full_quadrature()
    with linear.active():
        linear.linearise(equations.tangent(x, 1.0))
    motion, h = equations.unknowns.restrict(random.uniform(-1, 1, x.size)), 5e-4 if SINGLE else 1e-6
    ahead, behind = (equations.forces(x + s * motion * linear.scales.columns, 1.0) for s in (h, -h))
    expected = linear.scaled((ahead - behind) / (2 * h))
    assert close(linear.times(motion), expected, 1e-2 if SINGLE else 2e-6)


def test_a_fallback_is_recorded_and_keeps_what_the_user_has_set():
    box, norms = Box(kind=TET, degree=2), []
    problem = box.cantilever(
        solver="iterative", petsc_options={"ksp_max_it": 1, "mat_mumps_icntl_14": 77}
    )
    problem.snes.getKSP().setMonitor(lambda ksp, *_: norms.append(ksp.getType()))
    with pytest.warns(SolverWarning, match="Falling back"):
        assert problem.solve(**QUIET).fallbacks[-1] == "the direct solver"
    assert norms[-1] == "preonly"
    assert problem.snes.getKSP().getPC().getFactorMatrix().getMumpsIcntl(14) == 77


def test_a_search_for_a_mode_leaves_the_linear_solver_as_it_was():
    problem = Box(kind=TET, degree=2).cantilever(solver="iterative")
    problem.solve(**QUIET)
    solver = problem._analysis.solver
    plan = solver.plan
    with solver.active():
        assert solver.negative_mode() is None
    assert (solver.plan, problem.snes.getKSP().getType()) == (plan, "cg")


def test_an_instability_of_the_mixed_form_names_the_keyword():
    box = Box((4, 16), (1, 1.5), degree=2)
    bcs = [box.roller(0), box.roller(0, 1, -0.3), box.roller(1)]
    keywords = {"bcs": bcs, "pressure": box.scalar(), "stabilisation": 0}
    with pytest.warns(SolverWarning) as caught:
        HyperelasticProblem(box.u, INCOMPRESSIBLE, **keywords).solve(**QUIET)
    assert any("stabilisation=30" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("kind", ["Constant", "Function"])
@pytest.mark.parametrize("ambient", [0, 293])
def test_a_temperature_moves_in_the_strain_and_in_the_yield_stress_alike(kind, ambient, folder):
    """A bar between walls flows all along, so its force follows the yield stress."""

    def heated(box):
        T = box.constant(0) if kind == "Constant" else box.scalar()
        warmth, end = T - ambient, box.roller(0, 1)
        steel = su.VonMises.from_young(2e5, 0.3, 60 - 0.05 * warmth)
        material = su.Eigenstrained(steel, 1e-5 * warmth)
        problem = HyperelasticProblem(box.u, material, bcs=[*box.rollers(), end])
        return problem, T.value if kind == "Constant" else T.x.array, end

    problem, T, end = heated(box := Box((1, 1, 1)))
    for warmths in ([200, 400], [500, 600]):
        T[...] = ambient + warmths[-1]
        for warmth, _ in zip(warmths, problem.steps(2, **QUIET), strict=True):
            stress = (60 - 0.05 * warmth) * (1 + 1e-5 * warmth) ** 3
            assert close(-problem.reaction(end)[0], stress, 1e-3)
            assert close(
                evaluate(problem.results.von_mises(), (0.5,) * 3), 60 - 0.05 * warmth, 1e-3
            )
            if warmth == 200:
                problem.save(folder / "warm.h5")
    problem, T, end = heated(box.twin())
    problem.load(folder / "warm.h5")
    T[...] = ambient + 400
    next(problem.steps(2, **QUIET))
    assert close(-problem.reaction(end)[0], 45 * 1.003**3, 1e-3)


def test_a_modulus_that_also_scales_the_loads_keeps_its_value():
    box = Box((1, 1))
    mu, end = box.constant(3), box.roller(0, 1)
    material = su.NeoHookean(mu, 0) + su.ActiveTension(1e-4 * mu, (1, 0))
    spring = WeakTerm(lambda u, v: mu * u[1] * v[1] * box.ds(1, 1))
    loads = [BodyForce((0, 1e-4 * mu)), spring]
    problem = HyperelasticProblem(box.u, material, bcs=[*box.rollers(), end], loads=loads)
    rises = [evaluate(box.u, (1, 1))[1] for _ in problem.steps(2, **QUIET)]
    assert close(rises, np.array([0.5, 1]) * 0.5e-4 / 3, 1e-3)


def test_friction_follows_its_coefficient_along_a_path():
    box = Box((2, 1), (1, 0.2))
    shift, friction = box.constant((0, -0.01)), box.constant(0.1)
    plate = Contact(Plane((0, 0.2), (0, -1), shift), box.ds(1, 1), friction)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp(1, 0)], loads=[plate])

    def path(t):
        shift.value[0], friction.value = t, 0.1 + 0.1 * t

    forces = [problem.reaction(plate) for _ in problem.steps(2, path=path, tolerance=0.1, **QUIET)]
    assert close([-x / y for x, y in forces], [0.15, 0.2], 1e-3)


@pytest.mark.filterwarnings("ignore:Rounding in float32")
@pytest.mark.parametrize("friction", [0, 0.3])
def test_arc_length_with_contact_agrees_with_load_control(friction):
    def solved(box, route):
        ball = Contact(Sphere((0.4, 1.5), 1, (0.02, -0.1)), box.ds(1, 1), friction)
        keywords = {"bcs": [box.clamp(1, 0)], "loads": [ball, BodyForce((0.05, 0))]}
        problem = HyperelasticProblem(box.u, RUBBER, **keywords)
        assert len(list(getattr(problem, route)(**QUIET))) < 100
        return problem.reaction(ball)

    box = Box((4, 2), (1, 0.5), degree=2)
    forces = solved(box, "arc_length"), solved(box.twin(), "steps")
    assert close(*forces, 3e-3 if friction or SINGLE else 1e-7)


@pytest.mark.filterwarnings("ignore:Rounding in float32")
@pytest.mark.rounding
def test_arc_length_takes_an_arch_through_its_snap_and_onto_a_floor():
    def follow(*contact):
        box = Box((5, 1), (5, 0.5), degree=2)
        bcs, top, below = [box.roller(0), box.clamp(0, 1)], box.ds(1, 1), box.ds(1, 0)
        x = box.mesh.geometry.x
        x[:, 1] += 1.2 * np.cos(np.pi / 10 * x[:, 0]) ** 2
        loads = [Traction((0, -0.02), top), *(Contact(plane, below) for plane in contact)]
        problem = HyperelasticProblem(box.u, su.NeoHookean(1, 0), bcs=bcs, loads=loads)
        steps = list(problem.arc_length(**QUIET))
        return problem, len(steps), box

    free, (held, steps, box) = follow()[0], follow(Plane((0, -1.0), (0, 1)))
    assert held.report.limit_points[0] == pytest.approx(free.report.limit_points[0], rel=1e-3)
    assert evaluate(box.u, (0, 1.2))[1] == pytest.approx(-2.2, rel=0.03)
    assert largest(np.minimum(held.results.gap().x.array, 0)) < 1e-4
    assert held.report.stable and steps < 100


def test_an_error_in_a_path_on_one_rank_is_raised_on_all():
    box = Box((2, 2))
    load = box.constant((0, 0))

    def path(t):
        load.value[0] = 0.1 * t
        if COMM.rank == COMM.size - 1 and t > 0.35:
            raise OSError("no such table")

    problem = box.cantilever(load)
    with pytest.raises((OSError, RuntimeError), match="no such table"):
        problem.solve(path=path, **QUIET)
    assert close(problem.reaction(box.support)[0], -0.03, 1e-3)
