"""A ParaView series, which can be opened at any moment of a run."""

from __future__ import annotations

import math
import os
from base64 import b64encode
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from ..._dolfinx import Function
from ..collective import on_body
from ..model.body import Body
from .drafts import replacing
from .grid import Grid
from .results import Results

# Readers other than VTK, such as meshio, know no later version of the format.
_START = '<VTKFile type="{}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
_NUMBERS = {"f": "Float", "i": "Int", "u": "UInt"}
_LAGRANGE_HEXAHEDRON = 72


@contextmanager
def failing_together(comm: Any) -> Iterator[None]:
    """Run work in which ranks exchange nothing. If one of them raises an error, so do all."""
    try:
        yield
    except Exception as error:
        # An error of the library's own might not survive the journey.
        kinds = (ImportError, OSError, TypeError, ValueError)
        kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
        comm.allgather(kind(f"Rank {comm.rank} failed: {error}"))
        raise
    for failure in filter(None, comm.allgather(None)):
        raise failure


def writable(path: str | Path) -> Path:
    """Make the folder of a file, and return the file's full path."""
    path = Path(path).absolute()
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.is_dir() or not os.access(path.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}. Choose another name or folder.")
    return path


def _distinct(names: Sequence[str]) -> list[str]:
    """Number the names that repeat an earlier one."""
    taken: list[str] = []
    for name in names:
        others = (f"{name}_{number}" for number in count(2))
        free = (other for other in others if other not in names and other not in taken)
        taken.append(next(free) if name in taken else name)
    return taken


def _described(name: str, array: np.ndarray) -> str:
    kind = f"{_NUMBERS[array.dtype.kind]}{8 * array.itemsize}"
    width = array.shape[1] if array.ndim > 1 else 1
    return f'type="{kind}" Name={quoteattr(name)} NumberOfComponents="{width}"'


def _connectivity(grid: Grid) -> np.ndarray:
    """Return the cells' nodes. In version 1.0, a hexahedron's last two edges change places."""
    nodes = np.arange(len(grid.points), dtype=np.int64).reshape(-1, grid.nodes_per_cell)
    if _LAGRANGE_HEXAHEDRON in grid.types[:1]:
        per_edge = round(grid.nodes_per_cell ** (1 / 3)) - 2
        edges = slice(8 + 10 * per_edge, 8 + 12 * per_edge)
        nodes[:, edges] = np.roll(nodes[:, edges], per_edge, axis=1)
    return nodes.ravel()


def _write_piece(path: Path, grid: Grid, sections: dict[str, dict[str, np.ndarray]]) -> None:
    nodes = _connectivity(grid)
    ends = grid.nodes_per_cell * np.arange(1, len(grid.types) + 1, dtype=np.int64)
    sections = {**sections, "Cells": {"connectivity": nodes, "offsets": ends, "types": grid.types}}
    text = _START.format("UnstructuredGrid") + "<UnstructuredGrid>\n"
    text += f'<Piece NumberOfPoints="{len(nodes)}" NumberOfCells="{len(ends)}">\n'
    with replacing(path) as file:
        file.write(text.encode())
        for section, arrays in sections.items():
            file.write(f"<{section}>\n".encode())
            for name, array in arrays.items():
                # Raw data would be a quarter shorter, but meshio cannot always read those.
                data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
                file.write(f'<DataArray {_described(name, array)} format="binary">'.encode())
                file.write(b64encode(len(data).to_bytes(8, "little") + data) + b"</DataArray>\n")
            file.write(f"</{section}>\n".encode())
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_list(path: Path, kind: str, lines: Sequence[str]) -> None:
    text = "\n".join([f"{_START.format(kind)}<{kind}>", *lines, f"</{kind}>", "</VTKFile>\n"])
    with replacing(path) as file:
        file.write(text.encode(errors="surrogateescape"))  # File names keep their own bytes.


class Writer:
    """A ParaView time series. It is complete after each `write`. Use it in a `with` block."""

    def __init__(self, body: Body, results: Results, path: str | Path) -> None:
        self._body, self._results = body, results
        self._entries: list[str] = []
        self._closed = False
        with failing_together(body.comm):
            if Path(path).suffix != ".pvd":
                raise ValueError(
                    f"The writer makes a ParaView series. End {str(path)!r} in '.pvd'."
                )
            self._path = writable(path)

    @on_body
    def write(self, time: float, *fields: Function) -> None:
        """Add the displacement and some fields to the series.

        Args:
            time: The time or the load factor under which ParaView shows them.
            fields: Functions on the mesh. The default is the Cauchy and von Mises stresses. A field
                whose name is already taken gets a number: "f", then "f_2".
        """
        comm, u = self._body.comm, self._body.u
        fields = fields or (self._results.cauchy(), self._results.von_mises())
        stem, number = self._path.stem, f"{len(self._entries):06}"
        pieces = [f"{stem}_p{rank}_{number}.vtu" for rank in range(comm.size)]
        with failing_together(comm):
            if self._closed:
                raise ValueError("This series is closed. Write inside its 'with' block.")
            if not hasattr(time, "__float__") or hasattr(time, "x") or not math.isfinite(time):
                raise ValueError("The time comes first, as a finite number: write(0.5, *fields).")
            grid, dtype = Grid(self._body), u.x.array.dtype
            arrays = [grid.values(field).astype(dtype) for field in (u, *fields)]
            names = _distinct(["displacement", *(field.name or "f" for field in fields)])
            sections = {
                "Points": {"Points": grid.points.astype(dtype)},
                "PointData": dict(zip(names, arrays, strict=True)),
            }
            _write_piece(self._path.with_name(pieces[comm.rank]), grid, sections)

        lines = []
        for section, named in sections.items():
            described = (f"<PDataArray {_described(*pair)}/>" for pair in named.items())
            lines += [f"<P{section}>", *described, f"</P{section}>"]
        lines += [f"<Piece Source={quoteattr(piece)}/>" for piece in pieces]
        whole = f"{stem}{number}.pvtu"
        # A series that is a link may be opened from either of two folders.
        source = str(self._path.with_name(whole)) if self._path.is_symlink() else whole
        entry = f'<DataSet timestep="{float(time)!r}" part="0" file={quoteattr(source)}/>'
        with failing_together(comm):
            if comm.rank == 0:
                _write_list(self._path.with_name(whole), "PUnstructuredGrid", lines)
                _write_list(self._path, "Collection", [*self._entries, entry])
        self._entries.append(entry)

    def close(self) -> None:
        """End the series."""
        self._closed = True

    def __enter__(self) -> Writer:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
