"""Large loads, continued loads, and failures."""

import io
import math
import os
import signal
import sys

import numpy as np
import pytest
import ufl
from bodies import COMM, RUBBER, Box, close, largest
from dolfinx import fem

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    ConvergenceError,
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    WeakTerm,
    evaluate,
)


@pytest.mark.sample
def test_a_block_crushed_to_a_fifth():
    box = Box((4, 4, 4))
    top = box.clamp(2, 1, [0, 0, -0.8])
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp(2, 0), top])
    problem.solve()
    assert close(evaluate(box.u, (0.5, 0.5, 0.5)), [0, 0, -0.4], 1e-3)
    assert (problem.results.Jm1().x.array > -1).all()
    assert problem.reaction(top)[2] < -10


def test_a_crushed_block_that_creases_snaps_through():
    box = Box((8, 8), degree=2)
    bcs = [box.clamp(1, 0), box.clamp(1, 1, [0, -0.8])]
    problem = HyperelasticProblem(box.u, RUBBER, bcs=bcs, check_overlap=False)
    with pytest.warns(SolverWarning) as caught:
        report = problem.solve()
    assert any("snapped" in str(warning.message) for warning in caught)
    lengths = np.diff([step.load_factor for step in report.steps])
    assert report.cutbacks > 0
    assert (lengths[1:] > 1.3 * lengths[:-1]).any()  # The step grows again.
    assert close(problem.reaction(bcs[0]), -problem.reaction(bcs[1]))
    assert report.stable
    assert problem.solve().iterations <= 2  # No shift is left in the answer.


def test_a_bar_twisted_through_a_full_turn():
    box = Box((12, 2, 2), (6, 1, 1), degree=2)
    end = fem.Function(box.V)

    def twist(t):
        turn = np.exp(2j * np.pi * t) - 1
        end.interpolate(
            lambda x: [0 * x[0], (z := turn * (x[1] - 0.5 + 1j * (x[2] - 0.5))).real, z.imag]
        )

    problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp(), box.clamp(0, 1, end)])
    problem.solve(path=twist)
    # Half-way along, the section has made half a turn.
    assert close(evaluate(box.u, (3, 1, 0.5)), [0, -1, 0], 0.05)


def test_a_strip_stretched_to_five_times_its_length():
    """Half of its thickness is meshed, so that it cannot wrinkle out of its plane."""
    thickness = 0.05
    box = Box((8, 4, 1), (2, 1, thickness), degree=2)
    material = su.IsochoricOgden([0.63, 0.0012, -0.01], [1.3, 5, -2]) + su.Volumetric(math.inf)
    grip = box.clamp(0, 1, [8, 0, 0])
    bcs = [box.clamp(), grip, box.roller(2)]
    problem = HyperelasticProblem(box.u, material, bcs=bcs, pressure=box.scalar())
    assert problem.solve().stable
    uniaxial = thickness * sum(
        m * (5 ** (a - 1) - 5 ** (-a / 2 - 1)) for m, a in [(0.63, 1.3), (0.0012, 5), (-0.01, -2)]
    )
    assert uniaxial < problem.reaction(grip)[0] < 1.2 * uniaxial  # The grips stiffen it.


def test_passing_gents_limit_shortens_the_step():
    box = Box()
    material = su.Gent(1, 3) + su.Volumetric(20)
    problem = HyperelasticProblem(
        box.u, material, bcs=box.rollers(), loads=[Traction((30, 0, 0), box.ds())]
    )
    assert problem.solve().cutbacks > 0
    F = np.diag(1 + evaluate(box.u, (1, 1, 1)))
    assert 2.5 < np.sum(F**2) / np.linalg.det(F) ** (2 / 3) - 3 < 3


@pytest.mark.parametrize("kind", ["number", "Constant", "Function"])
def test_loads_are_ramped_and_left_as_they_were(kind):
    box = Box()
    function = fem.Function(box.V)
    function.interpolate(lambda x: np.outer([0.4, 0, 0], np.ones(x.shape[1])))
    value = {"number": (0.4, 0, 0), "Constant": box.constant([0.4, 0, 0]), "Function": function}[
        kind
    ]
    problem = box.cantilever(value)
    for k, step in enumerate(problem.steps(4), 1):
        assert step.load_factor == k / 4
        assert close(problem.reaction(box.support), [-0.1 * k, 0, 0])
        assert close(evaluate(function, (1, 1, 1)), [0.4, 0, 0])
        assert kind != "Constant" or close(value.value, [0.4, 0, 0])


def test_it_goes_on_from_where_it_stands():
    box = Box()
    load, shift = box.constant([0.4, 0, 0]), box.constant([0, 0, 0])
    clamp = box.clamp(value=shift)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[clamp], loads=[Traction(load, box.ds())])
    problem.solve()
    assert problem.solve().iterations <= 2
    load.value[0], shift.value[1] = 0.8, 1
    seen = [(problem.reaction(clamp)[0], evaluate(box.u, (0, 0, 0))[1]) for _ in problem.steps(2)]
    assert close(seen, [(-0.6, 0.5), (-0.8, 1)])
    load.value[0] = shift.value[1] = 0
    problem.solve()
    assert largest(box.u.x.array) < 1e-6
    load.value[0] = 1e-12
    problem.solve()
    assert close(problem.reaction(clamp), [-1e-12, 0, 0])


def test_a_changed_modulus_is_picked_up_and_checked():
    box = Box()
    mu = box.constant(1)
    problem = box.cantilever((1e-9, 0, 0), su.NeoHookean(mu, 0))
    problem.solve()
    mu.value = 2
    problem.solve()
    assert close(evaluate(box.u, (1, 0, 0)), [2.5e-10, 0, 0])
    mu.value = -1
    with pytest.raises(ValueError, match="shear modulus"):
        problem.solve()


def test_no_load_and_rigid_motion():
    box = Box()
    assert HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp()]).solve().iterations == 0
    HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp(value=[1, 2, 3])]).solve()
    assert close(evaluate(box.u, (1, 1, 1)), [1, 2, 3])


def test_a_body_that_nothing_holds():
    box = Box()
    with pytest.raises(ConvergenceError, match="load factor 0, because nothing holds"):
        HyperelasticProblem(box.u, RUBBER, loads=[BodyForce((0, 0, -0.01))]).solve()
    assert largest(box.u.x.array) == 0


def test_a_free_but_balanced_body_is_solved_with_a_warning():
    box = Box()
    right = box.roller(0, 1, 1e-7)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.roller(0), right])
    with pytest.warns(SolverWarning, match="free to move"):
        problem.solve()
    assert close(problem.reaction(right), [2.8e-7, 0, 0], 1e-5)


@pytest.mark.rounding
def test_a_load_past_a_limit_point():
    box = Box()
    load = box.constant([1, 0, 0])
    bcs = box.rollers()
    problem = HyperelasticProblem(box.u, su.Hencky(1, 0), bcs=bcs, loads=[Traction(load, box.ds())])
    with pytest.raises(ConvergenceError, match="limit point") as failure:
        problem.solve()
    # The nominal stress 2 ln(λ)/λ peaks at 2/e.
    reached = failure.value.load_factor
    assert reached == pytest.approx(2 / math.e, rel=2e-3)
    stretch = 1 + evaluate(box.u, (1, 0, 0))[0]
    assert close(2 * math.log(stretch) / stretch, reached)
    assert close(problem.reaction(bcs[0])[0], -reached)
    assert load.value.tolist() == [1, 0, 0]


def test_inverted_cells_are_never_converged():
    """This energy is smooth through J = 0, so Newton alone would accept the mirror image."""
    box = Box()
    bcs = [box.roller(0, 1, -2), *box.rollers()]
    with pytest.raises(ConvergenceError, match="cells invert") as failure:
        HyperelasticProblem(box.u, su.SaintVenantKirchhoff(1, 0), bcs=bcs).solve()
    assert failure.value.load_factor < 0.5


@pytest.mark.sample
def test_nan_in_a_load_on_one_rank_loses_nothing():
    box = Box()
    pressure = box.scalar()
    pressure.x.array[:] = 0.1
    problem = HyperelasticProblem(
        box.u, RUBBER, bcs=[box.clamp()], loads=[Pressure(pressure, box.ds(1, 0))]
    )
    problem.solve()
    before = box.u.x.array.copy()
    pressure.x.array[:] = math.nan if COMM.rank == 0 else 0.1
    pressure.x.scatter_forward()
    with pytest.raises(ConvergenceError, match="a load is NaN"):
        problem.solve()
    assert np.array_equal(box.u.x.array, before)
    pressure.x.array[:] = 0.1
    problem.solve()
    assert close(box.u.x.array, before)


@pytest.mark.sample
def test_ctrl_c_on_one_rank_stops_all_at_the_last_converged_state():
    box = Box()
    problem = box.cantilever()
    steps = problem.steps(2)
    next(steps)
    before = box.u.x.array.copy()
    if COMM.rank == COMM.size - 1:
        problem.snes.setMonitor(
            lambda snes, k, norm: k == 1 and os.kill(os.getpid(), signal.SIGINT)
        )
    with pytest.raises(KeyboardInterrupt):
        next(steps)
    assert np.array_equal(box.u.x.array, before)
    problem.snes.monitorCancel()
    problem.solve()
    assert close(problem.reaction(box.support), [-0.2, -0.05, 0])


def test_a_dead_term_of_the_users_own_is_ramped():
    box = Box()
    clamp, term = box.clamp(), WeakTerm(lambda u, v: -0.2 * v[0] * ufl.dx)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[clamp], loads=[term])
    assert close([problem.reaction(clamp)[0] for _ in problem.steps(2)], [-0.1, -0.2])


@pytest.mark.parametrize("terminal", [False, True])
def test_progress(terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    Box().cantilever().solve(progress=False)
    assert stream.getvalue() == ""
    report = Box().cantilever().solve()
    text = stream.getvalue()
    assert ("100.00%" in text) == (COMM.rank == 0)
    assert ("\r[####" in text) == (terminal and COMM.rank == 0)
    assert f"{report.iterations} Newton" in str(report)
