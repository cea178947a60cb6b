import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*arguments, folder, ranks=2):
    """Run Python as a user would, and return what it printed."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, *map(str, arguments)]
    # os.environ lacks what this process's own MPI has added, which would confuse another one.
    result = subprocess.run(
        command, cwd=folder, env=dict(os.environ), capture_output=True, text=True, timeout=500
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "SolverWarning" not in result.stderr
    return result.stdout


def numbers(label, text):
    """The numbers that follow a label."""
    line = re.search(rf"^{re.escape(label)}:?(.*)$", text, re.MULTILINE)[1]
    return [float(word) for word in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", line)]
