"""Each demo against its published or closed-form value."""

import re
import runpy
import sys
from functools import partial

import pytest
from bodies import SINGLE
from running import ROOT, numbers, run

AXIAL = re.findall(r'^    "([a-z-]+)": su\.', (ROOT / "demos/axial.py").read_text(), re.MULTILINE)


def launch(folder, ranks, name, *arguments):
    text = run(ROOT / "demos" / f"{name}.py", *arguments, folder=folder, ranks=ranks)
    assert name == "axial" or (folder / "output" / f"{name}.png").stat().st_size > 10_000
    return text


@pytest.fixture(params=[1] * SINGLE + [pytest.param(2, marks=pytest.mark.two_ranks)])
def demo(request, tmp_path):
    """In float32, only the sample is run on two ranks."""
    return partial(launch, tmp_path, request.param)


@pytest.fixture
def serial_demo(tmp_path):
    return partial(launch, tmp_path, 1)


def assert_axial_forces(text):
    stable, textbook = numbers("Force x=1", text)
    exact = numbers("Linear theory", text)[0]
    assert abs(stable / exact - 1) < (1e-5 if SINGLE else 1e-10)
    assert abs(textbook / exact - 1) > (0.5 if SINGLE else 1e-6)


@pytest.mark.sample
def test_axial(demo):
    assert_axial_forces(demo("axial"))


@pytest.mark.parametrize("material", AXIAL[1 : 2 if SINGLE else None])
def test_axial_with_other_materials(material, monkeypatch, capsys):
    """These run in this process, as a new one would take longer to start than to solve."""
    monkeypatch.setattr(sys, "argv", ["axial.py", "--material", material])
    runpy.run_path(str(ROOT / "demos/axial.py"))
    assert_axial_forces(capsys.readouterr().out)


@pytest.mark.sample
def test_cook(demo):
    assert numbers("Tip displacement", demo("cook", "--cells", 24))[0] == pytest.approx(
        10.5953, rel=1e-3
    )


def test_treloar(demo):
    text = demo("treloar")
    for name in ("Uniaxial", "Pure shear", "Equibiaxial"):
        assert numbers(f"{name} error", text)[0] < (2e-5 if SINGLE else 1e-10)


def test_fitted_bush(demo):
    text = demo("fitted_bush", "--cells", 4)
    assert numbers("uniaxial", text)[1] < 0.1  # MPa, of stresses up to 6.3.
    solved, exact = numbers("Torque", text)
    assert solved == pytest.approx(exact, rel=0.02)


def test_sphere(demo):
    assert numbers("Pressure error", demo("sphere", "--cells", 6))[0] < 2e-3


def test_column(demo):
    text = demo("column", "--steps", 8)
    assert numbers("Critical load", text)[0] == pytest.approx(1, rel=0.01)
    assert numbers("Largest gap to the elastica", text)[0] < 0.02


def test_balloon(demo):
    text = demo("balloon")
    found, exact = numbers("Limit pressures", text), numbers("Exact", text)
    assert found == pytest.approx(exact, rel=2e-3)


def test_pattern_switch(demo):
    text = demo("pattern_switch", "--cells", 8)
    assert 0.02 < numbers("Critical compression", text)[0] < 0.04
    assert numbers("Strain -0.10", text)[-1] < -0.03  # It has become narrower.


def test_bearing(demo):
    text = demo("bearing", "--cells", 4)
    assert numbers("Stiffness", text)[0] == pytest.approx(
        17191, rel=0.04
    )  # The formula is for thin layers.


def test_cardiac_beam(demo):
    assert numbers("Tip height", demo("cardiac_beam"))[0] == pytest.approx(4.17, rel=0.01)


def test_ventricle_inflates(demo):
    text = demo("ventricle", "--problem", 2, "--size", 4)
    assert numbers("Apex", text) == pytest.approx((-26.6, -28.3), rel=0.025)


@pytest.mark.long
def test_ventricle_contracts(serial_demo):
    text = serial_demo("ventricle", "--problem", 3, "--size", 4)
    assert numbers("Apex", text) == pytest.approx((-12.2, -15.5), rel=0.025)


def test_wrinkles(serial_demo):
    text = serial_demo("wrinkles", "--waves", 2)
    for label in ("Critical growth", "Wavelength", "Amplitude"):
        found, theory = numbers(label, text)
        assert found == pytest.approx(theory, rel=0.03)


def test_steel_and_rubber(demo):
    text = demo("steel_and_rubber")
    stable, textbook = (numbers(f"{form} error", text)[0] for form in ("Stable", "Textbook"))
    assert stable < (1e-4 if SINGLE else 1e-12)
    assert textbook > 1000 * stable


@pytest.mark.long
def test_necking(serial_demo):
    text = serial_demo("necking")
    # By Considère's rule, a uniform bar carries 76.6 kN at the least radius and 79.5 at the most.
    assert 76.6 < numbers("Highest force", text)[0] < 79.5
    # CalculiX 2.20, on 10 × 40 CAX8R cells graded like the demo's, in increments of 0.05 mm.
    # On 5 × 20 cells its last radius is 2.301, and the others change by 0.2% at most.
    radii = numbers("Radii at 8, 10 and 12 mm", text)
    assert radii == pytest.approx([5.268, 4.488, 3.495], rel=0.015)
    assert numbers("Radius of the neck", text)[0] == pytest.approx(2.259, rel=0.05)
    assert numbers("Work", text)[0] == pytest.approx(sum(numbers("Dissipated", text)), rel=0.02)


def test_hysteresis(serial_demo):
    text = serial_demo("hysteresis", "--cells", 1, "--cycles", 1, "--tolerance", 0.02)
    assert numbers("Work", text)[0] == pytest.approx(sum(numbers("Dissipated", text)), rel=0.02)


def test_own_energy(serial_demo):
    text = serial_demo("own_energy")
    assert numbers("Unstable", text)[0] > 11
    assert numbers("Stable", text)[0] < 1


@pytest.mark.long
def test_figures(serial_demo):
    text = serial_demo("figures")
    for title in ("J − 1", "Ogden stress", "Neo-Hookean energy", "Neo-Hookean stress by AD"):
        assert numbers(f"{title}, stable, float32", text)[0] < 1e-6
        assert numbers(f"{title}, standard, float32", text)[0] > 0.1


def test_o_ring(demo):
    text = demo("o_ring", "--cells", 10)
    found, hertz = numbers("Light squeeze", text)
    assert found == pytest.approx(hertz, rel=0.05)
    lid, groove, _ = numbers("Closed", text)
    assert lid == pytest.approx(groove, rel=1e-4)


@pytest.mark.long
def test_taylor_bar(serial_demo):
    text = serial_demo("taylor_bar", "--cells", 2, "--tolerance", 0.1)
    assert numbers("Length", text)[0] == pytest.approx(21.55, abs=0.3)
    assert numbers("Foot", text)[0] == pytest.approx(7.15, abs=0.4)


def test_mount(demo):
    text = demo("mount", "--cells", 3)
    unloaded, preloaded = numbers("Unloaded", text), numbers("Preloaded", text)
    assert preloaded[0] < 0.8 * unloaded[0]
    assert preloaded[1] > 1.1 * unloaded[1]


@pytest.mark.long
def test_inclusion(serial_demo):
    text = serial_demo("inclusion", "--cells", 8, "--iterations", 12)
    inside, outside = numbers("Modulus inside and outside", text)[:2]
    assert inside == pytest.approx(4, rel=0.3)
    assert outside == pytest.approx(1, rel=0.1)


def test_shaped_spring(serial_demo):
    text = serial_demo("shaped_spring", "--cells", 8, "--iterations", 8)
    before, after = numbers("Largest error before and after", text)
    assert after < 0.1 < 1 < before


@pytest.mark.long
def test_beating_ventricle(serial_demo, tmp_path):
    """benchmarks/ventricle.py compares the whole beat with the published one. This is its start."""
    text = serial_demo("beating_ventricle", "--size", 30, "--duration", 0.21, "--tolerance", 0.3)
    work, damped = numbers("Work", text)
    assert abs(damped) < 0.01 * abs(work)
    assert (tmp_path / "output/beating_ventricle.pvd").read_text().count("<DataSet") == 15


def test_crushed_lattice(demo):
    text = demo("crushed_lattice", "--cells", 6, "--strain", 0.45)
    assert 0.2 < numbers("The first walls touch at a strain of", text)[0] < 0.35
    plateau, end = numbers("Stress before they touch, and at the end", text)
    assert end > 1.4 * plateau


def test_pinched_tube(demo):
    text = demo("pinched_tube", "--cells", 12)
    up, down = numbers("Forces of the rods", text)
    assert up == pytest.approx(-down, rel=1e-3)
    opening, pressure = numbers("Opening on the axis", text)
    assert abs(opening) < 0.1  # Of 6 mm. Only mean gaps are held, and these facets are 3 mm wide.
    assert pressure > 0.05
