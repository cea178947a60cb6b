import basix.ufl
import mpmath as mp
import numpy as np
import pytest
import ufl
from harness import IDENTITY, STEP, STRESS_LIMIT, UNITS, det, epsilons, evaluate, exact, states

import stable_ufl as su
from stable_ufl.audit import unstable

REFERENCES = {
    su.Jm1: lambda F: det(F) - 1,
    su.log_J: lambda F: mp.ln(det(F)),
    su.green_lagrange: lambda F: (F.T @ F - IDENTITY) / 2,
    su.green_euler: lambda F: (F @ F.T - IDENTITY) / 2,
}


def worst(found, reference, H):
    n, errors = len(H[0]), []
    for value, state in zip(found, H, strict=True):
        F = exact(np.pad(state, (0, 3 - n))) + IDENTITY
        f = reference(F)
        slope = np.array([(reference(F + unit * STEP) - f) / STEP for unit in UNITS], dtype=float)
        f = np.array(f, dtype=float)
        size = np.linalg.norm(f) + np.linalg.norm(slope) * np.linalg.norm(state.astype(float))
        errors.append(epsilons(value - (f[:n, :n] if f.ndim else f), size, H.dtype))
    return max(errors)


@pytest.mark.sample
@pytest.mark.parametrize("n", [2, 3])
def test_strain_measures(n, dtype):
    H = states()[:, :n, :n].astype(dtype)
    H = H[np.linalg.det(np.eye(n) + H) > 0.1]
    found = evaluate(lambda H: {function: function(H) for function in REFERENCES}, H)
    for function, reference in REFERENCES.items():
        assert worst(found[function], reference, H) <= STRESS_LIMIT, function.__name__


def test_textbook_volume_change_fails(dtype):
    H = states().astype(dtype)
    found = evaluate(lambda H: {"Jm1": unstable.Jm1(H)}, H)
    assert worst(found["Jm1"], REFERENCES[su.Jm1], H) > 1e5


def test_two_by_two_means_plane_strain():
    material = su.IsochoricOgden([1, -0.1], [3, -2]) + su.Volumetric(5)
    names = ["energy", "first_piola", "second_piola", "kirchhoff", "cauchy"]

    def quantities(H):
        return {name: getattr(material, name)(H) for name in names} | {"log U": su.hencky(H)}

    H = np.array([[[0, 0], [0, 0]], [[0.3, 0.1], [-0.2, -0.1]], [[1e-9, 0], [0, 1e-9]]])
    plane, full = evaluate(quantities, H), evaluate(quantities, np.pad(H, [(0, 0), (0, 1), (0, 1)]))
    for name, values in plane.items():
        expected = full[name] if name == "energy" else full[name][:, :2, :2]
        np.testing.assert_allclose(values, expected, rtol=1e-13, atol=1e-24)


def test_expressions_evaluate_at_a_point():
    mesh = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    x = ufl.SpatialCoordinate(mesh)
    assert su.log1p(x[0])((1e-20, 0.0)) == 1e-20
