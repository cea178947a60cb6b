"""A Jupyter kernel on a machine with no display, as on a server."""

import os
import tempfile
from pathlib import Path

import pytest
from jupyter_client.manager import KernelManager

START = """
from mpi4py import MPI
import numpy as np
from dolfinx import fem, mesh
import stable_ufl as su
from stable_ufl.fem import BodyForce, HyperelasticProblem

V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2), ("Lagrange", 1, (2,)))
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
load = BodyForce((0.1, 0))
problem = HyperelasticProblem(fem.Function(V), su.NeoHookean(1, 4), bcs=[bc], loads=[load])
problem.solve()
"""


@pytest.fixture(scope="module")
def notebook():
    """A function that returns a cell's error and its count of pictures, and the kernel's folder."""
    environment = {name: value for name, value in os.environ.items() if "DISPLAY" not in name}
    with tempfile.TemporaryDirectory() as folder:  # The path of a socket must be short.
        manager = KernelManager(transport="ipc", ip=f"{folder}/kernel")
        manager.start_kernel(env=environment, cwd=folder)
        client = manager.client()

        def cell(code):
            shown = []
            reply = client.execute_interactive(code, timeout=300, output_hook=shown.append)
            pictures = sum("image/png" in m["content"].get("data", ()) for m in shown)
            return reply["content"].get("ename"), pictures

        try:
            client.start_channels()
            client.wait_for_ready(120)
            assert cell(START) == (None, 0)
            yield cell, Path(folder)
        finally:
            client.stop_channels()
            manager.shutdown_kernel(now=True)


def test_a_notebook_shows_pictures_saves_them_and_outlives_an_interrupt(notebook):
    cell, folder = notebook
    assert cell("problem.plot()") == (None, 1)
    assert cell("problem.plot(path='body.png')") == (None, 0)
    assert (folder / "body.png").stat().st_size > 10_000
    fit = "su.fit(su.IsochoricNeoHookean, {'mu': 1}, uniaxial=([1.5, 2], [1.06, 1.75])).plot()"
    assert cell(fit) == (None, 1)
    stopped = "import signal\nproblem.solve(path=lambda t: t > 0.5 and signal.raise_signal(2))"
    assert cell(stopped) == ("KeyboardInterrupt", 0)
    assert cell("problem.solve()\nassert abs(problem.reaction(bc)[0] + 0.1) < 1e-9") == (None, 0)
