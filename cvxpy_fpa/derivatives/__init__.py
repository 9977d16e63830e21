"""CVXPY expressions as fast NumPy values, pullbacks and Jacobians.

Everything at the interface is real and flat, in C order. A complex array is interleaved.
"""

from cvxpy_fpa.derivatives.catalog import is_smooth, support
from cvxpy_fpa.derivatives.compiler import Compiler, Split, Term
from cvxpy_fpa.derivatives.function import Function
from cvxpy_fpa.derivatives.layout import Layout
from cvxpy_fpa.derivatives.products import Product
from cvxpy_fpa.derivatives.sources import Gather

__all__ = [
    "Compiler",
    "Function",
    "Gather",
    "Layout",
    "Product",
    "Split",
    "Term",
    "is_smooth",
    "support",
]
