"""The map of unknowns when some rows depend on others: u = S u + d(q)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...parallel import SCALAR
from ..unknowns import Unknowns
from .links import Links
from .rows import Rows
from .unknown_map import UnknownMap

#: ∂d/∂q for each constraint, at one state.
Slopes = list[np.ndarray]
# A fit leaves out combinations of q that move the rows by less than the root of this share.
_NO_EFFECT = 1e-12


class ConstrainedMap(UnknownMap):
    """A state holds every displacement, slaves included, and ends with the global unknowns q.

    A motion v = T w follows from its independent rows w, with T = (I − S)⁻¹ (I + ∂d/∂q). Forces
    are reduced by Tᵀ. A slave's row is then left with the force of its constraint, as a support's
    row has the reaction.
    """

    def __init__(
        self, layout: Unknowns, prescribed: np.ndarray, blocks: Sequence[Rows], cavities: list[int]
    ) -> None:
        """`cavities` are the global unknowns that are pressures."""
        super().__init__(layout.mesh.comm, prescribed, layout.split)
        self.layout, self.blocks, self.cavities = layout, list(blocks), cavities
        self.links = [
            Links(self.comm, part.stop - part.start, [block.terms[k] for block in blocks])
            for k, part in enumerate(layout.parts)
        ]
        for links, part in zip(self.links, layout.parts, strict=True):
            self.dependent[part][links.rows] = True
        for block in blocks:
            self.dependent[block.rows] = True
        self.fixed, self._slaves = prescribed | self.dependent, np.flatnonzero(self.dependent)
        is_length = ~np.isin(np.arange(layout.globals.size), cavities)
        self._moves = np.arange(layout.size) < layout.split
        self._moves[layout.tail] = layout.owned_globals(is_length)
        self._slopes: tuple[np.ndarray | None, Slopes] = None, []

    def slopes(self, q: np.ndarray | None = None) -> Slopes:
        """Return them for some global unknowns, or else for those in force."""
        q = (self.layout.globals if q is None else q).astype(np.float64)
        if self._slopes[0] is None or not np.array_equal(q, self._slopes[0]):
            self._slopes = q, [block.slopes(q[block.slots]) for block in self.blocks]
        return self._slopes[1]

    def forget(self) -> None:
        """Take note that a constraint has changed."""
        self._slopes = None, []

    def _filled(self, v: np.ndarray, offsets: Sequence[np.ndarray]) -> np.ndarray:
        v[self._slaves] = 0
        for block, offset in zip(self.blocks, offsets, strict=True):
            v[block.rows] += offset
        for links, part in zip(self.links, self.layout.parts, strict=True):
            links.fill(v[part])
        return v

    def place(self, x: np.ndarray) -> np.ndarray:
        """Return a state with its slaves where its other rows put them."""
        x = x.astype(SCALAR).astype(np.float64)  # So that placing it again changes nothing.
        q = self.layout.globals_of(x)
        offsets = [block.offset(q[block.slots]) for block in self.blocks]
        return self._filled(x, offsets).astype(SCALAR)

    def impose(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        return self.place(super().impose(x, g))

    def expand(self, v: np.ndarray, slopes: Slopes | None = None) -> np.ndarray:
        q, pairs = self.layout.globals_of(v), zip(self.blocks, slopes or self.slopes(), strict=True)
        return self._filled(v.copy(), [slope @ q[block.slots] for block, slope in pairs])

    def reduce(
        self, forces: np.ndarray, slopes: Slopes | None = None, power: int = 1
    ) -> np.ndarray:
        """Return Tᵀ times forces. With the power 2, sum a matrix's diagonal instead."""
        forces, work = forces.copy(), np.zeros(self.layout.globals.size)
        with np.errstate(invalid="ignore", over="ignore"):  # The caller reports what is not finite.
            for links, part in zip(self.links, self.layout.parts, strict=True):
                links.collect(forces[part], power)
            for block, slope in zip(self.blocks, slopes or self.slopes(), strict=True):
                work[block.slots] = forces[block.rows] @ (slope if power == 1 else slope**power)
            if work.size:
                forces[self.layout.tail] += self.layout.owned_globals(self.comm.allreduce(work))
        return forces

    def independent(self, forces: np.ndarray) -> np.ndarray:
        forces = forces.copy()
        forces[self._slaves] = 0
        return forces

    def generalised(self, forces: Any) -> np.ndarray:
        return self.independent(self.reduce(forces))

    def displacement(self, v: np.ndarray) -> np.ndarray:
        return np.where(self._moves, v, v.dtype.type(0))

    def offsets_of(self, x: np.ndarray) -> np.ndarray:
        """Return u − S u, which at the slaves is the d that would explain a state."""
        d = x[: self.split].astype(np.float64)
        d[self.links[0].rows] -= self.links[0].sums(d)
        return d

    def _normal_solve(self, slope: np.ndarray, right: np.ndarray) -> np.ndarray:
        normal = self.comm.allreduce(slope.T @ slope)
        return np.linalg.lstsq(normal, right, rcond=_NO_EFFECT)[0] if right.size else right

    def fit(self, d: np.ndarray, slopes: Slopes, among: np.ndarray | None = None) -> np.ndarray:
        """Return the change of q that best explains one of d. By default the free q move."""
        change = np.zeros(self.layout.globals.size)
        for block, slope in zip(self.blocks, slopes, strict=True):
            chosen = slope * (block.free if among is None else among[block.slots])
            right = self.comm.allreduce(d[block.rows] @ chosen)
            change[block.slots] = self._normal_solve(chosen, right)
        return change

    def on_nodes(self, forces: np.ndarray) -> np.ndarray:
        """Replace the reduced forces on the free q by nodal ones that do the same work."""
        q, nodal = self.layout.globals_of(forces), np.zeros(self.split)
        for block, slope in zip(self.blocks, self.slopes(), strict=True):
            moving = slope[:, block.free]
            nodal[block.rows] += moving @ self._normal_solve(moving, q[block.slots][block.free])
        self.links[0].uncollect(nodal)
        forces = self.independent(forces)
        forces[: self.split] += nodal
        return forces

    def immobile(self) -> np.ndarray:
        anything = np.random.default_rng([5, self.comm.rank]).uniform(1, 2, self.layout.size)
        return self.expand(np.where(self.prescribed, 0, anything)) == 0
