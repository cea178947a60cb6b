"""Natural frequencies, against closed forms, published figures and a dense eigenvalue solver."""

import numpy as np
import pytest
import ufl
from bodies import COMM, SINGLE, TET, Box, close, sphere
from dolfinx import fem

import stable_ufl as su
from stable_ufl.fem import Contact, HyperelasticProblem, Plane, Pressure, Springs, Traction

ROD = su.NeoHookean(0.5, 0)  # Young's modulus is 1, and nothing contracts.
INCOMPRESSIBLE = su.IsochoricNeoHookean(1) + su.Volumetric(np.inf)
STEEL = su.NeoHookean.from_young(E=200e9, nu=0.3)
AGREE = 1e-3 if SINGLE else 1e-5
serial = pytest.mark.skipif(COMM.size > 1, reason="The dense matrices are those of one rank.")


def frequencies(problem, count):
    return np.array([mode.frequency for mode in problem.modes(count)])


def rod(material=ROD, loads=(), density=1, held=True, **keywords):
    box = Box((8, 1), (1, 0.05), degree=2)
    bcs = [box.roller(1), box.roller(1, 1), *[box.roller(0)] * held]
    loads = loads(box) if loads else ()
    return box, HyperelasticProblem(
        box.u, material, bcs=bcs, loads=loads, density=density, **keywords
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_rod_has_its_frequencies_and_shapes_of_unit_mass(solver):
    box, problem = rod(density=4, solver=solver)
    first, second = problem.modes(2)
    assert close([first.frequency, second.frequency], [1 / 8, 3 / 8], 2e-4)
    for other, expected in (first, 1), (second, 0):
        mass = fem.assemble_scalar(fem.form(4 * ufl.inner(first.shape, other.shape) * ufl.dx))
        assert COMM.allreduce(mass) == pytest.approx(expected, abs=1e-4)
    assert not box.u.x.array.any()


@pytest.mark.parametrize("mixed", [False, True])
def test_a_free_cube_has_six_rigid_modes_and_repeated_ones(mixed):
    found = []
    for solver in ("direct", "iterative"):
        box = Box((2, 2, 2), degree=2)
        material, pressure = (INCOMPRESSIBLE, box.scalar()) if mixed else (ROD, None)
        problem = HyperelasticProblem(box.u, material, pressure=pressure, density=1, solver=solver)
        found.append(frequencies(problem, 9))
    assert close(found[1], found[0], AGREE)
    assert not found[0][:6].any()
    assert found[0][7] == pytest.approx(found[0][6], rel=AGREE)
    # The lowest twists the cube, a little more slowly than it would a round bar.
    assert found[0][6] == pytest.approx(0.46 * (1 if mixed else 0.5**0.5), rel=0.01)


@pytest.mark.sample
def test_nafems_fv32():
    box = Box((12, 6), degree=2)
    clamp, x = box.clamp(), box.mesh.geometry.x
    x[:, :2] = np.column_stack([10 * x[:, 0], (x[:, 1] - 0.5) * (5 - 4 * x[:, 0])])
    problem = HyperelasticProblem(box.u, STEEL, bcs=[clamp], plane_stress=True, density=8000)
    published = [44.623, 130.03, 162.70, 246.05, 379.90, 391.44]
    assert frequencies(problem, 6) == pytest.approx(published, rel=1e-3)


def test_nafems_fv42():
    """The radial modes are those of a narrow cone whose sides slide, here on stiff springs."""
    box, angle = Box((16, 1), degree=2), 0.02
    bcs, side, x = [box.roller(1)], box.ds(1, 1), box.mesh.geometry.x
    radius, turn = 1.8 + 4.2 * x[:, 0], angle * x[:, 1]
    x[:, :2] = np.column_stack([radius * np.cos(turn), radius * np.sin(turn)])
    n = np.array([-np.sin(angle), np.cos(angle)])
    loads = [Springs(2e15 * np.outer(n, n), side)]
    problem = HyperelasticProblem(
        box.u, STEEL, bcs=bcs, loads=loads, axisymmetric=True, density=8000
    )
    published = [369.943, 838.034, 1451.19, 2116.96, 2795.81]
    assert frequencies(problem, 5) == pytest.approx(published, rel=5e-3 if SINGLE else 1.5e-3)


def test_a_thin_sphere_breathes():
    box, bcs, _ = sphere(0.99, 1.01, (1, 16))
    problem = HyperelasticProblem(box.u, ROD, bcs=bcs, axisymmetric=True, density=1)
    assert abs(frequencies(problem, 9) * 2 * np.pi / 2**0.5 - 1).min() < 3e-3


def test_tension_makes_a_string():
    box, strain = Box((12, 1), (1, 0.01), degree=2), 0.2
    bcs = [box.clamp(), end := box.clamp(0, 1, (strain, 0))]
    problem = HyperelasticProblem(box.u, ROD, bcs=bcs, density=1)
    problem.solve()
    speed = (problem.reaction(end)[0] / 0.01 / (1 + strain)) ** 0.5
    assert frequencies(problem, 2) == pytest.approx([speed / 2, speed], rel=0.03)


@serial
@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_follower_load_on_a_distorted_body_agrees_with_dense_matrices(mixed, solver):
    box = Box((2, 1, 1), (2, 1, 0.8), TET, degree=2)
    clamp, top, x = box.clamp(), box.ds(2, 1), box.mesh.geometry.x
    x += np.random.default_rng(3).uniform(-0.1, 0.1, x.shape)
    material, p = su.IsochoricNeoHookean(1) + su.Volumetric(20), box.scalar() if mixed else None
    rho = 1 + ufl.SpatialCoordinate(box.mesh)[0] / 4
    how = {"pressure": p, "density": rho, "solver": solver}
    problem = HyperelasticProblem(box.u, material, bcs=[clamp], loads=[Pressure(0.03, top)], **how)
    problem.solve()

    def dense(form):
        return fem.assemble_matrix(fem.form(form)).to_dense().astype(float)

    M = dense(rho * ufl.inner(ufl.TrialFunction(box.V), ufl.TestFunction(box.V)) * ufl.dx(degree=4))
    if mixed:
        # Central differences of the residual, as DOLFINx assembles no blocks of two sizes.
        forms, columns = [fem.form(form) for form in problem.residual_form], []
        step = 1e-3 if SINGLE else 1e-5
        for values in box.u.x.array, p.x.array:
            for k, value in enumerate(values.copy()):
                sides = []
                for values[k] in value + step, value - step, value:
                    sides.append(np.concatenate([fem.assemble_vector(f).array for f in forms]))
                columns.append((sides[0] - sides[1]) / (2 * step))
        K = np.array(columns, dtype=float).T
    else:
        K = dense(problem.jacobian_form)
    M = np.pad(M, (0, len(K) - len(M)))
    free = np.setdiff1d(np.arange(len(K)), clamp.dof_indices()[0])
    flexibilities = np.linalg.eigvals(np.linalg.solve(*(A[np.ix_(free, free)] for A in (K, M))))
    expected = np.sort(flexibilities.real)[::-1][:4] ** -0.5 / (2 * np.pi)
    assert frequencies(problem, 4) == pytest.approx(expected, rel=10 * AGREE)


@pytest.mark.sample
def test_closed_contact_holds_and_open_contact_does_not():
    def loads(box):
        return [Contact(Plane((0, 0), (1, 0)), box.ds(0, 0)), Traction((-1e-5, 0), box.ds())]

    box, problem = rod(loads=loads, held=False)
    assert frequencies(problem, 2) == pytest.approx([0, 0.5], rel=1e-3)
    problem.solve()
    before = box.u.x.array.copy()
    assert frequencies(problem, 2) == pytest.approx([0.25, 0.75], rel=1e-3)
    problem.solve()
    assert close(box.u.x.array, before)


def test_densities_by_cell():
    """A light half on a heavy one: tan(ω/2) tan(ω) = 2 for the densities 4 and 1."""
    box = Box((8, 1), (1, 0.05), degree=2)
    heavy, bcs = box.constant(1), [box.roller(1), box.roller(1, 1), box.roller(0)]
    problem = HyperelasticProblem(
        box.u, ROD, bcs=bcs, cell_tags=box.halves(), density={1: heavy, 2: 1}
    )
    assert frequencies(problem, 1)[0] == pytest.approx(0.25, rel=1e-4)
    heavy.value = 4
    omega = 2 * np.pi * frequencies(problem, 1)[0]
    assert np.tan(omega / 2) * np.tan(omega) == pytest.approx(2, rel=1e-3)


def test_memory_has_its_instantaneous_stiffness():
    elastic = ROD + su.IsochoricNeoHookean(2)
    viscous = ROD + su.Maxwell(2, 1e-3) + su.KelvinVoigt(5)
    assert close(frequencies(rod(viscous)[1], 2), frequencies(rod(elastic)[1], 2), AGREE)


def test_yielded_metal_vibrates_elastically():
    box = Box((4, 1), (1, 0.2), degree=2)
    metal = su.VonMises.from_young(E=1, nu=0.3, yield_stress=lambda p: 1e-3 + 0.01 * p)
    bcs = [box.roller(0), box.roller(1), box.roller(0, 1, 0.003)]
    problem = HyperelasticProblem(box.u, metal, bcs=bcs, density=1)
    before = frequencies(problem, 3)
    problem.solve(tolerance=0.01)
    assert problem.results.dissipated_energy() > 0
    assert frequencies(problem, 3) == pytest.approx(before, rel=0.01)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_column_goes_soft_and_is_then_named_unstable(solver):
    box = Box((5, 1), (1, 0.15), degree=2)
    load, critical = box.constant((0, 0)), np.pi**2 / 4 * 0.15**2 / 12
    problem = box.cantilever(load, ROD, density=1, solver=solver, check_stability=False)
    unloaded = frequencies(problem, 1)[0]
    load.value[0] = -0.75 * critical
    problem.solve()
    assert frequencies(problem, 1)[0] / unloaded == pytest.approx(0.5, abs=0.03)
    load.value[0] = -2 * critical
    problem.solve()
    with pytest.raises(RuntimeError, match="unstable"):
        problem.modes(1)


def test_becks_column_flutters():
    box = Box((10, 1), (1, 0.1), degree=2)
    load, bending = box.constant(15 * 0.1**2 / 12), 0.1**2 / 12
    problem = HyperelasticProblem(
        box.u,
        ROD,
        bcs=[box.clamp()],
        loads=[Pressure(load, box.ds())],
        density=1,
        check_stability=False,
    )
    problem.solve()
    assert frequencies(problem, 2)[0] > 0
    load.value = 23 * bending  # The critical load is 20.05 EI/L².
    problem.solve()
    with pytest.raises(RuntimeError, match="flutter"):
        problem.modes(2)


def test_bad_requests():
    box = Box((1, 1))
    problem = HyperelasticProblem(box.u, ROD, bcs=[box.clamp()], density=1)
    assert len(problem.modes(4)) == 4
    with pytest.raises(ValueError, match="only 4 modes"):
        problem.modes(5)
    with pytest.raises(ValueError, match="positive integer"):
        problem.modes(0)
    with pytest.raises(ValueError, match="Pass density="):
        HyperelasticProblem(box.u, ROD).modes(1)
    with pytest.raises(ValueError, match="inverse=True"):
        HyperelasticProblem(box.u, ROD, density=1, inverse=True).modes(1)
