"""Settings that keep the suite quick and the same on every run."""

import os

# Test processes run side by side, where BLAS threads only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_configure():
    from hypothesis.internal.conjecture import providers

    # Hypothesis also draws literals from the modules imported so far, whatever the seed.
    if hasattr(providers, "_get_local_constants"):
        providers._get_local_constants = lambda: providers._local_constants
