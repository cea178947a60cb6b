"""A rank that fails alone shows why, and ends the run."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = """
import sys
sys.path.insert(0, {tests!r})
import ufl
from bodies import COMM, RUBBER, Box
from stable_ufl.fem import HyperelasticProblem, WeakTerm, collective

collective._PATIENCE = 1.0
box = Box((2, 2))

def fault(*_):
    if COMM.rank == 1:
        raise OSError("out of " + "luck")
    return 0.0

{fails}
"""
PLACES = {
    "a weak term": "HyperelasticProblem(box.u, RUBBER, loads=[WeakTerm(lambda u, v: "
    "(1 + fault()) * ufl.inner(u, v) * ufl.dx)])",
    "a monitor": "problem = box.cantilever(); problem.snes.setMonitor(fault); problem.solve()",
    "a path that communicates": "box.cantilever().solve(path=lambda t: COMM.allreduce(fault()))",
}


@pytest.mark.two_ranks
@pytest.mark.sample
@pytest.mark.parametrize("place", PLACES)
def test_the_error_is_shown_and_the_run_ends(place, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT.format(tests=str(Path(__file__).parent.parent), fails=PLACES[place]))
    command = ["mpirun", "-n", "2", sys.executable, str(script)]
    result = subprocess.run(
        command, cwd=tmp_path, env=dict(os.environ), capture_output=True, text=True, timeout=200
    )
    assert result.returncode
    assert "out of luck" in result.stderr
