"""Materials with memory in forms of one's own, on a body whose strain is uniform."""

from dataclasses import dataclass
from functools import cache
from math import erf
from typing import ClassVar

import numpy as np
import pytest
import ufl
from bodies import COMM, REAL, Box, close

import stable_ufl as su
from stable_ufl._dolfinx import expression
from stable_ufl.fem import History
from stable_ufl.fem.parallel import compile_form, integrate
from stable_ufl.materials.memory.base import is_symmetric

I, TOLERANCE = np.eye(3), 1e-3
ROUNDING = 200 * float(np.finfo(REAL).eps)
BOX = Box((2, 2))


def dev(A):
    return A - np.trace(A) / 3 * I


def stretch(x):
    return np.diag([x, x**-0.5, x**-0.5]) - I


def shear(x):
    return x * np.outer(I[0], I[1])


class Point:
    """A material under a uniform H, with steps that follow the error estimate."""

    def __init__(self, material):
        self.H = BOX.constant(0 * I)
        self.history = history = History(material, self.H, BOX.mesh, 0)
        stress = ufl.dot(history.material.first_piola(self.H), (ufl.Identity(3) + self.H).T)
        outputs = [stress[i] for i in np.ndindex(3, 3)]
        outputs += [history.dissipation, history.plastic_strain]
        self.kernel = expression(ufl.as_vector(outputs), [[0.5, 0.5]], BOX.mesh, REAL, ["-O0"])

    def at_rest(self):
        for function in self.history.functions.values():
            function.x.array[:] = 0
        self.history.stress_levels[:] = self.steps = 0
        return self

    def read(self):
        """Return τ, the dissipation and the plastic strain."""
        cells = np.arange(min(BOX.mesh.topology.index_map(2).size_local, 1), dtype=np.int32)
        values = np.concatenate(COMM.allgather(self.kernel.eval(BOX.mesh, cells).ravel()))
        return values[:9].reshape(3, 3).astype(float), values[9], values[10]

    def attempt(self, H, dt=0):
        self.H.value, self.history.time_step = H, dt
        return self.read()[0]

    def step(self, H, dt=0):
        tau = self.attempt(H, dt)
        self.history.advance()
        self.history.time_step = 0
        return tau

    def follow(self, path, duration=0):
        """Go along path(s, dt) from s = 0 to 1, and return the last τ."""
        s, length, order = 0, 1, self.history.error_order
        while s < 1:
            length = min(length, 1 - s)
            H = path(s + length, length * duration)
            self.attempt(H, length * duration)
            error = self.history.error()
            if error <= TOLERANCE:
                tau, s = self.step(H, length * duration), s + length
                self.steps += 1
            length *= np.clip(0.8 * (TOLERANCE / max(error, 1e-30)) ** (1 / order), 0.1, 3)
        return tau


@cache
def _point(name):
    if name == "maxwell":
        return Point(su.Maxwell(1, 1))
    return Point(su.VonMises(1, 2, 0.005))


def point(name):
    return _point(name).at_rest()


def maxwell_ode(path, duration, Cv=I):
    """Return Cᵥ, τ and the dissipation, by the classical Runge-Kutta method in small steps."""

    def stress(s, Cv):
        F = I + path(s, 0)
        return dev(F @ np.linalg.inv(Cv) @ F.T), F.T @ F

    def rate(s, y):
        Cv = y[:9].reshape(3, 3)
        tau, C = stress(s, Cv)
        flow = C - np.trace(C @ np.linalg.inv(Cv)) / 3 * Cv
        return duration * np.append(flow, (tau * tau).sum() / 2)

    y, n = np.append(Cv, 0), max(100, int(2 * duration))
    for s in np.arange(n) / n:
        a = rate(s, y)
        b = rate(s + 0.5 / n, y + a / (2 * n))
        c = rate(s + 0.5 / n, y + b / (2 * n))
        y = y + (a + 2 * b + 2 * c + rate(s + 1 / n, y + c / n)) / (6 * n)
    Cv = y[:9].reshape(3, 3)
    return Cv, stress(1, Cv)[0], y[9]


@pytest.mark.sample
def test_relaxation():
    body = point("maxwell")
    tau = body.step(stretch(2))
    assert tau[0, 0] - tau[1, 1] == pytest.approx(3.5, rel=ROUNDING)
    for duration, expected in [(0.5, 1.2778874), (0.5, 0.6408293), (1, 0.2046858)]:
        tau = body.follow(lambda s, dt: stretch(2), duration)
        assert tau[0, 0] - tau[1, 1] == pytest.approx(expected, rel=TOLERANCE)
        assert close(body.read()[0], tau, ROUNDING)  # With no time step, after advance().
    assert abs(body.follow(lambda s, dt: stretch(2), 1e6)).max() < ROUNDING
    assert body.read()[1] == pytest.approx(1, rel=TOLERANCE)  # All that the spring held.
    assert body.steps < 60


@pytest.mark.parametrize("duration", [1e-4, 0.1, 1, 10, 100])
def test_a_cycle(duration):
    body, Cv, dissipation, peak = point("maxwell"), I, 0, 0
    for path in (lambda s, dt: shear(s), lambda s, dt: shear(1 - s)):
        Cv, expected, lost = maxwell_ode(path, duration, Cv)
        dissipation, peak = dissipation + lost, max(peak, abs(expected).max())
        assert abs(body.follow(path, duration) - expected).max() < TOLERANCE * peak
    if duration > 0.01:  # Stresses that are all but elastic do not limit the step.
        assert body.read()[1] == pytest.approx(dissipation, rel=2 * TOLERANCE)


@pytest.mark.parametrize("spring", [1, 0.05])
def test_creep(spring):
    """A small shear stress on the branch and a spring beside it, which the test supplies."""
    body, load = point("maxwell"), 1e-9

    def balance(s, dt):
        zero, one = (body.attempt(shear(x), dt)[0, 1] + spring * x for x in (0, load))
        return shear(load * (load - zero) / (one - zero))

    body.step(balance(0, 0))
    retardation = (1 + spring) / spring
    body.follow(balance, retardation)
    expected = load * (1 / spring - np.exp(-1) * (1 / spring - 1 / (1 + spring)))
    assert body.H.value[0, 1] == pytest.approx(expected, rel=TOLERANCE, abs=0)


def test_a_linear_ramp_is_exact_in_one_step_of_any_length():
    for h in (1e-6, 0.9, 3, 1e6):
        tau = point("maxwell").step(shear(1e-12), h)
        assert tau[0, 1] == pytest.approx(-1e-12 * np.expm1(-h) / h, rel=ROUNDING, abs=0)


def test_proportional_flow_is_exact_in_a_few_steps():
    body = point("plastic")
    tau = body.follow(lambda s, dt: stretch(1 + s))
    assert 1 < body.steps < 12  # One step from rest could not tell it from flow that turns.
    assert tau[0, 0] - tau[1, 1] == pytest.approx(0.005, rel=1e3 * ROUNDING)
    p = np.log(2) - 0.005 / 3
    assert body.read()[1:] == pytest.approx((0.005 * p, p), rel=ROUNDING)


def test_flow_that_turns():
    """Shear at the yield stress, then as much in another plane. At small strain that gives tanh."""
    body = point("plastic")
    first = 0.005 / np.sqrt(3)
    body.step(shear(first))
    tau = body.follow(lambda s, dt: shear(first) + s * first * np.outer(I[0], I[2]))
    expected = first * np.array([1 / np.cosh(1), np.tanh(1)])
    assert close(tau[0, 1:], expected, TOLERANCE)
    one_step = point("plastic").step(shear(first) + first * np.outer(I[0], I[2]))
    assert not close(one_step[0, 1:], expected, 50 * TOLERANCE)


def test_simple_shear_from_rest_is_not_taken_for_proportional():
    body = point("plastic")
    tau = body.follow(lambda s, dt: shear(0.2 * s))
    k = 0.005 / np.sqrt(3)  # In steady flow the spin holds the stress off the direction of shear.
    assert close(tau, k * np.array([[k, 1, 0], [1, -k, 0], [0, 0, 0]]), TOLERANCE)


@pytest.mark.parametrize("name", ["maxwell", "plastic"])
def test_flow_keeps_its_volume(name):
    body = point(name)
    for k in range(1000):
        body.H.value = stretch(1 + np.sin(k / 50) / 2) + shear(np.sin(k / 30))
        body.history.time_step = 0.1
        body.history.advance()
    if name == "maxwell":
        rows = body.history.functions["0.viscous_strain"].x.array.reshape(-1, 6)
        A = 2 * rows[:, [0, 1, 2, 1, 3, 4, 2, 4, 5]]
    else:
        A = body.history.functions["0.plastic_gradient"].x.array
    A = A.reshape(-1, 3, 3).astype(float)
    assert np.all(abs(A).max(axis=(1, 2)) > 0.1)
    assert np.all(abs(np.linalg.det(I + A) - 1) < ROUNDING / 10)


def test_only_a_finite_advance_changes_the_state():
    body = point("maxwell")
    body.step(stretch(2), 0.3)
    before = [f.x.array.copy() for f in body.history.functions.values()]
    body.attempt(stretch(3), 1)
    assert body.history.error() > 0
    body.attempt(np.diag([-2, 0, 0]), 1)
    assert body.history.error() == np.inf
    with pytest.raises(FloatingPointError, match="old one is kept"):
        body.history.advance()
    for function, values in zip(body.history.functions.values(), before, strict=True):
        assert np.array_equal(function.x.array, values)


def test_mullins_softens_only_the_isochoric_part():
    body = Point(su.Mullins(su.IsochoricNeoHookean(1) + su.Volumetric(10), 3, 1, 0.1))
    body.step(stretch(2.5))
    assert body.history.error() == 0
    tau = body.step(stretch(2))
    assert (tau[0, 0] - tau[1, 1]) / 2 == pytest.approx(1.2996811, rel=max(ROUNDING, 1e-7))
    assert close(body.step(0.1 * I), 5 * (1.1**6 - 1) * I, ROUNDING)
    largest = (2.5**2 + 2 / 2.5 - 3) / 2
    below = (np.arange(2000) + 0.5) / 2000 * largest
    lost = largest * np.mean([erf(x / (1 + 0.1 * largest)) for x in below]) / 3
    assert body.read()[1] == pytest.approx(lost, rel=max(ROUNDING, 1e-6))


def test_parts_inside_an_eigenstrain_see_the_elastic_gradient():
    branches = su.Maxwell(1, 1) + su.Mullins(su.IsochoricNeoHookean(1), 3, 1, 0.1)
    grown = Point(su.Eigenstrained(branches, BOX.constant(stretch(1.5) * 2 + I)))
    tau = grown.step((I + stretch(2)) @ (2 * (I + stretch(1.5))) - I)
    assert tau[0, 0] - tau[1, 1] == pytest.approx(8 * 7, rel=ROUNDING)
    largest = grown.history.functions["1.largest_energy"].x.array
    assert close(largest, np.ones_like(largest), ROUNDING)


def test_a_high_pressure_does_not_hide_the_error_in_shear():
    H, p, mu = BOX.constant(stretch(2)), BOX.constant(0), BOX.scalar()
    mu.x.array[:] = 1
    material = su.Maxwell(mu, BOX.constant(1)) + su.Volumetric(np.inf)
    history = History(material, H, BOX.mesh, 0, pressure=p)
    history.time_step = 0.01
    free = history.error()
    p.value = 1000
    assert history.error() == pytest.approx(free, rel=1e-3)
    assert free > 0
    assert history.material._split()[1].bulk == np.inf


@dataclass(frozen=True)
class Fading(su.Inelastic):
    """A user's own model: a spring whose rest strain creeps towards the strain."""

    variables: ClassVar = {"rest": (3, 3)}
    depends_on_time = True

    def step_energy(self, H, old, dt):
        strain = su.green_lagrange(H) - old["rest"]
        return ufl.inner(strain, strain) / (1 + dt)

    def update(self, H, old, dt):
        return {"rest": (old["rest"] + dt * su.green_lagrange(H)) / (1 + dt)}


@pytest.mark.parametrize("rule", [2, (np.array([[0.2, 0.5], [0.8, 0.5]]), np.array([0.5, 0.5]))])
def test_a_model_of_ones_own_in_forms_over_a_region(rule):
    box = BOX.twin()
    box.u.interpolate(lambda x: np.stack([x[0] * x[1], 0 * x[0]]) * 1e-15)
    H = ufl.grad(box.u)
    history = History(Fading(), H, box.mesh, rule, cells=box.halves(1).find(2))
    force = compile_form(history.material.first_piola(H)[0, 0] * history.dx)
    history.time_step = 1
    for share in (1 / 2, 1 / 4, 1 / 8):
        assert integrate(COMM, force) == pytest.approx(0.75e-15 * share, rel=ROUNDING, abs=0)
        history.advance()
    untouched = history.functions["0.rest"]
    lower = untouched.function_space.dofmap.list[box.halves(1).find(1)]
    assert not untouched.x.array.reshape(-1, 9)[lower].any()


def test_bad_input():
    class Forgetful(Fading):
        def update(self, H, old, dt):
            return {}

    class Unsymmetric(su.Maxwell):
        def step_stress(self, H, old, dt):
            return H

    H = ufl.grad(BOX.u)
    own = History(Unsymmetric(1, 1), ufl.variable(su.plane_strain(BOX.u)), BOX.mesh, 1)
    assert own.material.first_piola(su.plane_strain(BOX.u)) == su.plane_strain(BOX.u)
    assert not is_symmetric(su.Volumetric(1) + Unsymmetric(1, 1))
    with pytest.raises(ValueError, match="one value for each"):
        History(Forgetful(), H, BOX.mesh, 1).advance()
    with pytest.raises(ValueError, match="Give a degree"):
        History(Fading(), H, BOX.mesh, 1.5)
    with pytest.raises(ValueError, match="cell indices"):
        History(Fading(), H, BOX.mesh, 1, cells=[99] * (COMM.rank == 0))
    with pytest.raises(ValueError, match="2×2 or 3×3"):
        History(Fading(), BOX.u, BOX.mesh, 1)
    with pytest.raises(ValueError, match="not negative"):
        own.time_step = -1
