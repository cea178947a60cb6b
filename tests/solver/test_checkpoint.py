"""The state file: written on one partition, and read on another."""

from mpi4py import MPI

import basix
import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from bodies import COMM, HEX, REAL, TET, Box, close
from dolfinx import fem, mesh

import stable_ufl as su
from stable_ufl._dolfinx import geometry_nodes
from stable_ufl.fem.output import tables
from stable_ufl.fem.output.checkpoint import Contents, load, save
from stable_ufl.fem.output.description import describe
from stable_ufl.fem.parallel import assemble, compile_form, owned

ROUNDING = 500 * np.finfo(REAL).eps


def centres(grid):
    return grid.geometry.x[geometry_nodes(grid)].mean(axis=1)


def state(grid, filled):
    """Contents of every kind. If filled, their values depend on position alone."""
    cell, x = grid.basix_cell(), ufl.SpatialCoordinate(grid)
    families = [("Lagrange", 3), ("DG", 1)] + [("serendipity", 4), ("DPC", 1)] * (
        cell.name == "hexahedron"
    )
    elements = {f: basix.ufl.element(f, cell, n, shape=(3,), dtype=REAL) for f, n in families}
    elements["quadrature"] = basix.ufl.quadrature_element(cell, (3,), degree=3)
    functions = {name: fem.Function(fem.functionspace(grid, e)) for name, e in elements.items()}
    space = functions["serendipity" if "DPC" in functions else "Lagrange"].function_space
    cells = np.arange(grid.topology.index_map(3).size_local)
    cells = cells[centres(grid)[cells, 0] < 0.4]
    pairs = np.array([(c, f) for c in cells for f in (0, 3)], dtype=int).reshape(-1, 2)
    arrays = [
        np.zeros(owned(space), REAL),
        centres(grid)[cells],
        np.zeros((len(pairs), 3)),
        np.array(1.5),
    ]
    if filled:
        for name, function in functions.items():
            if name == "quadrature":
                points = basix.make_quadrature(cell, 3)[0].astype(REAL)
                function.interpolate(fem.Expression(x, points))
                function.x.scatter_forward()
            else:
                function.interpolate(lambda x: np.sin(3 * x + 5 * x[[1, 2, 0]] * x[[2, 0, 1]]))
        load = x[0] * x[1] ** 2 * x[2] * ufl.TestFunction(space)[0] * ufl.dx(degree=4)
        arrays[0] = assemble(space, [compile_form(load, ["-O0"])])
        corners = np.array(basix.topology(cell)[2])[pairs[:, 1]]
        arrays[2] = grid.geometry.x[geometry_nodes(grid)[pairs[:, :1], corners]].mean(axis=1)
    else:
        arrays = [np.zeros_like(array) for array in arrays]
    return Contents(
        grid,
        {"material": "rubber"},
        functions,
        {"residual": (space, arrays[0])},
        {"centres": (cells, arrays[1])},
        {"friction": (pairs, arrays[2])},
        {"time": arrays[3]},
    )


def arrays(contents):
    pairs = (*contents.vectors.values(), *contents.cells.values(), *contents.facets.values())
    found = [f.x.array for f in contents.functions.values()]
    return found + [array for _, array in pairs] + list(contents.values.values())


@pytest.mark.parametrize("kind", [TET, HEX], ids=["tetrahedra", "hexahedra"])
@pytest.mark.sample
def test_another_partition_reads_the_same_state(kind, folder, monkeypatch):
    monkeypatch.setattr(tables, "_PIECE_BYTES", 4000)
    alone = Box((3, 2, 3), kind=kind, comm=MPI.COMM_SELF).mesh
    shared = mesh.create_unit_cube(COMM, 3, 2, 3, kind, ghost_mode=mesh.GhostMode.none)
    ghosted = Box((3, 2, 3), kind=kind).mesh
    paths = [folder / f"{COMM.rank}.h5", folder / "shared.h5"]
    save(paths[0], state(alone, True))
    save(paths[1], state(ghosted, True))
    for grid, path in [(alone, paths[1]), (shared, folder / "0.h5"), (ghosted, folder / "0.h5")]:
        found = state(grid, False)
        load(path, found)
        for ours, theirs in zip(arrays(found), arrays(state(grid, True)), strict=True):
            assert close(ours, theirs, ROUNDING)


def small(box=None, degree=1, material="rubber", name="u"):
    box = box or Box((3, 2))
    u = fem.Function(fem.functionspace(box.mesh, ("Lagrange", degree, (2,))))
    return Contents(box.mesh, {"material": material}, {name: u}, values={"time": np.zeros(1)})


@pytest.fixture
def saved(folder):
    contents = small()
    contents.functions["u"].x.array[:] = contents.values["time"][:] = 1234.5
    save(folder / "state.h5", contents)
    return folder / "state.h5"


def refused(path, contents, message, kind=ValueError):
    with pytest.raises(kind, match=message):
        load(path, contents)
    assert not any(array.any() for array in arrays(contents))


def test_another_problem_is_refused(saved):
    refused(saved, small(Box((2, 2))), "another mesh.*6 rows")
    refused(saved, small(Box((2, 3))), "another mesh")
    refused(saved, small(Box((3, 2), size=(1, 1.001))), "another mesh.*elsewhere")
    refused(saved, small(Box((3, 1), kind=mesh.CellType.triangle)), "another mesh.*triangle")
    refused(saved, small(degree=2), "another element.*P1.*P2")
    refused(saved, small(material="steel"), "another material.*rubber.*steel")
    refused(saved, small(name="v"), "another problem.*functions/u")
    refused(saved.with_name("none.h5"), small(), "no file", FileNotFoundError)


def cut_off(path):
    path.write_bytes(path.read_bytes()[:-100])


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[data.rindex(np.float64(1234.5).tobytes())] ^= 1  # In the last table.
    path.write_bytes(data)


def from_the_future(path):
    with h5py.File(path, "r+") as file:
        file.attrs["version"] = 99


def link_elsewhere(path):
    path.with_name("copy.h5").write_bytes(path.read_bytes())
    with h5py.File(path, "r+") as file:
        del file["functions"]
        file["functions"] = h5py.ExternalLink("copy.h5", "functions")


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (cut_off, "cut off"),
        (flip_a_bit, "damaged.*values/time fails its checksum"),
        (from_the_future, "version 99.*Upgrade"),
        (link_elsewhere, "functions/u/keys is missing"),
        (lambda path: h5py.File(path, "w").close(), "not written by save"),
    ],
)
@pytest.mark.sample
def test_a_bad_file_is_refused(saved, damage, message):
    if COMM.rank == 0:
        damage(saved)
    COMM.barrier()
    refused(saved, small(), message)


@pytest.mark.sample
def test_a_failed_save_leaves_the_earlier_file(saved, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(tables._Checksum, "add", full)
    with pytest.raises(OSError, match="No space"):
        save(saved, small())
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def test_descriptions_tell_materials_apart_but_not_their_copies():
    box = Box((2, 2))

    def materials(x):
        def energy(F):
            return x * (ufl.tr(F.T * F) - 3 - 2 * ufl.ln(ufl.det(F)))

        return [
            su.NeoHookean(x, box.scalar()) + su.Maxwell(box.constant(1), 1),
            su.NeoHookean(x * box.constant(1), 1),
            su.VonMises(1, 1, lambda p: 1 + x * p),
            su.Mullins(su.IsochoricOgden([1], [x]), 3, 1, 0),
            su.Guccione(1, 2, 3, 4, [1, x, 0]),
            su.from_textbook(energy),
            su.from_stretches(lambda s: x * sum(ufl.ln(one) ** 2 for one in s)),
            {1: su.Hencky(1, 1), 2: su.Hencky(1, x)},
        ]

    first, again, other = (list(map(describe, materials(x))) for x in (2, 2.0, 2.001))
    assert first == again
    assert len({*first, *other}) == 2 * len(first)
    assert first[0] == "NeoHookean(mu=2, lmbda=Function) + Maxwell(mu=Constant, tau=1)"
