"""Contact between deformable bodies, against closed forms and against one body in place of two."""

import math
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import COMM, HEX, LOOSE, QUAD, RUBBER, SINGLE, TET, TRIANGLE, close, largest
from dolfinx import fem
from pairs import EXACT, Blocks, cylinders, solved, squeezed, stack

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    Contact,
    ConvergenceError,
    HyperelasticProblem,
    Pressure,
    Rigid,
    SolverWarning,
    Tie,
    Traction,
    evaluate,
)


def touching(pair, friction=0, swapped=False):
    return Contact(*pair.joint()[:: -1 if swapped else 1], friction=friction)


@pytest.mark.parametrize(
    "kind, degree, p, swapped, keywords",
    [
        (QUAD, 1, 0.3, False, {}),
        (QUAD, 2, 1e-12, True, {"solver": "iterative"}),
        (TRIANGLE, 1, 1e-12, True, {}),
        (TRIANGLE, 2, 0.3, False, {"plane_stress": True}),
        (QUAD, 2, 0.3, True, {"axisymmetric": True}),
        (QUAD, 1, 1e-12, False, {"axisymmetric": True}),
        (HEX, 1, 0.3, True, {}),
        (HEX, 2, 1e-12, False, {}),
        (TET, 1, 1e-12, False, {}),
        (TET, 2, 0.3, True, {"solver": "iterative"}),
    ],
)
def test_the_patch_test(kind, degree, p, swapped, keywords):
    """Only contact holds the upper block up. The facets are unequal, and no parallelograms."""
    dim = 3 if kind in (TET, HEX) else 2
    pair = stack(dim, kind, degree)
    contact, bcs, top = touching(pair, swapped=swapped), pair.rollers(), pair.ds((1, dim - 1, 1))
    pair.bend(1, lambda x: [x[0] + 0.2 * x[0] * (1 - x[0]) * (1 + x[1] * (dim == 3)), *x[1:]])
    problem = solved(pair, bcs=bcs, loads=[contact, Pressure(p, top)], **keywords)
    free = 2 if dim == 3 or {"plane_stress", "axisymmetric"} & set(keywords) else 1
    across, along = squeezed(p, free)
    pressure = problem.results.contact_pressure().x.array
    for part in 0, 1:
        X, u = pair.nodes(part)
        assert close(u, X * ([across] * (dim - 1) + [along]), EXACT)
        there = pressure[pair.nodes_of(part)][abs(X[:, -1] - 1) < 1e-5]
        assert largest(there / p - 1) < 10 * EXACT
    force = p * (1 + across) ** free * (math.pi if "axisymmetric" in keywords else 1)
    assert close(problem.reaction(contact)[-1], -force if swapped else force, EXACT)


@pytest.mark.parametrize("size, modulus, offset", [(3e-4, 2e9, 0), (1, 1, 64)])
def test_neither_units_nor_the_origin_matter(size, modulus, offset):
    pair = stack(2, degree=2)
    contact, bcs = touching(pair), [*pair.rollers(), pair.hold((1, 1, 1), -2e-12 * size)]
    for part in 0, 1:
        pair.bend(part, lambda x: size * x + offset)
    problem = solved(pair, su.NeoHookean(modulus, 4 * modulus), bcs=bcs, loads=[contact])
    assert close(problem.reaction(contact)[1], 10 / 3 * 1e-12 * modulus * size, EXACT)


@pytest.mark.parametrize("gap", [0.3, -0.1])
@pytest.mark.sample
def test_a_gap_closes_and_an_overlap_is_pushed_out(gap):
    pair = stack(2, degree=2, gap=gap)
    across, along = squeezed(0.2, 1)
    contact, bcs = touching(pair), [*pair.rollers(), pair.hold((1, 1, 1), 2 * along - gap)]
    problem = solved(pair, bcs=bcs, loads=[contact])
    assert close(problem.reaction(contact)[1], 0.2 * (1 + across), EXACT)


@pytest.mark.parametrize("gap, friction", [(0, 0), (2.5, 0.5)])
@pytest.mark.rounding
def test_a_block_that_only_contact_holds_falls_onto_another(gap, friction):
    """Without friction it would slide to an edge, where the base is softer."""
    pair = Blocks(((8, 3), (-1, -1), (1, 0)), ((3, 2), (-0.5, gap), (0.5, gap + 0.5)), degree=2)
    contact, weight = touching(pair, friction), BodyForce((0, -0.1))
    with nullcontext() if friction else pytest.warns(SolverWarning, match="support the part"):
        problem = solved(pair, bcs=[pair.hold((0, 1, 0), (0, 0))], loads=[contact, weight])
    assert close(problem.reaction(contact), [0, 0.05], 100 * EXACT)
    assert largest(pair.nodes(1)[1] + np.array([0, gap])) < 0.1


def test_a_block_that_is_pulled_off_another_is_an_error():
    pair = stack(2)
    loads = [touching(pair), Traction((0, 0.1), pair.ds((1, 1, 1)))]
    with pytest.raises(ConvergenceError, match="nothing holds the body"):
        solved(pair, bcs=pair.rollers(), loads=loads)


def test_no_step_carries_a_thin_sheet_through_another():
    pair = Blocks(((8, 1), (0, -0.1), (2, 0)), ((5, 1), (0, 2), (1.5, 2.1)), degree=2)
    bcs = [pair.hold((0, 1, 0), (0, 0)), pair.hold((1, 1, 1), (0, -2.02))]
    contact = Contact(pair.all_of(0), pair.all_of(1))
    problem = solved(pair, bcs=bcs, loads=[contact])
    assert problem.reaction(contact)[1] > 0.5


def hertz(force, R=50.0):
    """The half-width and the peak pressure of two like cylinders of RUBBER."""
    a = math.sqrt(4 * force * (R / 2) / (math.pi * 5 / 3))
    return a, 2 * force / (math.pi * a)


@pytest.mark.parametrize("strain", [1e-3, 1e-10])
def test_hertz(strain):
    pair = cylinders(50 * strain)
    force = math.pi * 5 / 3 * (50 * strain) ** 2 / 100
    a, peak = hertz(force)
    width = pair.mesh.comm.allreduce(pair.mesh.geometry.x[:, 0].max(initial=0), max)
    contact, push = touching(pair), Traction((0, -force / 2 / width), pair.ds((1, 1, 1)))
    problem = solved(pair, bcs=pair.rollers(), loads=[contact, push])
    r = np.array([0, 0.3, 0.6, 1.2])
    for sign in -1, 1:
        points = np.column_stack([a * r, sign * ((a * r) ** 2 / 100 + 1e-4 * a)])
        found = evaluate(problem.results.contact_pressure(), points)
        assert close(found, peak * np.sqrt(np.maximum(1 - r**2, 0)), 0.02)


def test_hertz_in_space():
    """A quarter of two like balls."""
    a, R = 1e-3, 1.0
    blocks = ((14, 14, 3), (0, 0, -1), (1, 1, 0)), ((12, 12, 3), (0, 0, 0), (1, 1, 1))
    pair = Blocks(*blocks, degree=2, curved=True)
    contact, bcs = touching(pair), [*pair.rollers(), pair.hold((1, 2, 1), -0.9 * a**2 * 2 / R)]
    for part, sign in enumerate((-1, 1)):

        def place(x, sign=sign):
            # Cells grow by whole layers, so that their edges stay straight.
            inner = [0, 0.3, 0.6, 0.8, 1] if sign < 0 else [0, 0.36, 0.7, 0.95]
            s = a * np.interp(x[:2], np.linspace(0, 1, len(inner) + 3), [*inner, 1.25, 2.6, 8])
            depth = a * np.interp(abs(x[2]), np.linspace(0, 1, 4), [0, 0.4, 1.8, 8])
            return *s, sign * (depth + (s**2).sum(axis=0) / (2 * R) * (1 - abs(x[2])))

        pair.bend(part, place)
    problem = solved(pair, bcs=bcs, loads=[contact])
    force, stiffness = 4 * problem.reaction(contact)[2], 2.8 / (1 - 0.4**2) / 2
    radius = (3 * force * R / 2 / (4 * stiffness)) ** (1 / 3)
    r = np.array([0, 0.36, 0.6, 1.4])
    points = np.column_stack([radius * r, 0 * r, (radius * r) ** 2 / (2 * R) + 1e-4 * a])
    found = evaluate(problem.results.contact_pressure(), points)
    peak = 3 * force / (2 * math.pi * radius**2)
    assert close(found, peak * np.sqrt(np.maximum(1 - r**2, 0)), 0.02)


def test_partial_slip_follows_cattaneo_and_mindlin():
    a, R, count = 1e-4, 1.0, 48
    blocks = ((count, 6), (-1, -1), (1, 0)), ((count - 7, 6), (-1, 0), (1, 1))
    pair = Blocks(*blocks, degree=2, curved=True)
    top = pair.constant((0, -3.5 * a**2 / R))
    contact, bcs = touching(pair, 0.3), [pair.hold((0, 1, 0), (0, 0)), pair.hold((1, 1, 1), top)]
    for part, sign in enumerate((-1, 1)):

        def place(x, sign=sign):
            s = a * (1.5 * x[0] + 15 * x[0] ** 11)
            depth = a * (0.8 * abs(x[1]) + 15 * abs(x[1]) ** 3)
            return s, sign * (depth + s**2 / (2 * R) * (1 - abs(x[1])))

        pair.bend(part, place)
    problem = HyperelasticProblem(pair.u, RUBBER, bcs=bcs, loads=[contact])
    problem.solve(progress=False, tolerance=0.01)
    s = a * np.linspace(-1.2, 1.2, 241)
    sides = [np.column_stack([s, sign * (s**2 / (2 * R) + 1e-6 * a)]) for sign in (-1, 1)]

    def slip():
        return evaluate(pair.u, sides[1])[:, 0] - evaluate(pair.u, sides[0])[:, 0]

    before = slip()
    top.value[0] = 0.8 * a**2 / R
    problem.solve(progress=False, tolerance=0.01)
    Q, P = abs(problem.reaction(contact))
    stuck = 0.01 * a * np.count_nonzero(abs(slip() - before) < 2e-3 * top.value[0])
    assert 0.4 < Q / (0.3 * P) < 0.9
    assert abs(stuck - 2 * hertz(P, R)[0] * math.sqrt(1 - Q / (0.3 * P))) < 3 * a / count


def test_the_rounded_punch_of_nafems():
    """Code_Aster's values. Ours converge to 2.4% more, and linear cells give 0.2% more here."""
    smooth, rough = sinking(0), sinking(0.1)
    assert [smooth, rough] == pytest.approx([0.13073, 0.12858], rel=0.03)
    assert smooth - rough == pytest.approx(0.13073 - 0.12858, rel=0.05)


def sinking(friction):
    pair = Blocks(((20, 8), (0, -1), (1, 0)), ((16, 6), (0, 0), (1, 1)), degree=2, curved=True)
    contact, push = touching(pair, friction), Pressure(100, pair.ds((1, 1, 1)))
    bcs = [pair.hold((0, 1, 0), (0, 0)), pair.hold((0, 0, 0)), pair.hold((1, 0, 0))]

    def base(x):
        r = np.interp(x[0], [0, 0.3, 0.8, 1], [0, 34, 46, 100])
        return r, 200 * (0.05 * x[1] + 0.95 * x[1] ** 3)

    def punch(x):
        r = np.interp(x[0], [0, 5 / 16, 9 / 16, 14 / 16, 1], [0, 35, 40, 43, 47])
        lift = 10 - np.sqrt(100 - np.maximum(r - 40, 0) ** 2)
        height = 100 * (0.1 * x[1] + 0.9 * x[1] ** 3)
        return r * (1 + 3 / 47 * np.minimum(height / 6, 1)), lift + height * (1 - lift / 100)

    pair.bend(0, base)
    pair.bend(1, punch)
    metals = {k: su.NeoHookean(E / 2.6, E * 0.3 / 0.52) for k, E in enumerate((70e3, 210e3))}
    keywords = {"bcs": bcs, "loads": [contact, push], "axisymmetric": True}
    problem = HyperelasticProblem(pair.u, metals, cell_tags=pair.tags, **keywords)
    problem.solve(progress=False, tolerance=0.01)
    return -evaluate(pair.u, (0, -1e-3))[1]


def slider(friction=0, comm=COMM, material=RUBBER, **keywords):
    """A round slider that is pressed into a base, and the Constant that moves it."""
    blocks = ((12, 3), (-1, -0.6), (1, 0)), ((7, 2), (-0.4, 0), (0.4, 0.4))
    pair = Blocks(*blocks, degree=2, curved=True, comm=comm)
    shift, contact = pair.constant((0, -0.06)), touching(pair, friction)
    bcs = [pair.hold((0, 1, 0), (0, 0)), pair.hold((1, 1, 1), shift)]
    pair.bend(1, lambda x: (x[0], x[1] + x[0] ** 2 * (1 - x[1] / 0.4)))
    if keywords.pop("mixed", False):
        keywords["pressure"] = pair.scalar()
    problem = HyperelasticProblem(pair.u, material, bcs=bcs, loads=[contact], **keywords)
    return problem, shift, contact, bcs, pair


def test_forces_balance_and_are_smooth_over_nodes_and_off_the_edge():
    problem, shift, contact, bcs, _ = slider()
    problem.solve(progress=False)
    shift.value[0], forces = 1.5, []
    for _ in problem.steps(60, progress=False):
        forces.append(problem.reaction(contact))
        assert abs(problem.reaction(bcs[0]) - forces[-1]).max() < LOOSE * forces[0][1]
        assert abs(problem.reaction(bcs[1]) + forces[-1]).max() < LOOSE * forces[0][1]
    forces = np.array(forces) / forces[0][1]
    assert abs(np.diff(forces[:24], 2, axis=0)).max() < 0.01  # Over four facets.
    assert abs(np.diff(forces, axis=0)).max() < 0.2
    assert not forces[-1].any()


@pytest.mark.parametrize(
    "keywords",
    [
        {"friction": 0.3},
        {"mixed": True, "material": su.IsochoricNeoHookean(1) + su.Volumetric(math.inf)},
        {"material": su.IsochoricNeoHookean(1) + su.Maxwell(1, 1) + su.Volumetric(10)},
    ],
    ids=["friction", "mixed", "memory"],
)
@pytest.mark.rounding
def test_neither_the_partition_nor_the_solver_matters(keywords):
    found = []
    for comm, solver in (MPI.COMM_SELF, "direct"), (COMM, "iterative"):
        problem, shift, contact, *_ = slider(comm=comm, solver=solver, **keywords)
        problem.solve(progress=False, tolerance=0.9)
        shift.value[0] = 0.1
        # A history depends on its steps, so this tolerance leaves them to the pauses.
        list(problem.steps(8, progress=False, duration=1, tolerance=0.9))
        found.append(problem.reaction(contact))
    assert close(*found)
    assert "friction" not in keywords or -found[0][0] / found[0][1] == pytest.approx(0.3, rel=0.2)


@pytest.mark.sample
def test_the_partition_does_not_change_the_steps_that_a_history_chooses():
    found, material = [], su.IsochoricNeoHookean(1) + su.Maxwell(1, 1) + su.Volumetric(10)
    for comm in MPI.COMM_SELF, COMM:
        problem, shift, contact, *_ = slider(0.3, comm, material, solver="direct")
        shift.value[0] = 0.1
        problem.solve(progress=False, duration=1, tolerance=0.02)
        found.append(problem.reaction(contact))
    assert close(*found)


@pytest.mark.sample
def test_a_saved_state_goes_on_with_its_friction(folder):
    ends = []
    for restarted in False, True:
        problem, shift, contact, *_ = slider(0.5)
        shift.value[0] = 0.03
        if restarted:
            problem.load(folder / "state")
        else:
            problem.solve(progress=False, tolerance=0.05)
            problem.save(folder / "state")
        ends.append(problem.reaction(contact))
        shift.value[0] = 0.02
        problem.solve(progress=False, tolerance=0.05)
        ends.append(problem.reaction(contact))
    assert close(ends[2:], ends[:2], 100 * LOOSE)


IN_MOTION = Path(__file__).parent / "data" / "version-2-in-motion.h5"


def in_motion(comm=COMM):
    """The slider, with mass."""
    problem, shift, contact, *_ = slider(0.5, comm, density=1)
    shift.value[0] = 0.03
    return problem, contact


def write_in_motion():
    problem, _ = in_motion(MPI.COMM_SELF)
    problem.solve(duration=1, inertia=True, tolerance=0.1)
    problem.save(IN_MOTION)


@pytest.mark.sample
def test_a_file_with_a_velocity_and_contact_between_bodies_opens():
    """The values are those that the problem had when the file was written."""
    problem, contact = in_motion()
    problem.load(IN_MOTION)
    assert problem.results.kinetic_energy() == pytest.approx(0.000499096, rel=1e-4)
    assert close(problem.reaction(contact), [-0.0233458, 0.117344], 1e-4)


def test_arc_length_ends_where_load_control_does():
    (first, _, one, *_), (second, _, other, *_) = slider(), slider()
    first.solve(progress=False)
    list(second.arc_length(progress=False))
    assert close(second.reaction(other), first.reaction(one))


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_rigid_part_presses_one_body_on_another(solver):
    pair = stack(2, degree=2)
    along = squeezed(0.1, 1)[1]
    grip = Rigid(pair.ds((1, 1, 1)), (0, 2), shift=(0, None), rotation=0, force=(0, -0.1))
    contact, bcs = touching(pair), [pair.hold((0, 1, 0), (0, 0)), grip]
    problem = solved(pair, bcs=bcs, loads=[contact], solver=solver)
    assert close(problem.reaction(contact), [0, 0.1], 0.01)
    assert close(problem.reaction(contact)[1], 0.1)
    assert 2 * along < problem.motion(grip).shift[1] < 1.5 * along


ROD = su.NeoHookean(0.5, 0)  # Young's modulus is 1, and nothing contracts.


@pytest.mark.long
def test_a_bar_hands_its_speed_to_another_and_no_energy_is_gained():
    pair = Blocks(((1, 12), (0, -1), (0.1, 0)), ((2, 11), (0, 1e-3), (0.1, 1.001)), degree=2)
    problem = HyperelasticProblem(pair.u, ROD, loads=[touching(pair)], density=1)
    speeds = problem.velocity.x.array[1::2]
    speeds[pair.nodes_of(0)] = 0.01
    initial, damped = problem.results.kinetic_energy(), [0.0]
    for _ in problem.steps(duration=2.4, inertia=True, tolerance=0.02, progress=False):
        damped.append(problem.report.numerical_damping / initial)
    dx = ufl.Measure("dx", pair.mesh, subdomain_data=pair.tags)
    forms = (fem.form(problem.velocity[1] * dx(part)) for part in (0, 1))
    means = np.array([COMM.allreduce(fem.assemble_scalar(form)) / 0.1 for form in forms])
    assert close(means, [0, 0.01], 0.03)
    assert close(means.sum(), 0.01, 10 * LOOSE)
    assert np.diff(damped).min() > -1e-5


def test_two_bars_that_are_pressed_together_vibrate_as_one():
    pair = Blocks(((2, 5), (0, 0), (0.5, 1)), ((3, 4), (0, 1), (0.5, 2)), degree=2)
    sides = [pair.hold((part, 0, 1)) for part in (0, 1)]
    bcs = [*pair.rollers(), *sides, pair.hold((1, 1, 1), -1e-6)]
    problem = solved(pair, ROD, bcs=bcs, loads=[touching(pair)], density=1)
    assert [mode.frequency for mode in problem.modes(2)] == pytest.approx([1 / 4, 1 / 2], rel=1e-3)


@pytest.mark.rounding
def test_a_column_of_two_blocks_buckles_as_one():
    """Without friction the joint would slide, at a lower load."""
    found, width = [], 0.4
    for joint in "contact", "tie":
        pair = Blocks(((2, 8), (0, 0), (width, 2)), ((3, 7), (0, 2), (width, 4)), degree=2)
        bcs = [pair.hold((0, 1, 0), (0, 0)), pair.hold((1, 1, 1), (0, -0.2))]
        loads = [touching(pair, friction=0.5)] * (joint == "contact")
        # Single precision may take its own rounding for an imperfection.
        with pytest.warns(SolverWarning, match="loses its stability" + "|snapped" * SINGLE):
            problem = solved(pair, ROD, bcs=bcs + [Tie(*pair.joint())] * (not loads), loads=loads)
        found.append(problem.report.critical_load_factor)
    # Euler's strain, with Engesser's correction for shear.
    strain = 4 * math.pi**2 * width**2 / 12 / 4**2
    assert found[1] == pytest.approx(4 * strain / (1 + 2.4 * strain) / 0.2, rel=0.06)
    assert found[0] == pytest.approx(found[1], rel=0.05)


def test_surfaces_that_share_some_facets_are_refused():
    pair = stack(2)
    contact = Contact(pair.all_of(0), pair.ds((0, 1, 1), (1, 1, 0)))
    with pytest.raises(ValueError, match="share some of their facets"):
        solved(pair, bcs=pair.rollers(), loads=[contact])


def test_a_lip_seal_is_pushed_onto_a_soft_shaft():
    """In axisymmetry, the first entry of the reaction is the whole radial force."""
    forces = []
    for solver in "direct", "iterative":
        pair = Blocks(((5, 30), (0, 0), (1, 1)), ((14, 3), (2, 0), (3, 1)), degree=2, curved=True)
        bcs = [pair.hold((0, 0, 0)), pair.hold((0, 1, 0), (0, 0)), pair.hold((1, 0, 1), (0, -7))]
        shaft, lip = pair.ds((0, 0, 1), (0, 1, 1)), pair.ds((1, 0, 0), (1, 1, 0), (1, 1, 1))
        pair.bend(0, lambda x: (x[0] * (10 - 18 * np.maximum(x[1] - 0.7, 0) ** 2), 12 * x[1]))

        def place(x):
            s = x[0] - 2
            rounded = 0.3 * (1 - s) ** 8 * (1 - x[1])
            return 9.3 + 5 * s, 14.2 - 3 * s + (0.7 + 0.9 * s) * x[1] + rounded

        pair.bend(1, place)
        contact, keywords = Contact(shaft, lip, 0.2), {"axisymmetric": True, "solver": solver}
        materials = {0: su.NeoHookean(3, 30), 1: su.NeoHookean(1, 10)}
        problem = HyperelasticProblem(
            pair.u, materials, cell_tags=pair.tags, bcs=bcs, loads=[contact], **keywords
        )
        problem.solve(progress=False, tolerance=0.01)
        forces.append(problem.reaction(contact))
    assert close(*forces, 1e-3)
    assert forces[0][1] / forces[0][0] == pytest.approx(0.2, rel=0.02)
