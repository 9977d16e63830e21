"""The arrays that the loop sees, for tests of its parts."""

import numpy as np

from cvxpy_fpa.frontend import analyse
from cvxpy_fpa.frontend.formulation import Formulation
from cvxpy_fpa.frontend.plan import make_plan
from cvxpy_fpa.numerics.clock import Clock
from cvxpy_fpa.options import Options


@np.errstate(all="ignore")
def model_of(problem, **options):
    """Return the `Model` that a solve with these options would begin with."""
    analysis, options = analyse(problem), Options(**options)
    return Formulation(make_plan(analysis, options), Clock()).model
