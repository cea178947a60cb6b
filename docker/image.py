"""Build docker/Dockerfile and run a command in it, with Docker, Podman or buildah.

    python3 docker/image.py single mpirun -n 2 python script.py

The working folder is mounted, and the command's exit status is passed on. Slow stages are kept
as images named after a hash of their recipe. CONTAINER_ENGINE overrides the choice of engine.
"""

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "stable-ufl"
BASE = "debian:trixie-slim"
# What apt and pip need from a host behind a mirror or proxy. Mounted to build, never stored.
HOST_FILES = ["/etc/ssl/certs/ca-certificates.crt", "/etc/pip.conf", "/etc/apt/apt.conf"]
#: The slow stages of each image, with the parts of the Dockerfile and the files that make them.
RECIPES: dict[str, dict[str, tuple[tuple[str, ...], list[str]]]] = {
    "single": {
        "fenics": (("AS build", "AS fenics"), ["docker/build-single.sh"]),
        "runtime": (("AS single",), ["docker/install-single.sh"]),
    },
    "double": {
        "runtime": (
            ("AS double",),
            ["docker/install-double.sh", "environment.yml", "scripts/environment.py"],
        ),
    },
}


def succeeds(*command: str) -> bool:
    """Whether a command exists and exits with 0."""
    found = shutil.which(command[0]) is not None
    return found and subprocess.run(command, capture_output=True).returncode == 0


def answer(*command: str) -> str:
    """Return what a command prints, in lower case."""
    return subprocess.run(command, capture_output=True, text=True).stdout.lower()


def call(*command: str) -> None:
    """Run a set-up step, keeping standard output for the user's own command."""
    if subprocess.run(command, stdout=sys.stderr).returncode:
        sys.exit(f"This step failed, for the reason above: {' '.join(command)}")


class Docker:
    """Docker or Podman."""

    def __init__(self, *command: str) -> None:
        self.command = command

    def has(self, image: str) -> bool:
        """Whether an image is stored."""
        return succeeds(*self.command, "image", "inspect", image)

    def build(self, tag: str, *options: str) -> None:
        """Build the Dockerfile."""
        recipe = str(ROOT / "docker" / "Dockerfile")
        call(*self.command, "build", "-f", recipe, "-t", tag, *options, str(ROOT))

    def access(self) -> list[str]:
        """Return the options with which a container writes to mounted folders as the caller."""
        # SELinux would bar the mounts. The usual ":z" relabels them for good, and the working
        # folder may be a whole home, so this container goes without a label instead.
        options = ["--security-opt", "label=disable"]
        podman = "podman" in answer(*self.command, "--version")  # It may be installed as "docker".
        query = "rootless={{.Host.Security.Rootless}}" if podman else "{{.SecurityOptions}}"
        security = answer(*self.command, "info", "--format", query)
        if "name=rootless" in security or "rootless=true" in security:
            return options  # Root in the container is the caller, and any other user a stranger.
        if "name=userns" in security:
            options.append("--userns=host")
        return [*options, "--user", f"{os.getuid()}:{os.getgid()}"]

    def run(self, image: str, options: list[str], folder: Path, command: list[str]) -> int:
        """Run a command in a new container and return its exit status."""
        start = [*self.command, "run", "--rm", "--shm-size=1g", "-w", str(folder)]
        return subprocess.run([*start, *self.access(), *options, image, *command]).returncode


class Buildah(Docker):
    """Buildah in a chroot, for machines that can run no container engine."""

    def __init__(self) -> None:
        for driver in ("overlay", "vfs"):
            self.command = ("buildah", "--root", str(CACHE / driver), "--storage-driver", driver)
            if succeeds(*self.command, "info"):
                break

    def has(self, image: str) -> bool:
        """Whether an image is stored."""
        return succeeds(*self.command, "inspect", "--type", "image", image)

    def container(self, image: str) -> str:
        """Make a working container."""
        start = [*self.command, "from", "--pull-never", image]
        return subprocess.check_output(start, text=True).strip()

    def get_base(self) -> None:
        """Pull the base image or, with no registry in reach, make it with debootstrap."""
        if self.has(BASE) or succeeds(*self.command, "pull", "--retry", "0", BASE):
            return
        if not shutil.which("debootstrap"):
            sys.exit(f"{BASE} could not be pulled. Install debootstrap to make it from packages.")
        with tempfile.TemporaryDirectory() as folder:
            os.chmod(folder, 0o755)
            call("debootstrap", "--variant=minbase", "--include=ca-certificates", "trixie", folder)
            container = self.container("scratch")
            call(*self.command, "add", container, folder, "/")
            call(*self.command, "commit", "--rm", container, BASE)

    def build(self, tag: str, *options: str) -> None:
        """Build the Dockerfile, and drop the image that this one replaces."""
        self.get_base()
        mounts = [f"--volume={path}:{path}:ro" for path in HOST_FILES if Path(path).exists()]
        super().build(tag, "--isolation=chroot", "--pull-never", *mounts, *options)
        succeeds(*self.command, "rmi", "--prune")

    def run(self, image: str, options: list[str], folder: Path, command: list[str]) -> int:
        """Run a command in a new container and return its exit status."""
        container = self.container(image)
        start = [*self.command, "run", "--isolation=chroot", "--workingdir", str(folder)]
        try:
            return subprocess.run([*start, *options, container, "--", *command]).returncode
        finally:
            succeeds(*self.command, "rm", container)


def find_engine() -> Docker:
    """Return the first engine that works here."""
    chosen = os.environ.get("CONTAINER_ENGINE")
    for name in [chosen] if chosen else ["docker", "podman", "buildah"]:
        if name == "buildah" and shutil.which(name):
            return Buildah()
        if succeeds(name, "info"):
            return Docker(name)
    sys.exit("No container engine works here. Start Docker, or install Podman or buildah.")


def build(engine: Docker, precision: str, last: str | None = None) -> str:
    """Build what is out of date, as far as the stage `last`, and return that image's name."""
    text = (ROOT / "docker" / "Dockerfile").read_text()
    options = ["--build-arg", f"PRECISION={precision}"]
    recipe = ""
    for stage, (names, files) in RECIPES[precision].items():
        recipe += "".join(
            part for part in text.split("\n\n") if part.split("\n")[0].endswith(names)
        )
        recipe += "".join((ROOT / file).read_text() for file in files)
        tag = f"stable-ufl-{stage}:{precision}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
        if not engine.has(tag):
            engine.build(tag, "--target", stage, *options)
        if last in (stage, "fenics"):  # With no stage of that name, the first holds DOLFINx.
            return tag
        options += ["--build-arg", f"{stage.upper()}={tag}"]
    engine.build(f"stable-ufl:{precision}", "--quiet", *options)
    return f"stable-ufl:{precision}"


def main() -> int:
    """Build, then run the command if there is one."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path.cwd(), help="the working folder")
    parser.add_argument("--stage", choices=["fenics", "runtime"], help="build no further")
    parser.add_argument("precision", choices=["single", "double"])
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    if not folder.is_dir():
        parser.error(f"there is no folder {folder}")

    forms = CACHE / f"forms-{arguments.precision}"
    forms.mkdir(parents=True, exist_ok=True)
    engine = find_engine()
    image = build(engine, arguments.precision, arguments.stage)
    if not arguments.command:
        return 0
    mounts = [f"--volume={folder}:{folder}", f"--volume={forms}:/cache"]
    return engine.run(image, mounts, folder, arguments.command)


if __name__ == "__main__":
    sys.exit(main())
