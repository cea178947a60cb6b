"""A problem that is saved, loaded on another partition and continued."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import COMM, SINGLE, Box, close
from dolfinx import fem
from inelastic import metal, rubber

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Pressure, Traction, evaluate

SAME = 2e-4 if SINGLE else 1e-9
POINTS = [(0.3, 0.4), (0.9, 0.7), (1.7, 0.2)]
QUIET = {"progress": False}
#: `Joint` after `stretch`, written in float64 on one rank. It must open for good.
VERSION_1 = Path(__file__).parent / "data" / "version-1.h5"


class Joint:
    """Metal and rubber in series, moved at one end, with a pressure and a traction on top."""

    def __init__(
        self, comm=COMM, second=rubber, moved=True, order=1, box=None, more=(), **keywords
    ):
        self.box = box = box or Box((4, 2), (2, 1), comm=comm)
        self.p, self.shift, self.push = box.scalar("DG", 0), box.constant(0), box.scalar()
        self.drag = [box.constant(0), box.constant(0)][::order]
        self.end, top = box.roller(0, 1, self.shift), box.ds(1, 1)
        self.problem = HyperelasticProblem(
            box.u,
            dict([(1, metal(box, 0.01, 0.2)), (2, second(box))][::order]),
            bcs=box.rollers() + [self.end] * moved,
            loads=[*more, Pressure(self.push, top), Traction(tuple(self.drag), top)],
            **{"cell_tags": box.halves(), "pressure": self.p, **keywords},
        )

    def aim(self, size):
        self.shift.value, self.drag[0].value, self.drag[1].value = (
            np.array([50, 1, -2]) * size / 1000
        )
        self.push.interpolate(lambda x: 0.002 * size * x[0])
        return self.problem

    def stretch(self):
        self.aim(1).solve(duration=0.5, tolerance=0.09, **QUIET)
        return self

    def seen(self):
        results = self.problem.results
        fields = self.box.u, self.p, results.plastic_strain(), results.dissipation()
        numbers = [self.problem.reaction(self.end)[0], self.problem.time]
        return [*(evaluate(field, POINTS) for field in fields), *numbers]


def same(found, expected, tolerance=SAME):
    return all(close(a, b, tolerance) for a, b in zip(found, expected, strict=True))


@pytest.fixture
def own(folder):
    """A path for each rank, which is rank 0's where all ranks read it."""
    return lambda comm=MPI.COMM_SELF: folder / f"{COMM.rank * (comm is not COMM)}.h5"


@pytest.mark.sample
def test_a_run_continues_on_other_ranks_as_if_it_had_never_stopped(own):
    first = Joint(MPI.COMM_SELF).stretch()
    first.problem.save(own())
    COMM.barrier()
    second = Joint(order=-1)
    second.problem.load(own(COMM))
    assert same(second.seen(), first.seen())
    assert second.problem.report.stable is True
    assert second.shift.value == 0
    for joint in (first, second):
        joint.aim(-1).solve(duration=1, tolerance=0.09, **QUIET)
    assert same(second.seen(), first.seen())
    assert second.problem.time == 1.5


@pytest.mark.parametrize("count", [4, None])
def test_a_run_continues_from_inside_its_steps(count, folder):
    first, how = Joint(), {"tolerance": 0.09, **QUIET}
    for k, step in enumerate(first.aim(1).steps(count, duration=2, **how)):
        if k == 1:
            first.problem.save(folder / "state.h5")
            left = 1 - step.load_factor
    second = Joint()
    second.problem.load(folder / "state.h5")
    assert second.problem.time == pytest.approx(2 - 2 * left)
    list(second.aim(1).steps(count and 2, duration=2 * left, **how))
    assert left > 0
    assert same(second.seen(), first.seen())


def test_loading_takes_a_problem_back_even_to_before_its_first_solve(folder):
    joint = Joint()
    joint.problem.save(folder / "rest.h5")
    once = joint.stretch().seen()
    joint.problem.load(folder / "rest.h5")
    with pytest.raises(RuntimeError, match="no reactions yet"):
        joint.problem.reaction(joint.end)
    assert same(joint.stretch().seen(), once)


@pytest.mark.sample
def test_a_file_of_version_1_opens():
    joint = Joint()
    joint.problem.load(VERSION_1)
    # The steps of a new run may differ, within its tolerance.
    assert same(joint.seen(), Joint().stretch().seen(), 0.05)
    found = joint.seen()
    joint.aim(1).solve(**QUIET)  # It is an equilibrium.
    assert same(joint.seen(), found, 2e-4)


def test_the_reaction_of_a_support_that_is_gone_is_released_by_degrees():
    joint = Joint(moved=False)
    joint.problem.load(VERSION_1)
    ends = [evaluate(joint.box.u, (2, 0.5))[0]]
    ends += [evaluate(joint.box.u, (2, 0.5))[0] for _ in joint.aim(1).steps(2, tolerance=0.1)]
    assert ends[1] == pytest.approx((ends[0] + ends[2]) / 2, abs=0.1 * abs(ends[2] - ends[0]))
    assert abs(ends[2] / ends[0] - 1) > 0.1


def test_another_problem_is_refused_and_stays_as_it_was():
    box = Box((4, 2), (2, 1))
    others = {
        "material": Joint(second=metal).problem,
        "formulation": box.cantilever(),
        "element": Joint(quadrature_degree=4).problem,
    }
    for what, problem in others.items():
        with pytest.raises(ValueError, match=f"saved for another {what}"):
            problem.load(VERSION_1)
        assert problem.time == 0
    assert not box.u.x.array.any()


def test_other_loads_are_refused(folder):
    box = Box((2, 2))
    box.cantilever().save(folder / "state.h5")
    with pytest.raises(ValueError, match=r"another list of loads.*Traction\(Constant\) on 1"):
        HyperelasticProblem(box.u, su.NeoHookean(1, 4)).load(folder / "state.h5")


def test_a_sheet_gets_its_thickness_back_and_a_load_its_component(folder):
    def sheet():
        box = Box((2, 2))
        field = fem.Function(box.V)
        load = ufl.as_vector([field.sub(1), 0])
        return field, box.cantilever(load, plane_stress=True)

    (field, first), (other, second) = sheet(), sheet()
    field.x.array[1::2] = 0.3
    first.solve(**QUIET)
    first.save(folder / "state.h5")
    second.load(folder / "state.h5")
    volumes = [evaluate(problem.results.Jm1(), (0.3, 0.3)) for problem in (first, second)]
    assert close(*volumes, SAME)
    other.x.array[1::2] = 0.3
    for _ in second.steps(2, **QUIET):
        assert close(evaluate(second.results.Jm1(), (0.3, 0.3)), volumes[0], SAME)
