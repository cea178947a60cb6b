"""FElupe's models catch a wrong convention, which a reference of our own would share."""

import felupe as fe
import numpy as np
import pytest
from harness import IDENTITY, evaluate

import stable_ufl as su

MU, ALPHA = np.array([0.63, 0.0012, -0.01]), np.array([1.3, 5, -2])
PAIRS = {
    "neo-Hookean": (su.IsochoricNeoHookean(2), fe.Hyperelastic(fe.neo_hooke, mu=2)),
    "logarithmic": (su.LogarithmicNeoHookean(1, 4), fe.NeoHookeCompressible(mu=1, lmbda=4)),
    "quadratic": (su.QuadraticVolumetric(5), fe.Volumetric(bulk=5)),
    "Mooney-Rivlin": (
        su.IsochoricMooneyRivlin(2, 1),
        fe.Hyperelastic(fe.mooney_rivlin, C10=1, C01=0.5),
    ),
    "Ogden": (
        su.IsochoricOgden(MU, ALPHA),
        fe.Hyperelastic(fe.ogden, mu=MU * ALPHA / 2, alpha=ALPHA),
    ),
    "Yeoh": (su.Yeoh([1, -0.1, 0.02]), fe.Hyperelastic(fe.yeoh, C10=1, C20=-0.1, C30=0.02)),
    "polynomial": (
        su.Polynomial({(1, 0): 1, (0, 1): 0.5, (1, 1): 0.1, (2, 0): 0.2, (3, 0): 0.3}),
        fe.Hyperelastic(fe.third_order_deformation, C10=1, C01=0.5, C11=0.1, C20=0.2, C30=0.3),
    ),
    "Arruda-Boyce": (su.ArrudaBoyce(1, 2), fe.Hyperelastic(fe.arruda_boyce, C1=1, limit=2)),
    "Saint Venant": (
        su.SaintVenantKirchhoff(1, 4),
        fe.Hyperelastic(fe.saint_venant_kirchhoff, mu=1, lmbda=4),
    ),
    "Hencky": (su.Hencky(1, 4), fe.Hyperelastic(fe.saint_venant_kirchhoff, mu=1, lmbda=4, k=0)),
    # FElupe's mu is half the shear modulus here.
    "Blatz-Ko": (su.BlatzKo(2), fe.Hyperelastic(fe.blatz_ko, mu=1)),
    "foam": (
        su.OgdenFoam([0.5, -0.1], [4, -2], [0.2, 0.3]),
        fe.Hyperelastic(fe.storakers, mu=[1, 0.1], alpha=[4, -2], beta=[0.2, 0.3]),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_same_stress(name):
    ours, theirs = PAIRS[name]
    H = 0.2 * np.random.default_rng(6).standard_normal((5, 3, 3))
    F = np.ascontiguousarray((IDENTITY + H).transpose(1, 2, 0)[..., None])
    expected = theirs.gradient([F, np.zeros((0, 5, 1))])[0][..., 0].transpose(2, 0, 1)
    found = evaluate(lambda H: {"P": ours.first_piola(H)}, H)["P"]
    # FElupe perturbs its eigenvalues.
    np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())
