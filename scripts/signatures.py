"""List the public interface, and add releases to tests/scripts/released.txt, which a test reads.

    python scripts/signatures.py COMMIT...

Each line gives a name with its arguments. The lines of each release are added unless an earlier
one has them. Members whose names start with "_" are private, as are the modules in the packages.
"""

import ast
import dataclasses
import inspect
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
RELEASED = ROOT / "tests" / "scripts" / "released.txt"
#: Classes that users get from public functions, and do not make themselves.
RETURNED = ("Audit", "Fit", "Results", "RigidMotion", "Writer")


def arguments(function: Any) -> str:
    """Return a function's arguments in Python's syntax, with the defaults that are literals."""
    parameters = []
    for p in inspect.signature(function).parameters.values():
        literal = p.default is p.empty or isinstance(p.default, bool | int | float | str | None)
        default = p.default if literal else ...
        parameters += [p.replace(annotation=p.empty, default=default)] * (p.name != "self")
    return str(inspect.Signature(parameters)).replace("Ellipsis", "...")


def attributes(cls: type) -> set[str]:
    """Return the names of a class's fields and methods, and of what those assign to `self`."""
    names = {f.name for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for owner in (owner for owner in cls.__mro__ if owner.__module__.startswith("stable_ufl")):
        names |= set(vars(owner))
        for node in ast.walk(ast.parse(inspect.getsource(owner))):
            if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
                names |= {node.attr} if ast.unparse(node.value) == "self" else set()
    return {name for name in names if name[0] != "_"}


def of_class(name: str, cls: type) -> Iterator[str]:
    """Yield the lines for the members of a class."""
    for member in sorted(attributes(cls)):
        is_method = inspect.isroutine(getattr(cls, member, None))
        is_method &= not hasattr(getattr(cls, member, None), "attrname")  # A cached property.
        yield f"{name}.{member}{arguments(getattr(cls, member)) if is_method else ''}"
    if issubclass(cls, tuple):  # Its fields are unpacked by position.
        yield f"{name}._fields({', '.join(cls._fields)})"  # type: ignore[attr-defined]


def of_package() -> Iterator[str]:
    """Yield a line for each public name of the package that is on the path."""
    import stable_ufl.fem

    for package in stable_ufl, stable_ufl.fem:
        for short in package.__all__:
            thing, name = getattr(package, short), f"{package.__name__}.{short}"
            inherits = inspect.isclass(thing) and not inspect.isfunction(thing.__init__)
            yield name if inherits and issubclass(thing, Warning) else name + arguments(thing)
            if inspect.isclass(thing):
                yield from of_class(name, thing)
    modules = [module for name, module in sys.modules.items() if name.startswith("stable_ufl.")]
    for name in RETURNED:
        for cls in {getattr(module, name) for module in modules if hasattr(module, name)}:
            yield from of_class(name, cls)


def of_commands(root: Path) -> Iterator[str]:
    """Yield the targets of make, the extras of pip, and the flags of the scripts."""
    targets = re.findall(r"^\.PHONY: (.*)", (root / "Makefile").read_text(), re.M)
    yield from (f"make {target}" for target in " ".join(targets).split())
    extras = (
        (root / "pyproject.toml").read_text().split("optional-dependencies]")[1].split("\n[")[0]
    )
    yield from (f"pip [{extra}]" for extra in re.findall(r"^(\w+) =", extras, re.M))
    for script in sorted([*root.glob("demos/*.py"), root / "docker/image.py"]):
        name = script.relative_to(root).as_posix()
        yield name
        for node in ast.walk(ast.parse(script.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "attr", "") == "add_argument":
                yield f"{name} {ast.literal_eval(node.args[0])}"


def of_release(commit: str) -> list[str]:
    """Return all lines for a commit, from a copy of it."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        code = f"import runpy; print(*runpy.run_path({__file__!r})['of_package'](), sep='\\n')"
        environment = {**os.environ, "PYTHONPATH": folder}
        names = subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=environment)
        return [*names.decode().splitlines(), *of_commands(Path(folder))]


if __name__ == "__main__":
    lines = RELEASED.read_text(encoding="utf-8").splitlines() if RELEASED.exists() else []
    for commit in sys.argv[1:]:
        lines = list(dict.fromkeys([*lines, f"# {commit}", *of_release(commit)]))
    RELEASED.write_text("\n".join(lines) + "\n", encoding="utf-8")
