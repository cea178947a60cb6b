from running import run

REFUSED = """
try:
    import stable_ufl.fem
except ImportError as error:
    print(error)
"""


def test_the_expressions_need_only_ufl(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "petsc4py", "mpi4py", "basix", "ffcx", "mpmath"]))
import stable_ufl as su
print(su.Hencky(2, 4).initial_moduli()[0])
"""
    shear, message = run("-c", script + REFUSED, folder=tmp_path, ranks=1).splitlines()
    assert float(shear) == 2
    assert "conda install" in message


def test_fitting_needs_only_scipy(tmp_path):
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "basix", "ffcx", "cffi", "matplotlib"]))
import stable_ufl as su
data = [2], su.response(su.IsochoricNeoHookean(4), "uniaxial", [2])
assert "scipy" not in sys.modules
print(round(su.fit(su.IsochoricNeoHookean, {"mu": 1}, uniaxial=data).parameters["mu"], 9))
"""
    assert float(run("-c", script, folder=tmp_path, ranks=1)) == 4
