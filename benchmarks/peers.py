"""The cube in NGSolve and in FElupe, each with inexact Newton and its fastest solver found."""

import numpy as np

MU, LMBDA, TRACTION = 1.0, 4.0, (0.2, 0.05, 0.0)


def newton(residual, step, rtol):
    """Drive `step(tolerance)`, which returns its linear iterations, with Eisenstat-Walker."""
    norms, linear = [residual()], 0
    while norms[-1] > rtol * norms[0] and len(norms) < 30:
        forcing = 0.1 if len(norms) == 1 else min(0.1, (norms[-1] / norms[-2]) ** 2)
        linear += step(max(forcing, 0.3 * rtol * norms[0] / norms[-1], 1e-4), len(norms) == 1)
        norms.append(residual())
    return len(norms) - 1, linear, norms[-1] / norms[0]


def ngsolve(n, rtol, result):
    import ngsolve as ng
    from ngsolve.krylovspace import CGSolver
    from ngsolve.meshes import MakeStructured3DMesh

    ng.SetNumThreads(1)
    mesh = MakeStructured3DMesh(hexes=False, nx=n, ny=n, nz=n)
    V = ng.VectorH1(mesh, order=2, dirichlet="back", wb_withedges=False)
    yield
    (u, v), solution, I = V.TnT(), ng.GridFunction(V), ng.Id(3)

    def stress(w):
        F = I + ng.Grad(w)
        return MU * F + (LMBDA / 2 * (ng.Det(F) ** 2 - 1) - MU) * ng.Inv(F).trans

    # The tangent by hand, which assembles faster than NGSolve's own linearisation.
    F = I + ng.Grad(solution)
    J2, du, dv = ng.Det(F) ** 2, ng.Grad(u) * ng.Inv(F), ng.Grad(v) * ng.Inv(F)
    tangent = (
        MU * ng.InnerProduct(ng.Grad(u), ng.Grad(v))
        + LMBDA * J2 * ng.Trace(du) * ng.Trace(dv)
        + (MU - LMBDA / 2 * (J2 - 1)) * ng.InnerProduct(du.trans, dv)
    )
    a = ng.BilinearForm(tangent.Compile() * ng.dx, symmetric=True)
    preconditioner = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
    r = ng.LinearForm(V)
    r += ng.InnerProduct(stress(solution), ng.Grad(v)).Compile() * ng.dx(bonus_intorder=2)
    r += -ng.CF(TRACTION) * v * ng.ds("front")
    free = ng.Projector(V.FreeDofs(), True)

    def residual():
        r.Assemble()
        free.Project(r.vec)
        return r.vec.Norm()

    def step(tolerance, first):
        a.Assemble()
        solver = CGSolver(a.mat, preconditioner.mat, tol=tolerance, maxiter=500)
        solution.vec.data -= solver * r.vec
        return solver.iterations

    counts = newton(residual, step, rtol)
    mean = ng.Integrate(solution, mesh, definedon=mesh.Boundaries("front"))
    result["answer"] = float(np.linalg.norm(mean))
    yield counts


def felupe(n, rtol, result):
    import felupe as fe
    import pyamg
    from felupe.math import cdya_ik, cdya_il, det, dya, identity, inv, transpose
    from scipy.sparse import diags

    mesh = fe.Cube(n=n + 1).triangulate().add_midpoints_edges()
    field = fe.FieldContainer([fe.Field(fe.RegionQuadraticTetra(mesh), dim=3)])
    yield

    def parts(F):
        J2 = det(F) ** 2
        return J2, transpose(inv(F)), LMBDA / 2 * (J2 - 1) - MU

    def stress(x):
        _, G, c = parts(x[0])
        return [MU * x[0] + c * G, None]

    def tangent(x):
        J2, G, c = parts(x[0])
        I = identity(x[0])
        return [MU * cdya_ik(I, I) + LMBDA * J2 * dya(G, G) - c * cdya_il(G, G)]

    solid = fe.SolidBody(fe.Material(stress, tangent), field)
    x, u = mesh.points, field[0].values
    # A uniform traction on six-node triangles puts a third of each area on each mid-side node.
    shares = np.zeros(len(x))

    on_face = np.isclose(x[mesh.cells, 0], 1)
    for k in range(6):
        loaded = (on_face[:, :4].sum(axis=1) == 3) & on_face[:, 4 + k]
        np.add.at(shares, mesh.cells[loaded, 4 + k], 1 / (6 * n * n))
    free = np.repeat(x[:, 0] > 1e-9, 3).astype(float)
    modes = [np.tile(e, len(x)) for e in np.eye(3)] + [np.cross(e, x).ravel() for e in np.eye(3)]
    state = {}

    def residual():
        forces = solid.assemble.vector(field).toarray().ravel()
        state["r"] = free * (forces - np.outer(shares, TRACTION).ravel())
        return np.linalg.norm(state["r"])

    def step(tolerance, first):
        K = (diags(free) @ solid.assemble.matrix() @ diags(free) + diags(1 - free)).tobsr((3, 3))
        if first:
            state["M"] = pyamg.smoothed_aggregation_solver(
                K, np.transpose(modes)
            ).aspreconditioner()
        norms = []
        du, _ = pyamg.krylov.cg(K, state["r"], tol=tolerance, M=state["M"], residuals=norms)
        u[...] -= (free * du).reshape(-1, 3)
        return len(norms) - 1

    counts = newton(residual, step, rtol)
    result["answer"] = float(np.linalg.norm(shares @ u))
    yield counts
