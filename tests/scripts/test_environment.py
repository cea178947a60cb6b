"""What scripts/environment.py installs. `.ci/check-install` has it interrupted, and offline."""

import runpy

from running import ROOT

SCRIPT = ROOT / "scripts" / "environment.py"
TEXT = (ROOT / "environment.yml").read_text()
wanted = runpy.run_path(str(SCRIPT))["wanted"]


def test_the_demo_gets_only_what_it_needs():
    least = ["python=3.12", "fenics-dolfinx=0.11", "petsc=*=real*", "mpich", "c-compiler", "pip"]
    assert wanted(TEXT, set(), []) == least
    assert set(wanted(TEXT, {"fit"}, [])) == {*least, "scipy"}
    assert (
        len(wanted(TEXT, {"plot", "dev"}, [])) == TEXT.split("dependencies:")[1].count("\n  - ") - 1
    )


def test_another_build_takes_the_place_of_the_files():
    specs = wanted(TEXT, set(), ["fenics-dolfinx=0.10", "openmpi"])
    assert {"fenics-dolfinx=0.10", "openmpi"} <= set(specs)
    assert not {"fenics-dolfinx=0.11", "mpich"} & set(specs)
