from mpi4py import MPI  # noqa: F401  (Some builds of DOLFINx need MPI loaded first.)

import numpy as np
import pytest


@pytest.fixture(params=[np.float32, np.float64], ids=lambda dtype: dtype.__name__)
def dtype(request):
    return request.param
