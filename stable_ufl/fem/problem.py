"""The problem class, which ties the rest together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike

from .._checks import Parameter, Point
from .._dolfinx import Constant, DirichletBC, Function, Mesh, MeshTags, PETSc, dolfinx
from ..materials.base import Material
from .adjoint.gradient import Gradients
from .analysis import Analysis
from .collective import collective, on_body
from .homogenisation import tangent_of
from .linear.inverse import InverseSolver
from .linear.options import user_options
from .linear.ownership import collect
from .linear.presets import SOLVERS
from .linear.solver import LinearSolver
from .model.body import Body, Formulation
from .model.constrained import ConstrainedSystem, are_constrained
from .model.constraints.cavity import Cavity
from .model.constraints.constrained_null_space import ConstrainedNullSpace
from .model.constraints.null_space import NullSpace
from .model.constraints.periodic import Periodic
from .model.constraints.rigid import Rigid, RigidMotion
from .model.constraints.roller import Roller
from .model.constraints.supports import Supports
from .model.constraints.tie import Tie, TieRows
from .model.contact.load import Contact
from .model.contact.mortar_interface import MortarInterface
from .model.contact.term import interfaces_of
from .model.loading import Schedule
from .model.loads import Load, WeakTerm, residual_of
from .model.measures import joined
from .model.moments import moment_of
from .model.mortar.overlap import OverlapCheck
from .model.springs import Springs
from .model.system import System
from .modes import Mode, natural_modes
from .nonlinear.run import Request
from .output import plotting
from .output.contact import ContactFields
from .output.files import Writer
from .output.results import Results
from .output.state import State
from .parallel import largest
from .report import Report, Step


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) else [] if value is None else [value]


def _model(body: Body, bcs: list[Any], loads: list[Any]) -> tuple[System, Supports, NullSpace]:
    if are_constrained(bcs, loads):
        constrained = ConstrainedSystem(body, loads, bcs)
        constraints = constrained.constraints
        return (
            constrained,
            constraints,
            ConstrainedNullSpace(constrained, constraints, constrained.cavities),
        )
    supports, system = Supports(body, bcs), System(body, loads)
    return system, supports, NullSpace(system, supports.prescribed)


def _overlap_check(system: System) -> OverlapCheck:
    blocks = system.map.blocks if isinstance(system, ConstrainedSystem) else []
    parts = *interfaces_of(system.inequalities), *blocks
    held = [part.faces for part in parts if isinstance(part, MortarInterface | TieRows)]
    return OverlapCheck(system.body, held)


class HyperelasticProblem:
    """The equilibrium or the motion of a body at finite strain.

    Under MPI, every rank must call the same methods in the same order.

    Args:
        u: The displacement, of shape (dim,). The solve starts from its values, and writes the
            solution into it.
        material: A material for the whole body, or a dictionary from cell tag to material.
        bcs: The supports and constraints. A `DirichletBC` is on the space of u, or on one of its
            components.
        loads: `Traction`, `BodyForce`, `Pressure`, `Springs`, `Cavity`, `Contact` and `WeakTerm`
            objects.
        pressure: A scalar Function. Giving one selects the mixed form. It receives the pressure,
            which is positive in compression.
        petsc_options: Options for the SNES, with no prefix. The command line overrides them.
        cell_tags: The tags that a dictionary of materials or of densities refers to.
        axisymmetric: Whether a 2D mesh is the section (r, z) of a body of revolution. By default a
            2D mesh is in plane strain.
        quadrature_degree: The degree of the quadrature rule. The default is twice the degree of u,
            plus one in axisymmetry.
        solver: The linear solver: "direct", "iterative", or "auto" for the one with the lower
            estimated cost.
        plane_stress: Whether a 2D mesh is a thin sheet. Forces are per unit reference thickness.
        inverse: Whether the mesh is the loaded shape. u then leads to the unloaded shape, also
            where it is prescribed. Loads, directions, results and stability keep the meaning that
            they have in a forward problem.
        check_stability: Whether to check that each equilibrium is stable.
        stabilisation: The stiffness of the mixed form's augmented Lagrangian, as a multiple of the
            shear modulus. 0 gives the plain element. The default is small, and grows with the
            strain.
        density: The mass per reference volume, a scalar, or a dictionary from cell tag to one. It
            is used only by `inertia=True`, `modes` and the kinetic energy.
        check_overlap: Whether to warn when a solve ends with the boundary passing through itself.
    """

    @collective(lambda self, u, *_, **__: u.function_space.mesh.comm)
    def __init__(
        self,
        u: Function,
        material: Material | Mapping[int, Material],
        *,
        bcs: Sequence[DirichletBC | Periodic | Rigid | Roller | Tie] = (),
        loads: Sequence[Load | Contact | Springs | WeakTerm] = (),
        pressure: Function | None = None,
        petsc_options: Mapping[str, str | float | None] | None = None,
        cell_tags: MeshTags | None = None,
        axisymmetric: bool = False,
        quadrature_degree: int | None = None,
        solver: str = "auto",
        plane_stress: bool = False,
        inverse: bool = False,
        check_stability: bool = True,
        stabilisation: float | None = None,
        density: Parameter | Mapping[int, Parameter] | None = None,
        check_overlap: bool = True,
    ) -> None:
        if solver not in SOLVERS:
            raise ValueError(f"solver is {solver!r}. Choose one of {SOLVERS}.")
        options = user_options(petsc_options)
        form = Formulation(bool(axisymmetric), bool(plane_stress), bool(inverse))
        self._body = Body(u, material, pressure, cell_tags, form, quadrature_degree, stabilisation)
        collect(self._body.comm)
        self._loads = _listed(loads)
        system, self._supports, null_space = _model(self._body, _listed(bcs), self._loads)
        kind = InverseSolver if inverse and check_stability else LinearSolver
        linear = kind(null_space, solver, options)
        self._analysis = Analysis(linear, self._supports, density)
        self._gradients = Gradients(linear, self._supports)
        if check_overlap:
            self._analysis.check_end = _overlap_check(system)
        self._checked = bool(check_stability)
        system.warn_of_locking()
        self._contacts = ContactFields(self._body, interfaces_of(system.inequalities))
        #: The `Results`: stresses, strains and energies of the present state.
        self.results = Results(
            self._body, system.settle, self._contacts, self._analysis.inertia.kinetic_energy
        )

    def solve(
        self,
        *,
        path: Callable[[float], object] | None = None,
        progress: bool = True,
        buckle: bool = False,
        duration: float = 0.0,
        tolerance: float = 1e-3,
        breaks: Sequence[float] | None = None,
        inertia: bool = False,
    ) -> Report:
        """Go from the present state to the full loads and prescribed displacements.

        Args:
            path: A function that sets your Constants and Functions for a load factor t between 0
                and 1. Without it, loads and prescribed displacements change linearly in t.
            progress: Whether rank 0 shows the progress on standard error.
            buckle: Whether a perfect body leaves its path at a bifurcation, for a stable branch.
            duration: The time that passes during the solve. 0 gives the instantaneous response.
            tolerance: The relative error that the size of the steps may cause, where the answer
                depends on the path: with memory, friction or inertia.
            breaks: Load factors at which a step must end, such as the corners of a `path`.
            inertia: Whether to solve for the motion in time, starting from `velocity`. Unless a
                `path` sets them, loads then act in full from the first instant, and prescribed
                displacements and obstacles move at a steady rate.

        Returns:
            The report of this solve. The solution itself is in u.

        Raises:
            ConvergenceError: The full load was not reached. u holds the last converged state.
        """
        schedule = Schedule(path, duration, breaks, bool(inertia))
        for _ in self._steps(1, schedule, self._request(progress, buckle, tolerance)):
            pass
        return self.report

    def steps(
        self,
        count: int | None = None,
        *,
        path: Callable[[float], object] | None = None,
        progress: bool = True,
        buckle: bool = False,
        duration: float = 0.0,
        tolerance: float = 1e-3,
        breaks: Sequence[float] | None = None,
        inertia: bool = False,
    ) -> Iterator[Step]:
        """Solve as `solve` does, but pause on the way so that a loop can read results.

        The other arguments are those of `solve`.

        Args:
            count: The number of pauses, at equal increments of the load factor. None pauses after
                every step that the solver takes.

        Returns:
            An iterator with one `Step` for each pause, at which u holds that step's solution.
        """
        if count is not None and (not isinstance(count, int | np.integer) or count < 1):
            raise ValueError(f"count must be a positive integer, not {count!r}.")
        request = self._request(progress, buckle, tolerance)
        return self._steps(count, Schedule(path, duration, breaks, bool(inertia)), request)

    def _steps(self, count: int | None, schedule: Schedule, request: Request) -> Iterator[Step]:
        driver = self._analysis.by_time if schedule.inertia else self._analysis.by_load
        return driver(count, schedule, request)

    def _request(self, progress: bool, buckle: bool, tolerance: float) -> Request:
        if buckle and not self._checked:
            raise ValueError("buckle=True needs the stability check. Leave out check_stability.")
        if buckle and self._body.inverse:
            raise ValueError(
                "buckle=True cannot go with inverse=True, as the loaded shape is given. "
                "Give the mesh in its buckled shape."
            )
        return Request(progress, buckle, tolerance, self._checked)

    def arc_length(self, progress: bool = True, *, tolerance: float = 1e-3) -> Iterator[Step]:
        """Follow the path of equilibria to the full load by the arc-length method.

        The load factor may fall on the way. `report.limit_points` lists where it turned. The
        arguments are those of `solve`.

        Returns:
            An iterator that pauses after every step, with u at that step's solution.
        """
        if self._body.inverse:
            raise ValueError(
                "arc_length cannot go with inverse=True, where each load factor has another "
                "unloaded body. Use solve(), and then follow that body's path forward."
            )
        return self._analysis.by_arc_length(self._request(progress, False, tolerance))

    @property
    def report(self) -> Report:
        """The report of the latest solve."""
        return self._analysis.report

    @property
    def time(self) -> float:
        """The sum of the durations of all solves so far."""
        return self._analysis.last.time

    @property
    def velocity(self) -> Function:
        """The velocity, in the space of u. You may set it. A solve without inertia zeroes it."""
        return self._analysis.inertia.velocity

    @on_body
    def modes(self, count: int) -> list[Mode]:
        """Compute the lowest natural vibrations about the present state, which must be stable.

        The problem needs a `density`. A material with memory has its instantaneous stiffness, and
        dashpots are left out.

        Args:
            count: The number of modes.

        Returns:
            The modes, in order of rising frequency.
        """
        analysis = self._analysis
        return natural_modes(analysis.solver, analysis.inertia.mass("modes()"), count)

    def _reactions(self) -> np.ndarray:
        if (residual := self._analysis.last.residual) is None:
            raise RuntimeError("There are no reactions yet. Call solve() first.")
        return -residual if self._body.inverse else residual

    def _constrained(self, name: str) -> ConstrainedSystem:
        if not isinstance(system := self._analysis.system, ConstrainedSystem):
            raise ValueError(f"The problem has no {name}. Pass one that it was made with.")
        return system

    @on_body
    def reaction(
        self, bc: DirichletBC | Periodic | Rigid | Roller | Tie | Contact | Cavity
    ) -> np.ndarray | float:
        """Return the force that a support, a constraint or an obstacle exerts on the body.

        Args:
            bc: An entry of `bcs`, or a `Contact` or a `Cavity` from `loads`.

        Returns:
            The force, of shape (dim,), on every rank. For a `Periodic` it is the mean first Piola
            stress over the cell and its voids, of shape (dim, dim). For a `Cavity` it is the
            pressure, a number.
        """
        residual = self._reactions()
        if isinstance(bc, Cavity):
            return self._constrained("Cavity").cavity(bc).pressure()
        if isinstance(bc, Contact):
            return self._contacts.chosen(bc)[0].resultant()
        return self._supports.reaction(bc, residual)

    @on_body
    def moment(
        self, bc: DirichletBC | Rigid | Roller | Tie | Contact, about: Point
    ) -> np.ndarray | float:
        """Return the moment that a support, a constraint or an obstacle exerts on the body.

        The forces act at their deformed positions. Axisymmetric problems have no moment.

        Args:
            bc: An entry of `bcs`, or a `Contact` from `loads`.
            about: The point in space that the moment is taken about, of shape (dim,).

        Returns:
            The moment, of shape (3,). In 2D it is a number, positive anticlockwise.
        """
        residual = self._reactions()
        if isinstance(bc, Contact):
            return moment_of(self._body, self._contacts.chosen(bc)[0].nodal_forces(), about)
        return moment_of(self._body, self._supports.forces(bc, residual), about)

    @on_body
    def motion(self, bc: Rigid | Periodic) -> RigidMotion | np.ndarray:
        """Return how a rigid part has moved, or how a periodic cell has deformed.

        Args:
            bc: An entry of `bcs`.

        Returns:
            For a `Rigid`, its shift and rotation. For a `Periodic`, the mean of grad(u), of shape
            (dim, dim).
        """
        return self._supports.motion(bc)

    @on_body
    def homogenised_tangent(self, periodic: Periodic) -> np.ndarray:
        """Return the derivative of a periodic cell's mean stress P by its mean gradient H.

        Args:
            periodic: The entry of `bcs` that makes the mesh a periodic cell.

        Returns:
            An array of shape (dim, dim, dim, dim). Entry [i, j, k, l] is ∂P[i, j]/∂H[k, l] in the
            present state, with all other entries of H held fixed.
        """
        cell = self._constrained("Periodic").constraints.rows_of(periodic, Periodic, "Periodic")
        self._reactions()
        return tangent_of(self._analysis.solver, cell)

    @on_body
    def gradient(
        self,
        objective: ufl.Form
        | tuple[DirichletBC | Rigid | Roller | Periodic | Cavity | Contact, ArrayLike],
        parameters: Sequence[Constant | Function | Mesh],
    ) -> list[np.ndarray | Function]:
        """Differentiate a result of the present equilibrium by parameters, with one adjoint solve.

        Call it after `solve`, or inside a loop over `steps`. It refuses memory, friction, inertia,
        a parameter that the problem does not use, and data that have changed since the solve.

        Args:
            objective: A UFL functional of u and the pressure, which may read the parameters too.
                Or a pair `(bc, direction)`, for the sum of `direction * problem.reaction(bc)`.
                The direction has the shape of that reaction.
            parameters: Constants and Functions that the materials, loads, supports or constraints
                read. The mesh stands for the coordinates of its nodes.

        Returns:
            The derivative by each parameter. For a Constant it is an array of its shape, the same
            on every rank. For a Function it is a new Function of its space, which holds the
            derivatives by its coefficients. For the mesh it is an array like `mesh.geometry.x`.
        """
        return self._gradients.of(objective, parameters, self._analysis.solution)

    def buckling_mode(self) -> Function:
        """Return the mode in which the latest solve lost stability.

        Returns:
            A Function in the space of u, scaled so that its largest entry has the size 1.
        """
        mode, body = self._analysis.last.mode, self._body
        if mode is None or self.report.critical_load_factor is None:
            raise RuntimeError(
                "The latest solve found no loss of stability, so there is no buckling mode. "
                "Solve for a load beyond the critical one, with the stability check on."
            )
        function = dolfinx.fem.Function(body.space, name="buckling_mode")
        size = largest(body.comm, mode[: body.unknowns.split])
        function.x.array[:] = body.unknowns.with_ghosts(mode / size)[0]
        return function

    @on_body
    def save(self, path: str | Path) -> None:
        """Write u, the pressure, the history, the time and the applied loads to one HDF5 file.

        Args:
            path: The file's name. An earlier file is replaced only once the new one is complete.
        """
        State(self._analysis.system, self._loads, self._analysis.last).save(path)

    @on_body
    def load(self, path: str | Path) -> None:
        """Restore a state that `save` wrote for the same mesh, elements and materials.

        The mesh may be numbered or partitioned differently, and loads may have been added. Your
        Constants and Functions keep their values, and the next solve goes from the saved loads and
        displacements to those values. If the file is refused, nothing has changed.

        Args:
            path: The file's name.
        """
        last, unknowns = self._analysis.last, self._analysis.solver.unknowns
        held = unknowns.prescribed | unknowns.dependent
        State(self._analysis.system, self._loads, last).load(path, held)
        self._supports.begin()
        self._analysis.solution = None
        self._analysis.report = Report(stable=last.stable)

    @on_body
    def writer(self, path: str | Path) -> Writer:
        """Open a time series for ParaView.

        Args:
            path: The name of the series, which ends in ".pvd".

        Returns:
            The series, for use in a `with` block.
        """
        return Writer(self._body, self.results, path)

    @on_body
    def plot(
        self,
        field: Function | None = None,
        path: str | Path | None = None,
        *,
        scale: float = 1.0,
        title: str | None = None,
        limits: tuple[float, float] | None = None,
    ) -> None:
        """Draw the deformed body and its obstacles, coloured by a field.

        In 2D, the field from `results.contact_pressure()` is drawn as a diagram along the boundary.

        Args:
            field: A Function on the mesh. A vector or a tensor is coloured by its norm. The default
                is the von Mises stress.
            path: The name of the picture to save. None shows it in the notebook or in a window.
            scale: The factor by which the displacement is magnified.
            title: The label of the colour bar. The default is the field's name.
            limits: The values at the two ends of the colour bar. The default is the field's range.
        """
        field = self.results.von_mises() if field is None else field
        plotting.plot(self._body, self._contacts.obstacles, field, path, scale, title, limits)

    @property
    def snes(self) -> PETSc.SNES:
        """The PETSc SNES. Its unknowns and residuals are scaled to order one."""
        return self._analysis.snes

    @cached_property
    def _residuals(self) -> list[ufl.Form]:
        body = self._body
        if self._contacts.interfaces:
            raise ValueError(
                "A problem with Contact has no residual_form or jacobian_form, as its contact "
                "forces are unknowns that no UFL form holds. Use solve(), or leave the Contact out."
            )
        if isinstance(self._analysis.system, ConstrainedSystem):
            raise ValueError(
                "A problem with a Periodic, Rigid, Roller, Tie or Cavity has no residual_form or "
                "jacobian_form, as no UFL form holds their unknowns. Use solve(), or omit them."
            )
        momentum, *constraint = body.internal_forces(body.laws_at_full_load())
        loads = (
            x._residual(body) if isinstance(x, Springs) else residual_of(x, body, lambda v: v)
            for x in self._loads
        )
        forms = [joined(i for form in (momentum, *loads) for i in form.integrals()), *constraint]
        return [body.unknowns.in_own_terms(form) for form in forms]

    @property
    def residual_form(self) -> ufl.Form | list[ufl.Form]:
        """The UFL residual at full load. In the mixed form, the list [momentum, volume]."""
        return self._residuals[0] if self._body.p is None else self._residuals

    @property
    def jacobian_form(self) -> ufl.Form | list[list[ufl.Form]]:
        """The derivative of `residual_form`. In the mixed form, a 2×2 nested list."""
        blocks = [[ufl.derivative(R, x) for x in self._body.unknowns] for R in self._residuals]
        return blocks[0][0] if self._body.p is None else blocks
