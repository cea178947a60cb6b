"""A ventricle that beats, with inertia, viscosity and a springy pericardium.

    mpirun -n 2 python demos/beating_ventricle.py [--size 15] [--tolerance 0.1]

This is the first benchmark of Aróstica et al. (2025), up to the end of the contraction at 0.45 s.
Their cells have flat facets, as these do, and the pericardium's springs hinder those from sliding.
So the motion depends on the mesh, and theirs is that of --size 5. Open
output/beating_ventricle.pvd in ParaView for the animation.
"""

import argparse
import math
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import gmsh
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Pressure, Springs, evaluate

try:
    from dolfinx.io.gmsh import read_from_msh
except ImportError:  # DOLFINx 0.9
    from dolfinx.io.gmshio import read_from_msh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=float, default=15, help="of the cells at the base, in mm")
parser.add_argument("--tolerance", type=float, default=0.1, help="of the time steps")
parser.add_argument("--duration", type=float, default=0.45, help="in seconds")
arguments = parser.parse_args()
comm, duration = MPI.COMM_WORLD, arguments.duration  # m, kg, s and Pa
INSIDE, OUTSIDE, BASE = 1, 2, 3


def radii(depth):
    """Those of the ellipsoid at a depth from 0 on the inside to 1 on the outside."""
    return 0.09 + 0.007 * depth, 0.025 + 0.01 * depth


def write_mesh(path):
    """Turn a section of the wall about the x axis, and fill that with tetrahedra."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    geo, size = gmsh.model.geo, arguments.size / 1000
    apex, rim, arcs = [], [], []
    for depth, cosine in (0, 5 / 17), (1, 5 / 20):
        long, short = radii(depth)
        apex.append(geo.addPoint(-long, 0, 0, size / 2))
        rim.append(geo.addPoint(long * cosine, short * math.sqrt(1 - cosine**2), 0, size))
        arcs.append(geo.addEllipseArc(apex[-1], geo.addPoint(0, 0, 0), apex[-1], rim[-1]))
    outline = [geo.addLine(*apex), arcs[1], -geo.addLine(*rim), -arcs[0]]
    section, quarters = (2, geo.addPlaneSurface([geo.addCurveLoop(outline)])), []
    for _ in range(4):
        section, *parts = geo.revolve([section], 0, 0, 0, 1, 0, 0, math.pi / 2)
        quarters.append([tag for _, tag in parts])
    geo.synchronize()
    wall, *surfaces = zip(*quarters, strict=True)
    gmsh.model.addPhysicalGroup(3, wall, 1)
    for tag, surface in zip((OUTSIDE, BASE, INSIDE), surfaces, strict=True):
        gmsh.model.addPhysicalGroup(2, surface, tag)
    gmsh.model.mesh.generate(3)
    gmsh.write(path)
    gmsh.finalize()


def depth_of(x):
    """Find the ellipsoid that each point lies on, by bisection."""
    depth = np.full(x.shape[1], 0.5)
    for step in 0.5 ** np.arange(1, 20):
        long, short = radii(depth)
        depth += step * np.sign((x[0] / long) ** 2 + (x[1] ** 2 + x[2] ** 2) / short**2 - 1)
    return depth


def normals(x):
    long, short = radii(depth_of(x))
    normal = np.array([x[0] / long**2, x[1] / short**2, x[2] / short**2])
    return normal / np.linalg.norm(normal, axis=0)


def fibres(x):
    """Helices whose angle goes from −60° on the inside to 60° on the outside.

    The benchmark's angle solves Laplace's equation. In a tube, that is a logarithm of the radius.
    """
    share = np.log(radii(depth_of(x))[1] / radii(0)[1]) / math.log(radii(1)[1] / radii(0)[1])
    turn, angle = np.arctan2(x[2], x[1]), math.radians(120) * (share - 0.5)
    around = np.array([0 * turn, -np.sin(turn), np.cos(turn)])
    down = np.cross(around, normals(x), axis=0)
    return np.sin(angle) * down + np.cos(angle) * around


def activation():
    """Integrate Bestel's equations for the tension and the pressure of the blood."""
    times, dt = np.linspace(0, duration, 4501, retstep=True)
    values = [(0.0, 0.0)]
    for t in times[:-1] + dt / 2:

        def on(start, t=t):
            return (1 + math.tanh((t - start) / 0.005)) / 2

        a = -30 + 35 * on(0.16) * (1 - on(0.484))
        b = -29 + (35 * on(0.17) + 5) * (1 - on(0.484))
        tension, blood = values[-1]
        tension += dt * (150e3 * max(a, 0) - abs(a) * tension)
        blood += dt * (16e3 * max(b, 0) + 7e3 * (1 - on(0.484)) - abs(b) * blood)
        values.append((tension, blood))
    return times, *np.transpose(values)


if comm.rank == 0:
    Path("output").mkdir(exist_ok=True)
    write_mesh("output/beating_ventricle.msh")
heart, _, facet_tags = read_from_msh("output/beating_ventricle.msh", comm)[:3]
ds = ufl.Measure("ds", heart, subdomain_data=facet_tags)

V = fem.functionspace(heart, ("Lagrange", 2, (3,)))
u, p = fem.Function(V), fem.Function(fem.functionspace(heart, ("Lagrange", 1)))
points = fem.functionspace(heart, basix.ufl.quadrature_element("tetrahedron", (3,), degree=4))
f, s = fem.Function(points), fem.Function(points)
f.interpolate(fibres)
s.interpolate(lambda x: np.cross(fibres(x), normals(x), axis=0))

tension, blood = (fem.Constant(heart, default_scalar_type(0)) for _ in range(2))
muscle = su.HolzapfelOgden(59, 8.023, 18472, 16.026, 2481, 11.12, 216, 11.436, f, s)
muscle += su.Volumetric(1e6) + su.KelvinVoigt(100) + su.ActiveTension(tension, f)
normal = ufl.outer(ufl.FacetNormal(heart), ufl.FacetNormal(heart))
loads = [
    Pressure(blood, ds(INSIDE)),
    Springs(1e8 * normal, ds(OUTSIDE), damping=5e3 * normal),
    Springs(1e5, ds(BASE), damping=5e3),
]
problem = HyperelasticProblem(u, muscle, loads=loads, pressure=p, density=1000)
times, tensions, pressures = activation()


def path(t):
    tension.value = np.interp(t * duration, times, tensions)
    blood.value = np.interp(t * duration, times, pressures)


track = [(0, 0, 0, 0)]
with problem.writer("output/beating_ventricle.pvd") as series:
    how = {"duration": duration, "inertia": True, "tolerance": arguments.tolerance}
    for step in problem.steps(15, path=path, **how):
        series.write(step.time, problem.velocity)
        track.append((step.time, *1000 * evaluate(u, (0.025, 0.03, 0))))

problem.plot(u, "output/beating_ventricle.png", title=" ")
if comm.rank == 0:
    print("The base has moved by", *np.round(track[-1][1:], 2), "mm")
    print("Published for 0.45 s: -35.8 to -34.2, 2.43 to 2.53, and 5.8 to 6.2")
    print(problem.report)
    print(f"Work: {problem.report.work:.4g} J, of which the time steps have damped", end=" ")
    print(f"{problem.report.numerical_damping:.2g} J")
    body, (time, *moved) = plt.imread("output/beating_ventricle.png"), np.transpose(track)
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    axes[0].plot(time, np.transpose(moved), label=["x", "y", "z"])
    axes[0].set(xlabel="time (s)", ylabel="displacement at the base (mm)")
    axes[0].legend()
    axes[1].imshow(body)
    axes[1].axis("off")
    axes[1].set_title("displacement (m)")
    figure.savefig("output/beating_ventricle.png", dpi=110)
