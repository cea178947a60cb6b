"""The beating ventricle against Aróstica et al. (2025), on cells of their size. It takes minutes.

    python benchmarks/ventricle.py

It fails unless the base moves as published.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

DEMO = Path(__file__).resolve().parent.parent / "demos" / "beating_ventricle.py"
#: The range of the published displacements of the point (25, 30, 0) mm at 0.45 s, in mm.
PUBLISHED = {"x": (-35.8, -34.2), "y": (2.43, 2.53), "z": (5.8, 6.2)}
#: The distance from that range that is allowed, as a fraction of the whole displacement.
ALLOWED = 0.01

with tempfile.TemporaryDirectory() as folder:
    command = ["mpirun", "-n", "2", sys.executable, str(DEMO), "--size", "5"]
    text = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
found = list(map(float, re.search(r"The base has moved by (.*) mm", text)[1].split()))
print("| component | stable-ufl | published |\n|---|---|---|")
misses = []
for value, (name, (low, high)) in zip(found, PUBLISHED.items(), strict=True):
    print(f"| {name} | {value} mm | {low} to {high} mm |")
    misses.append(max(low - value, value - high, 0))
if max(misses) > ALLOWED * max(map(abs, found)):
    sys.exit(f"The base misses the published range by {max(misses):.2f} mm.")
