"""Time, peak memory and iterations of whole solves, each in a process of its own.

    python benchmarks/speed.py [TABLE ...]

With no argument it runs the tables analyses, cube, constraints, bodies and gradients.
Run it on an idle machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import geometric_mean

HERE = Path(__file__).resolve().parent
RTOL = ["--rtol", "1e-8"]
ANALYSES = "pad strip artery plate punch ventricle".split()
LABELS = {
    "ours": "stable-ufl, defaults",
    "gamg": "DOLFINx, CG and GAMG",
    "mumps": "DOLFINx, MUMPS",
    "ngsolve": "NGSolve, BDDC",
    "felupe": "FElupe, PyAMG",
}


def once(*arguments, ranks=1, cache=None, image=None, script="contenders.py"):
    command = ["python", str(HERE / script), *map(str, arguments)]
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


def analyses():
    columns = "unknowns", "stable-ufl", "iterations", "textbook", "iterations", "ratio"
    table("Analyses", "analysis", *columns)
    ratios = []
    for name in ANALYSES:
        ours = in_turns([partial(once, "ours", name, script="analysis.py")], 3)[0]
        peer = once("textbook", name, script="analysis.py")
        agree(once("plain", name, script="analysis.py"), peer)
        ratios.append(peer["seconds"] / ours["seconds"])
        times = f"{ours['seconds']:.1f} s", iterations(ours), f"{peer['seconds']:.0f} s"
        row(name, f"{ours['unknowns']:,}", *times, peer["newton"], f"{ratios[-1]:.1f}×")
    print(f"\nGeometric mean {geometric_mean(ratios):.1f}×, worst {min(ratios):.1f}×")


def larger():
    table("Ten times the unknowns", "analysis", "unknowns", "time", "memory", "iterations", "each")
    for name, size in {"pad": 27, "plate": 102, "punch": 36}.items():
        runs = [partial(once, "ours", name, *n, script="analysis.py") for n in ([], [size])]
        small, large = in_turns(runs, 2)
        more = large["unknowns"] / small["unknowns"]
        time, memory = (large[key] / small[key] / more for key in ("seconds", "megabytes"))
        row(name, f"{large['unknowns']:,}", *cost(large), f"time {time:.2f}×, memory {memory:.2f}×")


def pairs():
    table("Two ranks", "analysis", "one rank", "two ranks", "gain")
    for name in ANALYSES:
        runs = [partial(once, "ours", name, ranks=n, script="analysis.py") for n in (1, 2)]
        one, two = (result["seconds"] for result in in_turns(runs, 3))
        row(name, f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}×")


def own_script(name):
    """A benchmark that makes its own table."""
    return lambda: subprocess.run(["python", str(HERE / f"{name}.py")], check=True)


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
    made_here = analyses, larger, pairs, cube, scaling, mixed, others, ranks, precision
    tables = {f.__name__: f for f in made_here}
    tables |= {
        name: own_script(name)
        for name in (
            "growth",
            "memory",
            "contact",
            "bodies",
            "plasticity",
            "constraints",
            "dynamics",
            "modes",
            "gradients",
            "ventricle",
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "tables",
        nargs="*",
        default=["analyses", "cube", "constraints", "bodies", "gradients"],
        help=", ".join(tables),
    )
    names = parser.parse_args().tables
    if unknown := set(names) - set(tables):
        parser.error(f"there is no table {', '.join(unknown)}")
    for name in names:
        tables[name]()
