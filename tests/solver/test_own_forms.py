"""The builders in a user's own forms, with no class of ours."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from bodies import COMM, LOOSE, RUBBER, SINGLE, TET, Box, close
from dolfinx import fem
from ffcx.naming import compute_signature
from ufl.algorithms import compute_form_data

import stable_ufl as su

OGDEN = su.IsochoricOgden([1.5, -0.02], [1.3, -2]) + su.Volumetric(5)


def solve(R, u, bcs):
    options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    tolerance = 1e-4 if SINGLE else 1e-11
    if dolfinx.__version__.startswith("0.9"):
        from dolfinx.nls.petsc import NewtonSolver

        solver = NewtonSolver(COMM, fem.petsc.NonlinearProblem(R, u, bcs))
        solver.rtol = tolerance
        solver.solve(u)
    else:
        options |= {"snes_rtol": tolerance, "snes_error_if_not_converged": True}
        fem.petsc.NonlinearProblem(
            R, u, bcs=bcs, petsc_options_prefix="own_", petsc_options=options
        ).solve()


@pytest.mark.parametrize("route", ["initial", "current", "energy"])
@pytest.mark.parametrize("material", [RUBBER, OGDEN], ids=["neo-Hookean", "Ogden"])
def test_every_route_gives_the_same_solution(route, material):
    box = Box(kind=TET)
    box.cantilever(material=material).solve()
    u, v = fem.Function(box.V), ufl.TestFunction(box.V)
    H = ufl.grad(u)
    R = {
        "initial": ufl.inner(material.first_piola(H), ufl.grad(v)) * ufl.dx,
        "current": ufl.inner(material.kirchhoff(H), su.spatial_gradient(v, H)) * ufl.dx,
        "energy": ufl.derivative(material.energy(H) * ufl.dx, u, v),
    }[route]
    solve(R - ufl.inner(box.constant([0.2, 0.05, 0]), v) * box.ds(), u, [box.clamp()])
    assert close(u.x.array, box.u.x.array)


@pytest.mark.parametrize("material", [RUBBER, OGDEN, su.ArrudaBoyce(1, 3)], ids=range(3))
@pytest.mark.sample
def test_a_bare_dx_gets_one_modest_rule(material):
    u = Box(kind=TET, degree=2).u
    forms = [material.energy(ufl.grad(u)) * ufl.dx]
    for _ in range(2):
        forms.append(ufl.derivative(forms[-1], u))
    for form in forms:
        (integral,) = compute_form_data(form).integral_data[0].integrals
        assert integral.metadata()["estimated_polynomial_degree"] == 5


def test_the_kirchhoff_residual_gets_a_modest_rule_too():
    u = Box(kind=TET, degree=2).u
    H, v = ufl.grad(u), ufl.TestFunction(u.function_space)
    residual = ufl.inner(RUBBER.kirchhoff(H), su.spatial_gradient(v, H)) * ufl.dx
    for form, degree in ((residual, 5), (ufl.derivative(residual, u), 6)):
        (integral,) = compute_form_data(form).integral_data[0].integrals
        assert integral.metadata()["estimated_polynomial_degree"] == degree


def test_the_stress_of_a_subclass_is_compiled_once():
    class Own(su.Material):
        def energy(self, H):
            E = ufl.variable(su.green_lagrange(H))
            return ufl.inner(E, E)

    H, point = ufl.grad(Box().u), np.zeros((1, 3))
    assert len({compute_signature([(Own().cauchy(H), point)], "") for _ in range(2)}) == 1


def test_a_parameter_that_is_bad_on_one_rank_is_refused_on_all():
    mu = Box().scalar()
    mu.x.array[:] = 0 if COMM.rank else 1
    mu.x.array[0] = 0
    with pytest.raises(ValueError, match="shear modulus"):
        su.NeoHookean(mu, 4)


def test_form_signatures_tell_materials_apart_but_not_constants():
    box = Box()

    def signature(material):
        return (material.energy(ufl.grad(box.u)) * ufl.dx).signature()

    assert len({signature(m) for m in (RUBBER, su.NeoHookean(1, 5), su.Hencky(1, 4))}) == 3
    assert len({signature(su.NeoHookean(box.constant(mu), 4)) for mu in (1, 2)}) == 1


def test_the_problem_shows_its_forms():
    box = Box()
    problem = box.cantilever()
    problem.solve()
    answer = box.u.x.array.copy()
    box.u.x.array[:] = 0
    solve(problem.residual_form, box.u, [box.support])
    assert close(box.u.x.array, answer)
    assert len(problem.jacobian_form.arguments()) == 2
    assert problem.snes.getConvergedReason() > 0


def test_axisymmetric_gradient():
    box = Box((2, 2))
    box.u.interpolate(lambda x: np.array([0.1 * x[0], -0.2 * x[1]]))
    H = su.axisymmetric(box.u)
    mean = [COMM.allreduce(fem.assemble_scalar(fem.form(H[i, i] * ufl.dx))) for i in range(3)]
    assert close(mean, [0.1, -0.2, 0.1], LOOSE)
