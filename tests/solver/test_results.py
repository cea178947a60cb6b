import math
import sys

import basix.ufl
import numpy as np
import pytest
import pyvista
from bodies import COMM, LOOSE, RUBBER, TET, TRIANGLE, Box, close
from dolfinx import fem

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


@pytest.mark.sample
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
@pytest.mark.sample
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


def test_contact_pressure_is_drawn_as_a_diagram_along_the_boundary(folder):
    import matplotlib.image

    box = Box((4, 2), degree=2)
    # Only the drawing is tested. The field is 1 on the face y = 0, and 0 on the nodes above it.
    field = fem.Function(fem.functionspace(box.u.function_space.mesh, ("Lagrange", 2)))
    field.name = "contact_pressure"
    field.interpolate(lambda x: 1.0 * (x[1] < 0.1))
    box.cantilever().plot(field, folder / "pressure.png")
    red, green, blue = np.moveaxis(matplotlib.image.imread(folder / "pressure.png")[:640], 2, 0)[:3]
    middle = red.shape[1] // 2 + 20
    peak, body = ((red > green + 0.3)[:, middle], (blue > red + 0.1)[:, middle])
    # The band fills the lowest quarter of the body.
    assert peak.sum() / (peak.sum() + body.sum()) == pytest.approx(0.25, abs=0.03)
    assert np.flatnonzero(peak).min() > np.flatnonzero(body).max()


def test_a_picture_needs_only_rank_0(folder, monkeypatch):
    box = Box((2, 2))
    problem = box.cantilever()
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    monkeypatch.setenv("DISPLAY", "" if COMM.rank == 0 else "unused")
    monkeypatch.setattr(sys, "platform", "linux")
    with pytest.raises(RuntimeError, match="no display"):
        problem.plot(box.u)
    monkeypatch.setitem(sys.modules, "pyvista", None if COMM.rank == 0 else pyvista)
    with pytest.raises(ImportError, match="pip install"):
        problem.plot(box.u, folder / "body.png")
    monkeypatch.setitem(sys.modules, "pyvista", pyvista if COMM.rank == 0 else None)
    problem.plot(box.u, folder / "body.png")
    assert (folder / "body.png").exists()


def test_a_series_is_whole_after_each_write_and_loses_no_field(folder):
    box = Box((1, 1))  # On two ranks, one has no cell.
    names = ["f", "f", "displacement", "f_2", 'σ < "1"']
    fields = [box.scalar("DG", 0) for _ in names]
    for value, (field, name) in enumerate(zip(fields, names, strict=True)):
        field.x.array[:], field.name = value, name
    with box.cantilever().writer(folder / "run.pvd") as series:
        for count in (1, 2):
            series.write(count / 3, *fields)
            with pytest.raises(TypeError, match="problem's mesh"):
                series.write(9, fields[0] if COMM.rank else 1.0)
            reader = pyvista.get_reader(folder / "run.pvd")
            assert reader.time_values == [1 / 3, 2 / 3][:count]
            COMM.barrier()
        with pytest.raises(ValueError, match="time comes first"):
            series.write(fields[0])
    grid = reader.read()[0]
    written = ["f", "f_3", "displacement_2", "f_2", names[-1]]
    assert [grid[name].mean() for name in written] == [0, 1, 2, 3, 4]
    assert grid["displacement"].shape == (4, 3)
    with pytest.raises(ValueError, match="closed"):
        series.write(1, *fields)


@pytest.mark.parametrize(("degree", "fitted"), [(1, 0), (2, 1)])
def test_moduli_at_quadrature_points(degree, fitted, folder):
    box = Box((2, 2), kind=TRIANGLE, degree=2)
    element = basix.ufl.quadrature_element("triangle", degree=degree)
    mu = fem.Function(fem.functionspace(box.mesh, element), name="mu")
    points = mu.function_space.tabulate_dof_coordinates()
    mu.x.array[:] = 1 + points[:, 0]
    box.u.interpolate(lambda x: np.array([0.1 * x[1], 0 * x[0]]))
    problem = box.cantilever(material=su.NeoHookean(mu, 4), quadrature_degree=degree)
    stress = problem.results.cauchy()
    assert stress.ufl_element().degree == fitted
    assert close(evaluate(stress, points)[:, 0, 1], 0.1 * mu.x.array)
    assert close(evaluate(mu, points), mu.x.array)
    with problem.writer(folder / "run.pvd") as series:
        series.write(0, mu)
    grid = pyvista.read(folder / "run.pvd")[0]
    x = grid.points[:, 0].reshape(-1, 6)
    assert close(grid["mu"].reshape(-1, 6), 1 + (x if fitted else x.mean(axis=1, keepdims=True)))
