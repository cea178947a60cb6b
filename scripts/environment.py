"""Install conda-forge's packages of environment.yml in a folder, with no conda and no root.

    python3 scripts/environment.py FOLDER [--extras plot,dev] [--packages "fenics-dolfinx=0.10"]

It needs Python 3.10 or later, and fetches rattler, conda's own installer, with pip.
"""

import argparse
import asyncio
import fcntl
import importlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

FILE = Path(__file__).resolve().parent.parent / "environment.yml"
INSTALLER = "py-rattler>=0.28,<0.29"
#: Packages that cannot be installed together, so that one takes the place of the other.
RIVALS = {"openmpi": "mpich"}
#: The seconds between two reports of progress, on a terminal and in a log.
PAUSES = 0.2, 5.0
OTHER_ROUTES = """Run the same command again when that is mended: it goes on where it stopped.
Or take another route of docs/install.md:
  - activate a DOLFINx 0.9 to 0.11 that you have, from conda, apt or Spack, and make will use it;
  - with a conda that is set up for your site, run 'conda env create -f environment.yml';
  - use a container image, which can be built on another machine and copied."""


def say(text: str, end: str = "\n") -> None:
    """Write to standard error, which leaves standard output to the user's own command."""
    print(text, end=end, file=sys.stderr, flush=True)


def name_of(spec: str) -> str:
    """Return the name of the package that a specification such as 'python=3.12' asks for."""
    return re.split(r"[=<>!\s]", spec)[0]


def wanted(text: str, extras: set[str], replacements: list[str]) -> list[str]:
    """Return the specifications of an environment file that these extras need."""
    listed = re.findall(r"^  - ([^\s:]+) *(?:#(.*))?$", text.split("\ndependencies:")[1], re.M)
    specs = [spec for spec, users in listed if not users or extras & set(re.findall(r"\w+", users))]
    replaced = {RIVALS.get(name_of(spec), name_of(spec)) for spec in replacements}
    return [spec for spec in specs if name_of(spec) not in replaced] + replacements


def load_installer(folder: Path) -> Any:
    """Return the module rattler, which is first installed in a folder of its own."""
    folder /= re.sub(r"\W+", "-", INSTALLER)
    if not folder.exists():
        say("Fetching the installer.")
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            python = sys.executable
            if not find_spec("pip"):
                if subprocess.run([python, "-m", "venv", f"{scratch}/venv"]).returncode:
                    raise OSError(f"{python} has neither pip nor venv (Debian: python3-venv).")
                python = f"{scratch}/venv/bin/python"
            command = [python, "-m", "pip", "install", "--retries", "2", "--only-binary", ":all:"]
            command += ["--target", f"{scratch}/whole", INSTALLER]
            result = subprocess.run(command, capture_output=True, text=True)
            if result.returncode:
                unreached = re.search(r"Retrying|ConnectionError|timed out", result.stderr)
                cause = "There is no network, or PyPI cannot be reached." if unreached else ""
                last = "\n".join(result.stderr.splitlines()[-3:])
                raise OSError(f"pip could not fetch {INSTALLER}. {cause}\n{last}")
            Path(scratch, "whole").rename(folder)
    sys.path.insert(0, str(folder))
    importlib.import_module("rattler.exceptions")
    return sys.modules["rattler"]


class Progress:
    """Counts the bytes and the packages that have arrived. Rattler calls it from its threads."""

    def __init__(self, sizes: dict[str, int]) -> None:
        self.sizes, self.names = sizes, dict[int, str]()
        self.received = dict.fromkeys(sizes, 0)
        self.linked, self.shown = 0, time.monotonic()
        self.lock = threading.Lock()

    def __getattr__(self, event: str) -> Any:
        """Answer the other events with their first argument, which identifies a package."""
        return lambda token=0, *_: token

    def on_populate_cache_start(self, token: int, name: str) -> int:
        """Note which package a token stands for."""
        self.names[token] = name
        return token

    def on_download_progress(self, token: int, received: int, _: int | None) -> None:
        """Count a part of a download."""
        self.received[self.names[token]] = received
        self.show()

    def on_link_complete(self, token: int) -> None:
        """Count a package that is installed, which may have come from the cache."""
        with self.lock:
            self.linked += 1
        if name := self.names.get(token):
            self.received[name] = self.sizes.get(name, 0)
        self.show()

    def show(self, last: bool = False) -> None:
        """Write a line, unless one has just been written."""
        terminal = sys.stderr.isatty()
        with self.lock:
            if last or time.monotonic() - self.shown > PAUSES[not terminal]:
                self.shown = time.monotonic()
                have, need = (sum(list(a.values())) / 1e6 for a in (self.received, self.sizes))
                line = f"  {have:.0f} of {need:.0f} MB, {self.linked} of {len(self.sizes)} packages"
                say(line, "\r" if terminal and not last else "\n")


async def install(rattler: Any, prefix: Path, specs: list[str]) -> None:
    """Add packages to an environment, keeping those that it has as far as they fit."""
    unfinished = prefix / "unfinished"
    if unfinished.exists():  # Its downloads are still in rattler's cache.
        say("The last installation was interrupted, so its folder is made anew.")
        shutil.rmtree(prefix)
    present = [rattler.PrefixRecord.from_path(path) for path in prefix.glob("conda-meta/*.json")]
    say("Reading conda-forge's list of packages.")
    try:
        records = await rattler.solve(
            ["conda-forge"],
            [rattler.MatchSpec(spec) for spec in specs],  # This way reads all of conda's syntax.
            locked_packages=present,
            virtual_packages=rattler.VirtualPackage.detect(),
        )
    except rattler.exceptions.GatewayError as error:
        raise OSError(f"There is no network, or conda-forge cannot be reached.\n{error}") from error
    except rattler.exceptions.SolverError as error:
        reasons = "\n".join(str(error).splitlines()[:12])  # There may be hundreds.
        raise OSError(f"conda-forge has no such packages for this machine.\n{reasons}") from error

    kept = {record.file_name for record in present}
    sizes = {r.name.normalized: r.size or 0 for r in records if r.file_name not in kept}
    say(f"Installing {len(sizes)} packages in {prefix}.")
    say(f"They are a download of {sum(sizes.values()) / 1e6:.0f} MB, unless they are in the cache.")
    prefix.mkdir(parents=True, exist_ok=True)
    unfinished.touch()
    progress = Progress(sizes)
    try:
        await rattler.install(records, prefix, reporter=progress)
    except rattler.exceptions.InstallerError as error:
        raise OSError(f"The network or the disk failed during the download.\n{error}") from error
    progress.show(last=True)
    # Conda compiles Python's files and rattler does not. A read-only folder could never catch up.
    say("Compiling Python's files.")
    packages = prefix.glob("lib/python3.*/site-packages")
    compiling = [prefix / "bin/python", "-m", "compileall", "-qq", "-j0", "-x", "/tests?/"]
    subprocess.run([*compiling, *{path.resolve() for path in packages}], stderr=subprocess.DEVNULL)
    unfinished.unlink()


def main() -> None:
    """Bring the folder up to date, which takes no time and no network if it is so already."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the environment goes")
    parser.add_argument("--extras", default="", help="extras of pyproject.toml, as in plot,dev")
    parser.add_argument("--packages", default="", help="other versions or builds than the file's")
    arguments = parser.parse_args()
    prefix = arguments.folder.resolve()
    prefix.parent.mkdir(parents=True, exist_ok=True)
    record = prefix / "extras-and-packages.txt"
    with prefix.with_name(f"{prefix.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Another command may be installing.
        earlier, *installed = record.read_text().splitlines() if record.exists() else [""]
        extras = set(re.findall(r"\w+", f"{earlier},{arguments.extras}"))
        specs = wanted(FILE.read_text(encoding="utf-8"), extras, arguments.packages.split())
        if specs == installed and not (prefix / "unfinished").exists():
            return
        asyncio.run(install(load_installer(prefix.parent), prefix, specs))
        record.write_text("\n".join([",".join(sorted(extras)), *specs]))


if __name__ == "__main__":
    status = 0
    try:
        main()
    except OSError as error:
        say(f"\nDOLFINx could not be installed. {error}\n\n{OTHER_ROUTES}")
        status = 1
    except KeyboardInterrupt:
        say("\nInterrupted. Run the same command again to go on.")
        status = 130
    os._exit(status)  # Rattler's threads may still be at work, and crash a Python that shuts down.
