"""Files are replaced only by whole ones, and a failing disk is not taken for a damaged file."""

import errno
import fcntl
import os
import stat
from itertools import count

import h5py
import pytest
from bodies import COMM, Box
from test_checkpoint import refused, small

from stable_ufl.fem.output.checkpoint import load, save


def filled(value):
    contents = small()
    contents.functions["u"].x.array[:] = contents.values["time"][:] = value
    return contents


def time_in(path):
    contents = small()
    load(path, contents)
    return contents.values["time"][0]


def once(action):
    COMM.barrier()
    if COMM.rank == 0:
        action()
    COMM.barrier()


def fail(patch, name, turn, code=errno.ENOSPC):
    """Make one call of a function of `os` fail. Return a list that then holds the error."""
    real, calls, raised = getattr(os, name), count(), []

    def flaky(*arguments):
        if next(calls) == turn:
            raised.append(OSError(code, os.strerror(code)))
            raise raised[0]
        return real(*arguments)

    patch.setattr(os, name, flaky)
    return raised


@pytest.fixture
def path(folder):
    save(folder / "state.h5", filled(1))
    return folder / "state.h5"


@pytest.mark.sample
def test_any_one_failed_write_leaves_the_earlier_file(path, monkeypatch):
    before, contents = path.read_bytes(), filled(2)
    for turn in count():
        with monkeypatch.context() as patch:
            raised = fail(patch, "pwrite", turn)
            try:
                save(path, contents)
                break
            except OSError as error:
                assert "No space" in str(error)
        assert path.read_bytes() == before
        assert list(path.parent.iterdir()) == [path]
        COMM.barrier()
    assert turn > 5
    assert not raised
    assert time_in(path) == 2


def test_a_failed_flush_or_a_lost_write_leaves_the_earlier_file(path, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(OSError, match="earlier file is as it was"):
        fail(patch, "fsync", 0, errno.EIO)
        save(path, filled(2))
    with monkeypatch.context() as patch, pytest.raises(OSError, match="could not be written"):
        patch.setattr(os, "pwrite", lambda _, data, offset: len(data))
        save(path, filled(2))
    assert time_in(path) == 1


def test_the_file_reaches_the_disk_before_its_name_and_then_its_folders(folder, monkeypatch):
    path, flushed = folder / "new" / "state.h5", []
    monkeypatch.setattr(os, "fsync", lambda f: flushed.append((os.fstat(f).st_ino, path.exists())))
    save(path, filled(1))
    expected = [(x.stat().st_ino, x != path) for x in (path, path.parent, folder)]
    assert COMM.bcast(flushed == expected)


def test_links_and_permissions_are_kept(path):
    link, dangling = path.with_name("link.h5"), path.with_name("dangling.h5")
    once(lambda: (link.symlink_to(path.name), dangling.symlink_to("x" * 250), path.chmod(0o640)))
    save(link, filled(2))
    save(dangling, filled(3))
    assert link.is_symlink() and dangling.is_symlink()
    assert (time_in(path), time_in(path.with_name("x" * 250))) == (2, 3)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_only_a_file_is_replaced(folder):
    once(lambda: os.mkfifo(folder / "pipe"))
    for path in folder, folder / "pipe":
        with pytest.raises(OSError, match="Give the name of a file"):
            save(path, small())


def test_a_sound_file_is_never_called_damaged(path, monkeypatch):
    def compress():
        with h5py.File(path, "r+") as file:
            rows = file.pop("functions/u/rows")[()]
            file.create_dataset("functions/u/rows", data=rows, compression="gzip")

    once(compress)
    with path.open("rb") as other:
        once(lambda: fcntl.flock(other, fcntl.LOCK_EX))
        assert time_in(path) == 1
    for turn in (0, 3, 12):
        with monkeypatch.context() as patch:
            fail(patch, "pread", turn, errno.EIO)
            refused(path, small(), "Input/output error", OSError)


def test_a_failed_write_leaves_an_earlier_series_whole(folder, monkeypatch):
    box, path = Box((2, 2)), folder / "series.pvd"
    problem = box.cantilever()
    problem.writer(path).write(0, box.u)
    once(lambda: path.chmod(0o600))
    before = {file: file.read_bytes() for file in folder.iterdir()}
    box.u.x.array[:] = 1
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        fail(patch, "fsync", 0)
        problem.writer(path).write(1, box.u)
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
    problem.writer(path).write(1, box.u)
    assert 'timestep="1.0"' in path.read_text()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
