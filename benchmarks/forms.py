"""What a Jacobian costs to compile and to assemble on P2 tetrahedra, against the textbook form.

python benchmarks/forms.py
"""

import tempfile
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import stable_ufl as su
from stable_ufl.audit import unstable

cube = mesh.create_unit_cube(MPI.COMM_SELF, 6, 6, 6)
V = fem.functionspace(cube, ("Lagrange", 2, (3,)))
u, v = fem.Function(V), ufl.TestFunction(V)
u.interpolate(lambda x: 0.1 * np.sin(x[[1, 2, 0]] + x))
H, dx = ufl.grad(u), ufl.dx(degree=4)


def build(make, route):
    """The Jacobian, and the seconds that it took from the energy on."""
    with tempfile.TemporaryDirectory() as cache:
        start = time.perf_counter()
        material = make()
        if route == "stress":
            R = ufl.inner(material.first_piola(H), ufl.grad(v)) * dx
        else:
            R = ufl.derivative(material.energy(H) * dx, u, v)
        form = fem.form(ufl.derivative(R, u), jit_options={"cache_dir": cache})
        return form, time.perf_counter() - start


def assembly_time(form):
    matrix, start = fem.create_matrix(form), time.perf_counter()
    fem.assemble_matrix(matrix, form)
    return time.perf_counter() - start


def ratios(make, peer):
    """Each is measured next to its peer, as a machine's speed drifts."""
    cells = []
    for route in ("stress", "energy"):
        (ours, compiling), (theirs, peer_compiling) = build(make, route), build(peer, "energy")
        assembling = np.median([assembly_time(ours) / assembly_time(theirs) for _ in range(11)])
        cells += [f"{compiling / peer_compiling:.1f}×", f"{assembling:.2f}×"]
    return " | ".join(cells)


def rubber(F):
    J, C = ufl.det(F), F.T * F
    I1, I2 = J ** (-2 / 3) * ufl.tr(C), J ** (-4 / 3) * ufl.tr(ufl.cofac(C))
    return 0.4 * (I1 - 3) + 0.1 * (I2 - 3) + 0.01 * (I1 - 3) ** 2 + 5 * ufl.ln(J) ** 2


def tissue(F):
    J, C, a = ufl.det(F), F.T * F, ufl.as_vector([0.6, 0.8, 0])
    fibre = ufl.max_value(ufl.dot(a, C * a) - 1, 0)
    return ufl.exp(2 * (J ** (-2 / 3) * ufl.tr(C) - 3)) + ufl.exp(5 * fibre**2) + 9 * (J - 1) ** 2


def neo_hookean(F):
    return unstable.energy(su.NeoHookean(1, 4), F)


bulk = su.Volumetric(5)
MODELS = {
    "NeoHookean": lambda: su.NeoHookean(1, 4),
    "MooneyRivlin": lambda: su.MooneyRivlin(0.75, 0.25, 4),
    "IsochoricNeoHookean + Volumetric": lambda: su.IsochoricNeoHookean(1) + bulk,
    "IsochoricMooneyRivlin + Volumetric": lambda: su.IsochoricMooneyRivlin(0.75, 0.25) + bulk,
    "IsochoricOgden, 3 terms, + Volumetric": lambda: (
        su.IsochoricOgden([0.63, 0.0012, -0.01], [1.3, 5, -2]) + bulk
    ),
    "Hencky": lambda: su.Hencky(1, 4),
}

form, seconds = build(lambda: unstable.Textbook(neo_hookean), "energy")
print(
    f"Textbook neo-Hookean: {seconds:.1f} s to compile, {assembly_time(form):.2f} s to assemble\n"
)
print("| material | compile | assemble | compile, from energy | assemble, from energy |")
print("|---|---|---|---|---|")
for name, make in MODELS.items():
    print(f"| {name} | {ratios(make, lambda: unstable.Textbook(neo_hookean))} |", flush=True)
for psi in (neo_hookean, rubber, tissue):
    row = ratios(lambda psi=psi: su.from_textbook(psi), lambda psi=psi: unstable.Textbook(psi))
    print(f"| from_textbook({psi.__name__}), against itself as written | {row} |", flush=True)
