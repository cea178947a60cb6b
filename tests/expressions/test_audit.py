from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import ufl

import stable_ufl as su


def test_finds_a_digit_lost_for_each_decade(tmp_path):
    result = su.audit(lambda H: ufl.det(ufl.Identity(3) + H) - 1)
    decades = -np.log10(result.strains)
    np.testing.assert_allclose(result.digits_lost["float64"], decades, atol=0.7)
    np.testing.assert_allclose(result.digits_lost["float32"], np.minimum(decades, 6.9), atol=0.7)
    assert not result.stable
    assert str(result).splitlines()[-1] == result.verdict
    assert result.verdict.startswith("Unstable")
    assert len(result.plot(tmp_path / "audit.png").lines) == 2
    assert (tmp_path / "audit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.sample
def test_passes_a_stable_material_with_constants():
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    mu, fibre = (
        dolfinx.fem.Constant(mesh, dolfinx.default_scalar_type(x)) for x in (0.3, [0.6, 0.8, 0])
    )
    assert su.audit(su.Guccione(mu, 8, 2, 4, fibre)).verdict.startswith("Stable")


def test_refusals():
    mesh = dolfinx.mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1)
    with pytest.raises(ValueError, match="Put a number or a Constant"):
        su.audit(lambda H: ufl.SpatialCoordinate(mesh)[0] * H)
    with pytest.raises(ValueError, match="undefined at strain"):
        su.audit(lambda H: ufl.ln(ufl.tr(H)))
    with pytest.raises(ValueError, match="positive numbers"):
        su.audit(su.Jm1, strains=[0])
    with pytest.raises(TypeError, match="function of H"):
        su.audit(ufl.Identity(3))
