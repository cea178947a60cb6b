"""The rigid-body null space of a part that only contact holds, at one iterate.

If an unbalanced load drives such a motion, the constraints that it meets first become active.
If nothing drives it, equilibrium leaves it open. The part then moves as little in each step as the
obstacles allow, as it would under a vanishing viscous drag.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from ...._dolfinx import MPI
from ...parallel import EPS, largest
from ..body import Body
from ..parts import RigidMotions, pivots
from .active_set import OPEN, SLIDING, STUCK, ActiveSet, Relative

# The tolerance of a rank: a motion of size one that changes a gap by less leaves it as it is.
_RANK = max(1e-7, 30 * EPS)
# Constraints hold a motion if it changes them by this much. Its stiffness goes as the square of
# that, and must stand out from the rounding of the tangent.
_HELD = max(_RANK, EPS**0.5)
# Loads drive a motion if they do more work on it than rounding could, relative to their sum.
_DRIVEN = 100 * EPS
# A body with residual stress has forces that cancel at each node, and their rounding is no load.
# They are at most about this share of a node's stiffness times the body's deformation.
_RESIDUAL_STRESS = 0.1
# A load that nothing can take is no mere error of an iterate, beyond this share of that sum.
_UNBALANCED = 1e-3
# Sliding points stop a motion if this share of its square lies across their directions.
_TRANSVERSE = 2e-3
# Points that would arrive within this share of the first one's distance become active with it.
_TOGETHER = 1e-6
# An iterate has drifted if an undriven motion makes up this share of its step. Less is not worth
# an iteration, as such a position is a convention.
_DRIFT = 1e-3
# Nor is a motion within this many roundings of u, which no update could make.
_ROUNDING = 4 * EPS


class Rates(NamedTuple):
    """How the points of one contact move in each of a part's rigid motions."""

    active: ActiveSet
    #: The change of the gaps as [point, motion], and the displacements as [point, axis, motion].
    opening: np.ndarray
    moving: np.ndarray

    def normal_rows(self) -> np.ndarray:
        """Return the changes of the active gaps."""
        return self.opening[self.active.status != OPEN]

    def friction_rows(self, *statuses: int) -> np.ndarray:
        """Return the displacements of the points that have friction, and one of these statuses."""
        chosen = np.isin(self.active.status, statuses) & bool(self.active.coefficient)
        return self.moving[chosen].reshape(-1, self.opening.shape[1])

    def rows(self) -> np.ndarray:
        """Return all that a motion must leave as it is, for this contact not to notice it."""
        return np.vstack([self.normal_rows(), self.friction_rows(STUCK, SLIDING)])

    def transverse_rows(self) -> np.ndarray:
        """Return the sliding points' displacements across their direction."""
        sliding = self.active.status == SLIDING
        across = self.active.transverse()[sliding] @ self.moving[sliding]
        return across.reshape(-1, self.opening.shape[1])

    def load(self) -> np.ndarray:
        """Return the work of this rank's contact forces on each motion."""
        normal, friction, _ = self.active.projected()
        return normal @ self.opening + np.einsum("ia,iam->m", friction, self.moving)

    def distances(self, travel: np.ndarray, way: np.ndarray) -> np.ndarray:
        """Return how far the part can go one way before each point touches, or stops sliding."""
        active, g = self.active, self.active.geometry
        sliding = active.status == SLIDING
        # Friction opposes slip, so a motion along it takes the slip back.
        along = np.einsum("ia,iam->im", active.direction, self.moving)
        rates = np.where(sliding[:, None], along, -self.opening)
        room = np.where(sliding, np.linalg.norm(g.slip, axis=1), g.gap) - rates @ travel
        meets = (active.status != STUCK) & ~g.supported & (rates @ way > _RANK)
        return np.where(meets, np.maximum(room, 0) / np.where(meets, rates @ way, 1), np.inf)


def _null_space(comm: Any, rows: Sequence[np.ndarray], count: int) -> np.ndarray:
    """Return, as orthonormal columns, the motions on which all ranks' rows vanish."""
    here = np.linalg.qr(np.vstack([np.zeros((count, count)), *rows]), mode="r")
    _, values, motions = np.linalg.svd(np.vstack(comm.allgather(here)))
    return motions[values <= _HELD * max(values[0], 1)].T


def _least_squares(comm: Any, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the shortest combination of the columns that fits all ranks' values best."""
    gram, moments = comm.allreduce(rows.T @ rows), comm.allreduce(values @ rows)
    return np.linalg.lstsq(gram, moments, rcond=_RANK)[0]


class UnsupportedPart:
    """Connected parts that may push one another, with the rigid motions that nothing else holds."""

    def __init__(self, body: Body, motions: RigidMotions, free: dict[int, np.ndarray]) -> None:
        self.body, self.free, self._sizes = body, free, motions.sizes
        self._part = motions.part.repeat(body.dim)
        self.inside = np.isin(self._part, list(free))
        self._at_rest = motions.at(np.arange(self.inside.size))

    def modes(self) -> np.ndarray:
        """Return the free motions of the parts as they stand, as [local unknown, motion]."""
        body, modes = self.body, self._at_rest.copy()
        arms = (body.u.x.array / self._sizes[self._part]).reshape(-1, body.dim)
        planes = () if body.axisymmetric else combinations(range(body.dim), 2)
        for mode, (i, j) in zip(modes[body.dim :], planes, strict=False):
            mode[j :: body.dim] += arms[:, i]
            mode[i :: body.dim] -= arms[:, j]
        return np.vstack([free @ modes * (self._part == k) for k, free in self.free.items()]).T


class NullSpace:
    """What the active sets leave of a part's free motions. Making it changes their statuses.

    `forces` are the unbalanced ones on the owned unknowns, and `scale` is the sum of the magnitudes
    of those and of the loads. `stiffness` is that of a typical node, and `start` the owned part
    of u at the start of the step.
    """

    def __init__(
        self,
        part: UnsupportedPart,
        sets: Sequence[ActiveSet],
        forces: np.ndarray,
        scale: float,
        stiffness: float,
        start: np.ndarray,
    ) -> None:
        body, modes = part.body, part.modes()
        self.comm, self._count, self._modes = body.comm, modes.shape[1], modes[: start.size]
        u = body.u.x.array[: start.size]
        self._increment, self._noise = u - start, _ROUNDING * largest(self.comm, u)
        self._contacts = [Rates(active, *active.geometry.relative(modes)[:2]) for active in sets]
        #: Whether the loads take the part away from every obstacle, or make all of it slide.
        self.leaves = self.slides = False
        rigid = self._modes @ _least_squares(self.comm, self._modes, u)
        deformation = largest(self.comm, (u - rigid) * part.inside[: start.size])
        scale += _RESIDUAL_STRESS * stiffness * deformation
        load = self.comm.allreduce(forces.astype(np.float64) @ self._modes)
        for contact in self._contacts:
            load = self._release_if_unloaded(contact, load, scale)
        #: The undriven motions as [owned unknown, motion], and unknowns that fix them.
        self._undriven = self._modes @ self._activate(load, scale)
        self.pins = np.array(pivots(self.comm, self._undriven.T.copy()), dtype=np.int32)

    def _way_back(self, basis: np.ndarray, increment: np.ndarray) -> np.ndarray:
        """Return the motion, among those of a basis, that leaves the least of an increment."""
        return -basis @ _least_squares(self.comm, self._modes @ basis, increment)

    def _release_if_unloaded(self, contact: Rates, load: np.ndarray, scale: float) -> np.ndarray:
        """Keep a contact that has no force from drawing the part along. Return the load then.

        The sign of a multiplier that should be zero is rounding, so this asks for virtual work.
        If the part can be lifted off the contact with no work, then that has no force.
        """
        comm, status = self.comm, contact.active.status
        others = [other.rows() for other in self._contacts if other is not contact]
        basis, active = _null_space(comm, others, self._count), status != OPEN
        if not basis.size or not comm.allreduce(int(active.sum())):
            return load
        opening = contact.opening[active]
        lift = basis @ _least_squares(comm, opening @ basis, np.ones(len(opening)))
        rise = opening @ lift
        slip = contact.moving[active] @ lift
        normal = contact.active.geometry.normal[active]
        slip -= normal * (slip * normal).sum(axis=1, keepdims=True)
        # Friction could hold a lift that is flatter than its cone.
        steep = rise > contact.active.coefficient * np.linalg.norm(slip, axis=1) + _RANK
        applied = load - comm.allreduce(contact.load())
        if comm.allreduce(int((~steep).sum())) or np.linalg.norm(applied @ basis) > _DRIVEN * scale:
            return load
        back = contact.opening @ self._way_back(basis, self._increment)
        status[contact.active.geometry.gap + back > self._noise] = OPEN
        return applied + comm.allreduce(contact.load())

    def _activate(self, load: np.ndarray, scale: float) -> np.ndarray:
        """Activate the constraints that the load drives the part to. Return the motions left."""
        comm, contacts = self.comm, self._contacts
        gaps = np.concatenate([c.active.geometry.gap[c.active.status != OPEN] for c in contacts])
        travel = _least_squares(comm, np.vstack([c.normal_rows() for c in contacts]), -gaps)
        turning = False  # Whether sliding points resist being pushed across their direction.
        while True:
            rows = [c.normal_rows() for c in contacts] + [c.friction_rows(STUCK) for c in contacts]
            rows += [c.transverse_rows() for c in contacts if turning]
            free = _null_space(comm, rows, self._count)
            way = free @ (free.T @ load)
            driven = (drive := float(np.linalg.norm(way))) > _DRIVEN * scale
            way /= drive or 1
            sliding = [(c.transverse_rows(), c.friction_rows(SLIDING)) for c in contacts]
            squares = [[((part @ way) ** 2).sum() for part in pair] for pair in sliding]
            across, whole = comm.allreduce(np.sum(squares, axis=0))
            if not turning and (not driven or across > _TRANSVERSE * whole):
                turning = True
                continue
            if not driven:
                return free
            distances = [c.distances(travel, way) for c in contacts]
            nearest = comm.allreduce(min(d.min(initial=np.inf) for d in distances), MPI.MIN)
            if whole > _RANK**2 and nearest == np.inf:
                self.slides = True  # Unless this iterate errs, which sticking will show.
                for c in contacts:
                    c.active.status[c.active.status == SLIDING] = STUCK
            elif nearest == np.inf:
                self.leaves = drive > _UNBALANCED * scale
                return free
            else:
                travel = travel + nearest * way
                for c, distance in zip(contacts, distances, strict=True):
                    c.active.status[distance <= nearest * (1 + _TOGETHER)] = STUCK

    def without_undriven(self, update: np.ndarray) -> np.ndarray:
        """Return an update of the owned u, less the turn about its pins as the part deforms."""
        return update - self._undriven @ _least_squares(self.comm, self._undriven, update)

    def restoring(self, update: np.ndarray, changes: Sequence[Relative]) -> np.ndarray:
        """Return the motion that takes back the step's drift, as far as the obstacles allow.

        That is after an update of the owned u, which makes these changes at the contacts.
        """
        comm, contacts, count = self.comm, self._contacts, self._count
        rows, motion = [c.rows() for c in contacts], np.zeros(count)
        increment, gaps, opening = self._increment + update, [], []
        for c, change in zip(contacts, changes, strict=True):
            g = c.active.geometry
            gaps.append((g.gap + change.opening)[~g.supported])
            opening.append(c.opening[~g.supported])
        gap, rates = np.concatenate(gaps), np.vstack(opening)
        # Each pass ends at a point that touches, and so leaves one motion fewer.
        while (basis := _null_space(comm, rows, count)).size:
            way = self._way_back(basis, increment + self._modes @ motion)
            closing = rates @ way < -_RANK * np.linalg.norm(way)
            shares = np.maximum(gap + rates @ motion, 0)[closing] / -(rates @ way)[closing]
            share = comm.allreduce(shares.min(initial=1.0), MPI.MIN)
            motion += share * way
            if share == 1:
                break
            first = np.flatnonzero(closing)[shares == share]
            # A point that closes very slowly must still count, so its row gets unit length.
            row = rates[first[np.argsort(rates[first] @ way)[:1]]] @ basis
            rows.append(row / np.linalg.norm(row, axis=1, keepdims=True) @ basis.T)
        return self._modes @ motion

    def drift(self) -> np.ndarray:
        """Return the restoring motion of the iterate itself, or zero if it is negligible."""
        none = [Relative(0 * c.opening[:, 0], 0 * c.moving[..., 0]) for c in self._contacts]
        motion = self.restoring(np.zeros_like(self._increment), none)
        negligible = _DRIFT * largest(self.comm, self._increment) + self._noise
        return motion * (largest(self.comm, motion) > negligible)
