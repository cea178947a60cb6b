import math

import numpy as np
import pytest
import pyvista
from bodies import COMM, LOOSE, RUBBER, TET, Box, close

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, evaluate


@pytest.mark.parametrize("strain", [1e-12, 0.5])
def test_fields_in_uniaxial_tension(strain):
    """With λ = 0 the other two stretches stay 1, so everything has a closed form."""
    box, mu = Box(kind=TET, degree=2), 1e-9
    problem = HyperelasticProblem(
        box.u, su.NeoHookean(mu, 0), bcs=[box.roller(0, 1, strain), *box.rollers()]
    )
    problem.solve()
    x, E, along = 1 + strain, strain + strain**2 / 2, np.diag([1, 0, 0])
    sigma = 2 * mu * E / x
    expected = {
        "cauchy": sigma * along,
        "first_piola": sigma * along,
        "second_piola": sigma / x * along,
        "von_mises": sigma,
        "pressure": -sigma / 3,
        "principal_stresses": [sigma, 0, 0],
        "green_lagrange": E * along,
        "hencky": math.log1p(strain) * along,
        "principal_strains": [E, 0, 0],
        "Jm1": strain,
    }
    for name, value in expected.items():
        assert close(evaluate(getattr(problem.results, name)(), (0.3, 0.6, 1)), value), name
    energy = mu * (strain**2 if strain < 1e-9 else E - math.log(x))
    assert problem.results.energy() == pytest.approx(energy, rel=LOOSE, abs=0)


@pytest.mark.parametrize("length", [1e-6, 1, 1e4])
def test_each_rank_gets_its_own_points(length):
    box = Box((3, 3, 3), [length] * 3, TET)
    box.u.interpolate(lambda x: 2 * x)
    points = length * np.array([[0, 0, 0], [1, 1, 1], [0.1 * COMM.rank, 1 / 3, 0.9]])
    assert close(evaluate(box.u, points), 2 * points)
    assert evaluate(box.u, points[: COMM.rank]).shape == (COMM.rank, 3)
    with pytest.raises(ValueError, match="outside the mesh"):
        evaluate(box.u, [1.1 * length if COMM.rank == 0 else 0, 0, 0])


def test_paraview_series(folder):
    box = Box(degree=2)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.roller(0, 1, 0.2), *box.rollers()])
    with problem.writer(folder / "new" / "run.pvd") as series:
        for step in problem.steps(2):
            series.write(step.load_factor)
    COMM.barrier()
    reader = pyvista.get_reader(folder / "new" / "run.pvd")
    assert reader.time_values == [0.5, 1]
    for time in reader.time_values:
        reader.set_active_time_value(time)
        grid = reader.read()[0]
        assert close(grid["displacement"][:, 0], 0.2 * time * grid.points[:, 0], 1e-5)
        assert close(grid["von_mises"], grid["cauchy"][:, 0], 1e-3)
    with pytest.raises(ValueError, match="pvd"):
        problem.writer(folder / "run.xdmf")


@pytest.mark.parametrize("cells", [(1, 1, 1), (4, 2)])
def test_picture(cells, folder):
    import matplotlib.image

    box = Box(cells, degree=2)
    problem = box.cantilever()
    problem.solve()
    problem.plot(box.u, folder / "body.png")
    picture = matplotlib.image.imread(folder / "body.png")[:600, :, :3]
    coloured = np.ptp(picture, axis=2) > 0.1
    assert coloured.mean() > 0.15
    assert picture[coloured].std(axis=0).max() > 0.1
    (folder / f"file{COMM.rank}").touch()
    with pytest.raises((OSError, RuntimeError), match="file0"):
        problem.plot(path=folder / "file0" / "body.png")
