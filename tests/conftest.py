"""Test processes run side by side, where BLAS threads only get in each other's way."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")
