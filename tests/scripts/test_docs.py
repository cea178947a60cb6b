"""The Python on each page runs, from top to bottom, as one script."""

import re
from importlib.util import find_spec

import pytest
from running import ROOT, numbers, run

import stable_ufl as su
import stable_ufl.fem

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


#: The pages that call parts of DOLFINx which differ between its versions are in the sample.
MARKS = dict.fromkeys(["README", "bodies", "porting"], (pytest.mark.sample,))
MARKS["tutorial"] = pytest.mark.sample, pytest.mark.two_ranks


@pytest.mark.parametrize(
    "page",
    [pytest.param(p, id=p.name, marks=MARKS.get(p.stem, ())) for p in PAGES if blocks(p, "python")],
)
def test_code_runs_and_prints_what_the_page_says(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")))
    printed = run("page.py", folder=tmp_path, ranks=2 if page.stem == "tutorial" else 1)
    for line in "".join(blocks(page, "output")).splitlines():
        assert line in printed


def test_a_solve_is_differentiable_in_jax(tmp_path):
    """The page marks that example as py, since it needs the extra jax. .ci/run installs it."""
    if not find_spec("jax"):
        pytest.skip("JAX is not installed")
    page = ROOT / "docs/gradients.md"
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python") + blocks(page, "py")))
    found, differences = numbers("JAX", run("page.py", folder=tmp_path, ranks=1))
    assert found == pytest.approx(differences, rel=1e-4)
    assert found < -0.1


def test_links_lead_somewhere():
    links = [
        (p, link) for p in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", p.read_text())
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_links_to_sections_lead_to_a_heading():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [
        (page.parent / (name or page.name), anchor)
        for page in PAGES
        # A heading that is repeated gets a number.
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#([^)]+?)(?:-1)?\)", page.read_text())
    ]
    assert links
    assert [(page.name, anchor) for page, anchor in links if anchor not in anchors(page)] == []


def test_the_citation_has_the_version_of_the_package():
    assert f"\nversion: {su.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_every_public_name_is_documented():
    text = "".join(page.read_text() for page in PAGES if page.stem != "reference")
    assert [name for name in su.__all__ + stable_ufl.fem.__all__ if f"`{name}" not in text] == []
