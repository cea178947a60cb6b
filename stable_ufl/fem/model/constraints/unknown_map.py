"""The map of unknowns, u = T x + g(t)."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...parallel import SCALAR, anywhere


class UnknownMap:
    """Says which unknowns are solved for, and what the others are.

    A vector holds this rank's displacements, and from `split` on its other unknowns. Each
    constraint takes over some rows. A support's rows are g(t). A pin's keep their value.
    """

    def __init__(self, comm: Any, prescribed: np.ndarray, split: int) -> None:
        self.comm, self.prescribed, self.split = comm, prescribed, split
        #: The rows that are not solved for. A tangent has the identity there.
        self.fixed = prescribed
        #: The slaves: rows that follow from others. Plain supports have none.
        self.dependent = np.zeros_like(prescribed)

    def pin(self, pinned: np.ndarray) -> bool:
        """Replace the pins, and return whether that changes the map."""
        before, self.fixed = self.fixed, self.prescribed | self.dependent | pinned
        return anywhere(self.comm, (before != self.fixed).any())

    def impose(self, x: np.ndarray, g: np.ndarray) -> np.ndarray:
        """Return T x + g, for the values g of the prescribed rows."""
        u = x.astype(SCALAR)
        u[self.prescribed] = g
        return u

    def restrict(self, v: np.ndarray) -> np.ndarray:
        """Return the rows of a motion or of a residual that are solved for."""
        return np.where(self.fixed, 0, v)

    def expand(self, v: np.ndarray) -> np.ndarray:
        """Return a small motion of the state in force, with its slaves following the other rows."""
        return v

    def generalised(self, forces: np.ndarray) -> np.ndarray:
        """Return the forces on the independent rows that do the work of these nodal ones."""
        return forces

    def independent(self, forces: np.ndarray) -> np.ndarray:
        """Return reduced forces less those of the constraints, so that they can do work on T w."""
        return forces

    def lifting(self, g: np.ndarray) -> np.ndarray:
        """Return the small motion that goes with a change of the prescribed rows alone."""
        return self.expand(UnknownMap.impose(self, np.zeros(self.fixed.size), g))

    def immobile(self) -> np.ndarray:
        """Return the rows that nothing which is solved for can move."""
        return self.prescribed

    def allowed(self, v: np.ndarray) -> np.ndarray:
        """Return the part of a motion that the constraints allow."""
        return self.expand(self.restrict(v))

    def displacement(self, v: np.ndarray) -> np.ndarray:
        """Return a vector with zeros for all that is no displacement."""
        v = v.copy()
        v[self.split :] = 0
        return v

    def reactions(self, forces: np.ndarray) -> np.ndarray:
        """Return the entries of a residual that the supports carry."""
        return forces[self.prescribed]
