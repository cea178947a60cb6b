"""Gradients against differences of whole solves and against closed forms, and what is refused."""

import numpy as np
import pytest
import ufl
from bodies import COMM, LOOSE, SINGLE, TET, TIGHT, Box, close
from dolfinx import fem, mesh
from pairs import Blocks

import stable_ufl as su
from stable_ufl.fem import (
    Cavity,
    Contact,
    ConvergenceError,
    HyperelasticProblem,
    Periodic,
    Plane,
    Pressure,
    Rigid,
    Roller,
    SignedDistance,
    Sphere,
    Springs,
    Tie,
    WeakTerm,
)

# The step of a central difference as a share of each value, and how well it then agrees.
STEP, AGREE = (2e-2, 1e-2) if SINGLE else (1e-4, 1e-6)


def values(x):
    if isinstance(x, mesh.Mesh):
        return x.geometry.x
    return x.value if isinstance(x, fem.Constant) else x.x.array


def direction_of(parameter):
    """A change of a parameter that is uneven, and the same on all ranks that share a node."""
    if isinstance(parameter, mesh.Mesh):
        x = parameter.geometry.x
        return 0.1 * np.sin(2 * np.pi * (x + x[:, [1, 0, 2]]) + 1) * (np.ptp(x, axis=0) > 0)
    now = values(parameter)
    if isinstance(parameter, fem.Function):
        return now * np.cos(20 * now)
    return abs(now).max() * np.linspace(1, 0.4, now.size).reshape(now.shape)


def product(parameter, slope, direction):
    if isinstance(parameter, fem.Constant):
        assert slope.shape == parameter.ufl_shape
        return np.sum(slope * direction)
    if isinstance(parameter, mesh.Mesh):
        return COMM.allreduce(
            np.sum((slope * direction)[: parameter.geometry.index_map().size_local])
        )
    dofmap = parameter.function_space.dofmap
    owned = dofmap.index_map.size_local * dofmap.index_map_bs
    return COMM.allreduce(np.sum((slope.x.array * direction)[:owned]))


class Part:
    """A body of uneven stiffness, whose problem is made anew for each solve."""

    def __init__(self, mixed=False, box=None, **keywords):
        self.box = box = box or Box((3, 2), degree=2)
        self.u, self.mesh, is_one = box.u, box.mesh, isinstance(box, Box)
        self.top = box.ds(box.dim - 1, 1) if is_one else None
        self.mu, self.bulk, self.field = box.constant(1.2), box.constant(8), box.scalar()
        self.field.interpolate(lambda x: 1 + 0.3 * np.sin(3 * x[0] + x[1]))
        self.material = su.IsochoricNeoHookean(self.mu * self.field) + su.Volumetric(self.bulk)
        self.sink = box.constant([0.01, -0.02, 0.01][: box.dim])
        foot = box.dim - 1, 0
        self.base = box.clamp(*foot, self.sink) if is_one else box.hold((0, *foot), self.sink)
        self.bcs, self.loads, self.p = [self.base], [], box.scalar() if mixed else None
        self.keywords = {"pressure": self.p, **keywords}
        self.parameters = [self.mu, self.bulk, self.field, self.sink, self.mesh]
        self.directions = {}
        square = self.field * ufl.inner(self.u, self.u) + (self.p * self.u[0] if mixed else 0)
        self.objectives = [square * ufl.dx, (self.base, (0.6, 0.8, 0.3)[: box.dim])]

    def parameter(self, value):
        self.parameters.append(self.box.constant(value))
        return self.parameters[-1]

    def problem(self):
        for unknown in filter(lambda f: f is not None, (self.u, self.p)):
            unknown.x.array[:] = 0
        return HyperelasticProblem(
            self.u, self.material, bcs=self.bcs, loads=self.loads, **self.keywords
        )

    def solved(self):
        (problem := self.problem()).solve(progress=False)
        return problem

    def measure(self, problem):
        return np.array(
            [
                np.sum(problem.reaction(x[0]) * x[1])
                if isinstance(x, tuple)
                else COMM.allreduce(fem.assemble_scalar(fem.form(x)))
                for x in self.objectives
            ]
        )

    def check(self, solved=None):
        """Compare the gradient of each objective by each parameter with a central difference."""
        problem = (solved := solved or self.solved)()
        sizes = abs(self.measure(problem))
        slopes = [problem.gradient(objective, self.parameters) for objective in self.objectives]
        for k, parameter in enumerate(self.parameters):
            direction = self.directions.get(parameter, direction_of(parameter))
            kept, ends = values(parameter).copy(), []
            for sign in (1, -1):
                values(parameter)[...] = kept + sign * STEP * direction
                ends.append(self.measure(solved()))
            values(parameter)[...] = kept
            found = np.array([product(parameter, each[k], direction) for each in slopes])
            expected = (ends[0] - ends[1]) / (2 * STEP)
            # A difference is noise where the objective hardly depends on the parameter.
            limit = AGREE * (abs(expected) + (0.1 if SINGLE else 0.01) * sizes)
            assert (abs(found - expected) <= limit).all(), (k, found, expected)


def pressed(**keywords):
    part = Part(**keywords)
    part.loads = [Pressure(part.parameter(0.1) * part.mu, part.box.ds(0, 1))]
    return part


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_mixed_form_under_a_follower_load(solver):
    pressed(mixed=True, solver=solver).check()


def test_plane_stress_with_a_pressure_on_the_edge():
    pressed(plane_stress=True).check()


def test_eigenstrain_springs_and_a_prescribed_function():
    part = Part()
    strain = part.parameter(0.05) * ufl.SpatialCoordinate(part.mesh)[0]
    part.material = su.Eigenstrained(part.material, strain)
    part.loads = [Springs(part.parameter([[1, 0.2], [0.1, 2]]), part.box.ds(0, 1))]
    V = part.box.V
    lift = fem.Function(collapsed := V.sub(1).collapse()[0])
    lift.interpolate(lambda x: 0.1 + 0.05 * x[0])
    dofs = fem.locate_dofs_topological((V.sub(1), collapsed), 1, part.box.face(1, 1))
    part.bcs.append(fem.dirichletbc(lift, dofs, V.sub(1)))
    part.parameters.append(lift)
    part.objectives.append((part.bcs[1], (0, 1)))
    part.check()


def test_cavity_in_axisymmetry():
    part = Part(axisymmetric=True)
    part.loads = [Cavity(part.box.ds(0, 0), part.parameter(0.2))]
    part.objectives.append((part.loads[0], 2))
    part.directions[part.mesh] = direction_of(part.mesh)
    part.mesh.geometry.x[:, 0] += 0.5
    part.check()


@pytest.mark.sample
def test_rigid_part_in_space():
    part = Part(box=Box((1, 1, 2), kind=TET), solver="iterative")
    shift, moment, twist = part.parameter(0.1), part.parameter([0.03, -0.02]), part.parameter(0.3)
    motion = (None, None, shift * part.mu), (None, None, twist)
    part.bcs.append(Rigid(part.top, (0.3, 0.2, 1.2), *motion, (shift / 4, 0, 0), (*moment, 0)))
    part.objectives[1] = part.bcs[1], (0.2, 0.5, 1)
    part.check()


def test_roller_whose_plane_tilts_with_the_mesh():
    part = pressed()
    part.bcs, part.parameters = [part.box.clamp(0, 0), Roller(part.box.ds(1, 0))], [part.mesh]
    part.objectives[1] = part.bcs[1], (1, 0.5)
    x = part.mesh.geometry.x
    x[:, 1] += 0.3 * x[:, 0]
    part.directions[part.mesh] = x @ [[0.1, 0.2, 0], [-0.1, 0.1, 0], [0, 0, 0]]
    part.check()


def test_periodic_cell():
    part = Part(mixed=True)
    H, stress = part.parameter([0.1, -0.05]), part.parameter(0.2)
    cell = Periodic(np.eye(2), [[None, H[0]], [0, H[1]]], [[stress, 0], [0, 0]])
    part.bcs, part.objectives = [cell], [(cell, [[0.3, 1], [0.5, 2]])]
    del part.parameters[3]
    part.check()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_contact_with_a_ball_that_shifts_and_turns(solver):
    part = Part(solver=solver)
    shift, angle = part.parameter([0.02, -0.12]), part.parameter(0.05)
    ball = Sphere((0.45, 3.02), 2, shift=shift, rotation=angle, about=(0.2, 1.1))
    part.loads = [Contact(ball, part.top)]
    part.objectives.append((part.loads[0], (1, 0.4)))
    part.directions[shift] = 0.3 * direction_of(shift)  # No point may touch or leave.
    part.check()


def two_bodies(**keywords):
    """A part of two blocks, the upper of which overhangs and is pressed down."""
    pair = Blocks(((4, 2), (0, 0), (1, 1)), ((3, 2), (0.2, 1), (1.1, 2)), degree=2)
    part = Part(box=pair, **keywords)
    part.bcs.append(pair.hold((1, 1, 1), part.parameter([0.02, -0.2])))
    return part, (pair.ds((0, 1, 1)), pair.ds((1, 1, 0)))


@pytest.mark.parametrize("keywords", [{}, {"solver": "iterative", "mixed": True}])
def test_contact_between_bodies(keywords):
    part, sides = two_bodies(**keywords)
    part.loads = [Contact(*sides)]
    part.objectives.append((part.loads[0], (1, 0.4)))
    part.parameters.remove(part.mesh)
    part.check()
    with pytest.raises(ValueError, match="mesh cannot go with a Contact between bodies"):
        part.solved().gradient(part.objectives[1], [part.mesh])


@pytest.mark.sample
def test_tie():
    part, sides = two_bodies()
    part.bcs.append(Tie(*sides))
    part.parameters.remove(part.mesh)
    part.check()
    with pytest.raises(ValueError, match="mesh cannot go with a Tie"):
        part.solved().gradient(part.objectives[1], [part.mesh])


def test_body_that_only_contact_holds():
    part = Part()
    plates = Plane((0, 1.02), (0, -1), shift=(0, part.parameter(-0.1))), Plane((0, 0), (0, 1))
    part.bcs, part.loads = [], [Contact(plates[0], part.top), Contact(plates[1], part.box.ds(1, 0))]
    placed, part.objectives = part.objectives[0], [(part.loads[0], (0, 1))]
    del part.parameters[3:5]
    part.check()
    with pytest.raises(ValueError, match="rigid motion that the supports leave arbitrary"):
        part.solved().gradient(placed, [part.mu])


@pytest.mark.parametrize("earlier", [False, True], ids=["first solve", "later solve"])
def test_slope_of_a_curve_inside_steps(earlier):
    """In a later solve the pressure stays on, while the base sinks further."""
    part = pressed(mixed=True)

    def second_of_three():
        problem, final = part.problem(), part.sink.value.copy()
        if earlier:
            part.sink.value = 0.05
            problem.solve(progress=False)
            part.sink.value = final
        steps = problem.steps(3, progress=False)
        next(steps)
        problem.gradient(part.objectives[1], [part.mu])  # This must not disturb the next step.
        next(steps)
        return problem

    part.check(second_of_three)


def test_steps_after_u_is_set_back_to_zero_give_the_same_curve():
    part = Part()
    part.bcs.append(part.box.roller(1, 1, pull := part.box.constant(0.2)))
    problem, curves = part.problem(), []
    for _ in range(2):
        part.u.x.array[:] = 0
        next(problem.steps(2, progress=False))
        slopes = problem.gradient(part.objectives[1], [part.mu, pull])
        curves.append([part.measure(problem)[1], *slopes])
        problem.solve(progress=False)
    assert close(*curves)


@pytest.mark.sample
def test_taylor_remainder_is_of_second_order():
    """All parameters change at once, and so does the mesh under one and the same problem."""
    part = pressed(mixed=True)
    problem = part.solved()
    start, slopes = part.measure(problem)[0], problem.gradient(part.objectives[0], part.parameters)
    changes = [(x, values(x).copy(), direction_of(x)) for x in part.parameters]
    slope = sum(product(x, g, d) for (x, _, d), g in zip(changes, slopes, strict=True))
    remainders = []
    for step in (0.04 if SINGLE else 0.002) * np.array([1, 0.5, 0.25]):
        for parameter, kept, direction in changes:
            values(parameter)[...] = kept + step * direction
        problem.solve(progress=False)
        remainders.append(part.measure(problem)[0] - start - step * slope)
    assert -np.diff(np.log2(np.abs(remainders))) == pytest.approx(2, abs=0.2 if SINGLE else 0.02)


@pytest.mark.parametrize("textbook", [False, True], ids=["built in", "from_textbook"])
def test_closed_forms_at_a_strain_of_1e_12(textbook):
    """In plane strain, a bar of height h and length l pulls with the force M h d / l."""
    box, d = Box((2, 2), (2, 0.5)), 2e-12
    mu, lmbda, pull = box.constant(3), box.constant(5), box.constant(d)

    def energy(F):
        log_J = ufl.ln(ufl.det(F))
        return mu / 2 * (ufl.inner(F, F) - 3) - mu * log_J + lmbda / 2 * log_J**2

    material = su.from_textbook(energy) if textbook else su.NeoHookean(mu, lmbda)
    end = box.roller(0, 1, pull)
    problem = HyperelasticProblem(box.u, material, bcs=[*box.rollers(), end])
    problem.solve(progress=False)
    *found, by_nodes = problem.gradient((end, (1, 0)), [mu, lmbda, pull, box.mesh])
    M, stiffness = 4 * 3 * 8 / 11, 0.5 / 2  # M = 4 μ (λ + μ) / (λ + 2 μ).
    exact = np.array([d * (4 * 11 * 11 - 8 * 3 * 8) / 121, d * 4 * 9 / 121, M]) * stiffness
    assert close(found / exact, np.ones(3), 10 * TIGHT)
    for axis, sign in enumerate((-1, 1)):
        stretching = box.mesh.geometry.x * np.eye(3)[axis]
        assert close(product(box.mesh, by_nodes, stretching), sign * M * stiffness * d, 10 * TIGHT)
    # The top moves by −λ / (λ + 2 μ) h d / l.
    (found,) = problem.gradient(box.u[1] * box.ds(1, 1), [lmbda])
    assert close(found, -2 * 6 / 121 * stiffness * d, 10 * TIGHT)


def test_closed_forms_at_repeated_stretches():
    """An incompressible Ogden sheet in equibiaxial tension has P = μ (λ^(α−1) − λ^(−2α−1))."""
    box, s, m, a = Box((2, 2)), 1.5, 2.0, 3.0
    mu, alpha, pull = box.constant(m), box.constant(a), box.constant(s - 1)
    ends = [box.roller(axis, 1, pull) for axis in range(2)]
    material = su.IsochoricOgden([mu], [alpha]) + su.Volumetric(np.inf)
    problem = HyperelasticProblem(box.u, material, bcs=[*box.rollers(), *ends], plane_stress=True)
    problem.solve(progress=False)

    def stress(m, a, s):
        return m * (s ** (a - 1) - s ** (-2 * a - 1))

    assert close(problem.reaction(ends[0])[0], stress(m, a, s), TIGHT)
    exact = [stress(*((m, a, s) + 1e-30j * unit)).imag / 1e-30 for unit in np.eye(3)]
    assert close(problem.gradient((ends[0], (1, 0)), [mu, alpha, pull]), exact, 10 * TIGHT)


def test_both_solvers_agree_on_the_stiffness_of_a_slender_beam():
    """Its reactions are so small that they need more of the adjoint solve than its motion does."""
    found = []
    for solver in ("direct", "iterative"):
        part = Part(box=Box((30, 2), (5 if SINGLE else 100, 1), degree=2), solver=solver)
        part.bcs = [part.box.clamp(), part.box.roller(1, 1, tip := part.box.constant(1), at=0)]
        found += part.solved().gradient((part.bcs[1], (0, 1)), [tip])
    assert close(*found, 10 * LOOSE)


def test_parameters_and_objectives_that_mean_nothing():
    part = pressed(mixed=True)
    force, square = part.objectives[::-1]
    with pytest.raises(RuntimeError, match=r"Call solve\(\) first"):
        part.problem().gradient(force, [part.mu])
    problem = part.solved()
    for objective, parameters, error, message in [
        (force, [part.mu, part.box.constant(1.2)], ValueError, r"does not use parameters\[1\]"),
        (force, [part.field.copy()], ValueError, "does not use"),
        (force, [2 * part.mu], TypeError, "must be a Constant, a Function or the mesh"),
        (force, part.mu, TypeError, "must be a list"),
        (force, [part.p], ValueError, "is an unknown"),
        (force, [Box((2, 2)).mesh], ValueError, "another mesh"),
        (fem.form(square), [part.mu], TypeError, "has not been compiled"),
        (ufl.TestFunction(part.box.V)[0] * ufl.dx, [part.mu], ValueError, "test or a trial"),
        (part.u[0] * part.top(7), [part.mu], ValueError, "The objective acts on the tag 7"),
        (part.u[0]("+") * ufl.dS, [part.mesh], ValueError, "objective or a WeakTerm on dS"),
        ((part.base, 0), [part.mu], ValueError, r"such as \[1, 0\]"),
        ((part.box.clamp(), (1, 0)), [part.mu], ValueError, "none of the problem's supports"),
        ((part.loads[0], (1, 0)), [part.mu], TypeError, "no reaction of a Pressure"),
    ]:
        with pytest.raises(error, match=message):
            problem.gradient(objective, parameters)


def test_changes_after_the_solve_are_refused(folder):
    part = pressed(mixed=True)
    problem, force, load = part.solved(), part.objectives[1], part.parameters[-1]
    expected = problem.gradient(force, [part.mu])
    names = (
        r"parameters\[0\]",
        "A Constant",
        "A Function",
        "in bcs",
        "The mesh",
        "A Constant",
        "u or",
    )
    for data, name in zip([*part.parameters, part.u], names, strict=True):
        kept = values(data).copy()
        values(data)[...] *= 1.001 if COMM.rank == 0 else 1
        with pytest.raises(RuntimeError, match=f"{name}.* was changed after the solve"):
            problem.gradient(force, [part.mu])
        values(data)[...] = kept
    assert close(problem.gradient(force, [part.mu]), expected)

    for _ in problem.steps(2, progress=False):  # The steps go on to the value that it had before.
        load.value = 0.2
    with pytest.raises(RuntimeError, match="was changed"):
        problem.gradient(force, [part.mu])
    problem.solve(progress=False)
    problem.save(folder / "state.h5")
    problem.load(folder / "state.h5")
    with pytest.raises(RuntimeError, match="no equilibrium to differentiate"):
        problem.gradient(force, [part.mu])
    problem.solve(progress=False)
    load.value = np.nan
    with pytest.raises(ConvergenceError):
        problem.solve(progress=False)
    with pytest.raises(RuntimeError, match="no equilibrium to differentiate"):
        problem.gradient(force, [part.mu])


def test_steps_that_start_out_of_balance_are_refused():
    part = pressed(mixed=True)
    problem = part.solved()
    part.bulk.value = 9
    next(problem.steps(2, progress=False))
    with pytest.raises(ValueError, match="did not start from an equilibrium"):
        problem.gradient(part.objectives[1], [part.bulk])

    part = Part()
    force = part.parameter(0)
    part.loads = [WeakTerm(lambda u, v: force * v[0] * part.top)]
    next((problem := part.problem()).steps(2, progress=False))
    with pytest.raises(ValueError, match="force in a WeakTerm"):
        problem.gradient(part.objectives[0], [force])


@pytest.mark.parametrize("name", ["memory", "friction", "inertia"])
def test_states_with_a_history_are_refused(name):
    part, how = Part(density=1), {"duration": 0.1, "tolerance": 0.1, "inertia": name == "inertia"}
    part.sink.value = 0
    if name == "memory":
        part.material += su.KelvinVoigt(1)
    if name == "friction":
        part.loads = [Contact(Plane((0, 2), (0, -1)), part.top, friction=0.3)]
    (problem := part.problem()).solve(progress=False, **how)
    with pytest.raises(ValueError, match=f"gradient cannot go with .*{name}"):
        problem.gradient(part.objectives[1], [part.mu])


def test_shapes_that_have_no_exact_gradient_are_refused():
    part = Part()
    strip = Periodic([(1, 0)], [[0.1, 0], [0, 0]])
    part.bcs = [strip]
    problem = part.solved()
    with pytest.raises(ValueError, match="does not repeat along every axis"):
        problem.gradient((strip, np.eye(2)), [part.mesh])
    part.mesh.geometry.x[:, 1] *= 1.1
    problem.solve(progress=False)
    with pytest.raises(RuntimeError, match="mesh has moved since the problem was made"):
        problem.gradient((strip, np.eye(2)), [part.mu])

    part = Part(axisymmetric=True)
    part.mesh.geometry.x[:, 0] += 0.5
    rough = SignedDistance(lambda x: (x[0] - 1) ** 2 + (x[1] - 3) ** 2 - 4, shift=(0, -0.1))
    part.loads = [Contact(rough, part.top)]
    with pytest.raises(ValueError, match="true distance"):
        part.solved().gradient(part.objectives[1], [part.mu])
