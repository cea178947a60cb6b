"""Time, peak memory and iterations of whole solves, each in a process of its own.

    python benchmarks/speed.py [cube] [scaling] [mixed] [others] [ranks] [precision]

With no argument it runs the cube. Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

HERE = Path(__file__).resolve().parent
RTOL = ["--rtol", "1e-8"]
LABELS = {
    "ours": "stable-ufl, defaults",
    "gamg": "DOLFINx, CG and GAMG",
    "mumps": "DOLFINx, MUMPS",
    "ngsolve": "NGSolve, BDDC",
    "felupe": "FElupe, PyAMG",
}


def once(*arguments, ranks=1, cache=None, image=None):
    command = ["python", str(HERE / "contenders.py"), *map(str, arguments)]
    command = ["mpirun", "-n", str(ranks), *command] if ranks > 1 else command
    if image:
        command = [sys.executable, str(HERE.parent / "docker/image.py"), image, *command]
    env = {**os.environ, **({"XDG_CACHE_HOME": cache} if cache else {})}
    output = subprocess.check_output(command, env=env, text=True, cwd=HERE)
    return json.loads(output.splitlines()[-1])


def in_turns(runs, repeats):
    """The fastest result of each run. They take turns, so that drift in speed hits them alike."""
    rounds = [[run() for run in runs] for _ in range(repeats)]
    return [min(results, key=lambda r: r["seconds"]) for results in zip(*rounds, strict=True)]


def best(*arguments, repeats=3, **keywords):
    """The fastest of some runs. A peer may run only once, so a small run compiles its forms."""
    contender, case = arguments[:2]
    if contender != "ours":
        once(contender, case, "--size", 3, *RTOL, **keywords)
    return in_turns([partial(once, *arguments, **keywords)], repeats)[0]


def table(title, *columns):
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def cost(result):
    return f"{result['seconds']:.2f} s", f"{result['megabytes']:.0f} MB", iterations(result)


def iterations(result):
    return f"{result['newton']:.0f}, {result['linear']:.0f}"


def agree(ours, peer, tolerance=1e-6):
    if not abs(peer["answer"] / ours["answer"] - 1) < tolerance:
        sys.exit(f"The answers differ: {ours} and {peer}")


def cube():
    table("The cube", "solver", "time", "memory", "iterations", "residual", "ratio", "first run")
    for name, label in LABELS.items():
        with tempfile.TemporaryDirectory() as cache:
            arguments = [name, "cube", *([] if name == "ours" else RTOL)]
            first = once(*arguments, cache=cache)
            repeats = 1 if first["seconds"] > 40 else 3
            runs = [once(*arguments, cache=cache) for _ in range(repeats)]
        result = min(runs, key=lambda run: run["seconds"])
        if name == "ours":
            ours = result
        # The other two codes cut the cubes differently, or use another quadrature.
        agree(ours, result, 1e-4 if name in ("ngsolve", "felupe") else 1e-6)
        ratio = f"{result['seconds'] / ours['seconds']:.1f}×"
        row(label, *cost(result), f"{result['residual']:.0e}", ratio, f"{first['seconds']:.1f} s")


def scaling():
    table("Size and ranks", "unknowns", "ranks", "time", "memory", "iterations", "per unknown")
    setups = [(size, ranks) for size in (16, 35) for ranks in (1, 2)]
    runs = [partial(once, "ours", "cube", "--size", size, ranks=ranks) for size, ranks in setups]
    for (_, ranks), result in zip(setups, in_turns(runs, 7), strict=True):
        each = 1e6 / result["unknowns"]
        share = f"{each * result['seconds']:.1f} µs, {each * result['megabytes'] / 1000:.2f} kB"
        row(f"{result['unknowns']:,}", ranks, *cost(result), share)


def mixed():
    table("The mixed form", "solver", "displacements", "time", "memory", "iterations")
    results = {size: best("ours", "mixed", "--size", size) for size in (8, 16, 24)}
    for result in results.values():
        row(LABELS["ours"], f"{result['unknowns']:,}", *cost(result))
    peer = best("mumps", "mixed", *RTOL, repeats=1)
    agree(results[16], peer)
    row(LABELS["mumps"], f"{peer['unknowns']:,}", *cost(peer))


def others():
    table("Other problems", "problem", "unknowns", "stable-ufl", "GAMG", "MUMPS", "ratio")
    for case in ("p1", "q2", "unstructured", "beam", "bearing", "follower", "ogden"):
        ours = best("ours", case)
        peers = [best(name, case, *RTOL, repeats=1) for name in ("gamg", "mumps")]
        converged = [peer for peer in peers if peer["residual"] < 1e-7]
        for peer in converged:
            agree(ours, peer)
        times = [
            f"{r['seconds']:.1f} s" if r in (ours, *converged) else "fails" for r in (ours, *peers)
        ]
        ratio = min(peer["seconds"] for peer in converged) / ours["seconds"]
        row(case, f"{ours['unknowns']:,}", *times, f"{ratio:.1f}×")


def ranks():
    counts = range(1, 9)
    table("Iterations on oversubscribed ranks", "ranks", *map(str, counts))
    for case in ("cube", "mixed"):
        row(case, *(iterations(once("ours", case, "--size", 12, ranks=n)) for n in counts))


def precision():
    table("The two images", "unknowns", "precision", "time", "memory", "iterations", "of it, solve")
    images = ("double", "single")
    for size in (16, 35):
        run = partial(once, "ours", "cube", "--size", size, "--rtol", 3e-3)
        results = in_turns([partial(run, image=image) for image in images], 5)
        for image, result in zip(images, results, strict=True):
            added = f"{result['megabytes'] - result['megabytes before']:.0f} MB"
            row(f"{result['unknowns']:,}", image, *cost(result), added)
        agree(*results, 1e-3)


if __name__ == "__main__":
    tables = {f.__name__: f for f in (cube, scaling, mixed, others, ranks, precision)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["cube"], help=", ".join(tables))
    names = parser.parse_args().tables
    if unknown := set(names) - set(tables):
        parser.error(f"there is no table {', '.join(unknown)}")
    for name in names:
        tables[name]()
