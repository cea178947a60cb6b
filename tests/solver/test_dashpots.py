"""KelvinVoigt and Springs without inertia, against closed forms."""

import numpy as np
import pytest
import ufl
from bodies import SINGLE, TIGHT, Box, close

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Roller, Springs, Traction, WeakTerm, evaluate

ROD = su.NeoHookean(0.5, 0)


def creeping(kind, stress):
    """A square whose stiffness is 1, and whose retardation time is 1."""
    box = Box((1, 1))
    loads, material = [Traction((stress, 0), box.ds())], ROD + su.KelvinVoigt(1)
    if kind == "springs":
        material = su.NeoHookean(0.25, 0)
        loads.append(Springs(0.5, box.ds(), damping=[[1, 0], [0, 0]]))
    return box, HyperelasticProblem(box.u, material, bcs=box.rollers(), loads=loads)


@pytest.mark.parametrize("kind", ["material", "springs"])
def test_creep_and_a_restart_within_it(kind, folder):
    box, problem = creeping(kind, 1e-12)
    problem.solve(duration=2, tolerance=3e-3)
    strain = (1 + np.exp(-2)) / 2
    assert evaluate(box.u, (1, 0))[0] / 1e-12 == pytest.approx(strain, rel=5e-3)
    problem.save(folder / "creep.h5")
    twin, restarted = creeping(kind, 1e-12)
    restarted.load(folder / "creep.h5")
    restarted.solve(duration=1, tolerance=3e-3)
    expected = 1 - (1 - strain) / np.e
    assert evaluate(twin.u, (1, 0))[0] / 1e-12 == pytest.approx(expected, rel=5e-3)
    restarted.solve()  # With no duration, the dashpot carries nothing.
    assert evaluate(twin.u, (1, 0))[0] / 1e-12 == pytest.approx(1, rel=10 * TIGHT)


def test_the_stress_and_the_dissipation_of_a_large_steady_stretch():
    """With λ = 1 + t, the dashpot has S = η λ and dissipates η (λ³ − 1)/3."""
    box = Box((1, 1))
    bcs = [*box.rollers(), box.roller(1, 1), grip := box.roller(0, 1, 1)]
    problem = HyperelasticProblem(box.u, ROD + su.KelvinVoigt(3), bcs=bcs)
    problem.solve(duration=1)
    assert problem.reaction(grip)[0] == pytest.approx(0.75 + 12, rel=1e-3)
    assert problem.results.dissipated_energy() == pytest.approx(7, rel=1e-3)
    assert problem.results.energy() == pytest.approx(0.75 - np.log(2) / 2, rel=1e-4)


@pytest.mark.sample
def test_dashpots_beside_a_constraint():
    box = Box((1, 1))
    loads = [Traction((1e-6, 0), box.ds()), Springs(0.5, box.ds(), damping=0.5)]
    material, bcs = su.NeoHookean(0.25, 0) + su.KelvinVoigt(0.5), [box.roller(1)]
    problem = HyperelasticProblem(box.u, material, bcs=[*bcs, Roller(box.ds(0, 0))], loads=loads)
    problem.solve(duration=2, tolerance=0.01)
    assert evaluate(box.u, (1, 0))[0] / 1e-6 == pytest.approx((1 + np.exp(-2)) / 2, rel=0.015)


def test_response():
    times = np.linspace(0, 1, 5)
    stretch, material = 1 + times / 2, su.IsochoricNeoHookean(1) + su.KelvinVoigt(1)
    expected = stretch - stretch**-2 + (stretch**2 + stretch**-4 / 2) / 2
    found = su.response(material, "uniaxial", stretch, times=times)
    assert found[1:] == pytest.approx(expected[1:], rel=3e-4)


@pytest.mark.parametrize("axisymmetric", [False, True])
def test_springs_alone_hold_a_body_as_a_weak_term_does(axisymmetric):
    box = Box((2, 2), degree=2)
    twin, bed, n = box.twin(), box.ds(1, 0), ufl.FacetNormal(box.mesh)
    k = 3 * ufl.outer(n, n) + ufl.Identity(2)
    ring = 2 * np.pi * ufl.SpatialCoordinate(box.mesh)[0] if axisymmetric else 1
    own = WeakTerm(lambda u, v: ufl.inner(k * u, v) * ring * bed)
    for body, springs in (box, Springs(k, bed)), (twin, own):
        loads = [springs, Traction((0.01, 0.1), box.ds(1, 1))]
        HyperelasticProblem(body.u, ROD, loads=loads, axisymmetric=axisymmetric).solve()
    assert close(box.u.x.array, twin.u.x.array, 1e-4 if SINGLE else 1e-10)


def test_bad_input():
    box = Box((1, 1))
    ds = box.ds()
    for stiffness, error, words in (
        (-1, ValueError, "not negative"),
        (np.nan, ValueError, "finite"),
        ([[1, 3], [3, 1]], ValueError, "any direction"),
        ((1, 2), ValueError, "square tensor"),
        ("stiff", TypeError, "must be a number"),
    ):
        with pytest.raises(error, match=words):
            Springs(stiffness, ds)
    with pytest.raises(TypeError, match="measure"):
        Springs(1, ufl.dx)
    with pytest.raises(ValueError, match="2 rows"):
        HyperelasticProblem(box.u, ROD, loads=[Springs(np.eye(3), ds)])
    with pytest.raises(ValueError, match="inverse=True cannot go with Springs"):
        HyperelasticProblem(box.u, ROD, loads=[Springs(1, ds)], inverse=True)
    with pytest.raises(ValueError, match="no residual_form"):
        _ = HyperelasticProblem(box.u, ROD, loads=[Springs(1, ds, damping=1)]).residual_form
    with pytest.raises(ValueError, match="eta"):
        su.KelvinVoigt(0)
