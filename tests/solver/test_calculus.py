"""The builders under the rest of UFL's calculus."""

import numpy as np
import ufl
from bodies import COMM, TRIANGLE, Box, close
from dolfinx import fem

import stable_ufl as su
from stable_ufl.audit.unstable import textbook


def test_divergence_restriction_replacement_and_a_parameter_derivative():
    box = Box((2, 2), kind=TRIANGLE, degree=2)
    box.u.interpolate(lambda x: 0.1 * np.array([x[0] * x[1], x[0] ** 2]))
    H, mu, found = su.plane_strain(box.u), box.scalar(), []
    mu.x.array[:] = 1
    stable = su.NeoHookean(mu, 4)
    for material in (stable, textbook(stable)):
        P, dx, dS = material.first_piola(H), ufl.dx(degree=2), ufl.dS(degree=2)
        forms = [
            ufl.div(ufl.as_vector([P[0, 0], P[0, 1]])) * dx,
            ufl.avg(P)[0, 0] * dS,
            ufl.replace(material.energy(H) * dx, {box.u: 2 * box.u}),
            ufl.derivative(P[0, 0] * dx, mu, mu),
        ]
        found.append([COMM.allreduce(fem.assemble_scalar(fem.form(form))) for form in forms])
    assert close(*found)
