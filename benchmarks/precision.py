"""How far single precision can be trusted: the same cantilevers in the two images.

python benchmarks/precision.py
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

#: Length over thickness, cells through the thickness, Poisson's ratio, and the mixed form.
MODELS = [
    *((length, 4, 0.3, False) for length in (4, 10, 30, 100, 300)),
    *((4, cells, 0.3, False) for cells in (32, 128)),
    *((4, 4, nu, False) for nu in (0.49, 0.499, 0.49999)),
    (4, 4, 0.49999, True),
]


def solve(length, cells, nu, mixed):
    """A plane-strain Q2 cantilever, bent by about a hundredth of its length."""
    from mpi4py import MPI

    import numpy as np
    from dolfinx import default_scalar_type, fem, mesh

    import stable_ufl as su
    from stable_ufl.fem import BodyForce, ConvergenceError, HyperelasticProblem, evaluate

    shape, kind = [length * cells, cells], mesh.CellType.quadrilateral
    beam = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [length, 1]], shape, kind)
    V = fem.functionspace(beam, ("Lagrange", 2, (2,)))
    u, p = fem.Function(V), fem.Function(fem.functionspace(beam, ("Lagrange", 1)))
    root = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-4)
    clamp, weight = fem.dirichletbc(np.zeros(2, default_scalar_type), root, V), 0.007 / length**3
    material = su.NeoHookean.from_young(1, nu)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = HyperelasticProblem(
            u, material, bcs=[clamp], loads=[BodyForce((0, weight))], pressure=p if mixed else None
        )
        try:
            problem.solve(progress=False)
        except ConvergenceError:
            return None
    said = any("Rounding" in str(warning.message) for warning in caught)
    return (
        float(evaluate(u, (length, 0.5))[1]),
        -problem.reaction(clamp)[1] / (weight * length),
        said,
    )


def in_image(precision):
    here = Path(__file__).resolve()
    command = [
        sys.executable,
        here.parents[1] / "docker/image.py",
        precision,
        "python",
        here,
        "solve",
    ]
    return json.loads(subprocess.check_output(command, cwd=here.parent))


if sys.argv[1:] == ["solve"]:
    print(json.dumps([solve(*model) for model in MODELS]))
else:
    print("| length | cells | ν | form | deflection | reaction | the solver |\n" + "|---" * 7 + "|")
    for model, double, single in zip(MODELS, in_image("double"), in_image("single"), strict=True):
        outcome = ["", "", "raises an error"]
        if single:
            errors = (f"{abs(a / b - 1):.0e}" for a, b in zip(single[:2], double[:2], strict=True))
            outcome = [*errors, "warns" if single[2] else "is silent"]
        cells = [*map(str, model[:3]), "mixed" if model[3] else "u", *outcome]
        print(f"| {' | '.join(cells)} |")
