"""The classes of CVXPY's atoms and constraints, under the names that build them.

Any ``cp.name`` may be a class in one release and a function in the next, so each class is read
from an instance. Test with ``isinstance(node, kinds.huber)``, and build with ``cp.huber``.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np


def _of(instance: Any) -> Any:
    return type(instance)


_t, _x = cp.Variable(), cp.Variable(2, pos=True)
_S = cp.Variable((2, 2), symmetric=True)

# Affine and bilinear atoms
broadcast_to = _of(cp.broadcast_to(_x, (2, 2)))
conj = _of(cp.conj(_x))
cumsum = _of(cp.cumsum(_x))
imag = _of(cp.imag(_x))
kron = _of(cp.kron(np.eye(2), _S))
multiply = _of(cp.multiply(_x, _x))
real = _of(cp.real(_x))
reshape = _of(cp.reshape(_S, 4, order="C"))
transpose = _of(cp.transpose(_S))
upper_tri = _of(cp.upper_tri(_S))

# Elementwise atoms. The class of an approximation derives from that of the exact atom.
abs = _of(cp.abs(_x))
ceil = _of(cp.ceil(_x))
entr = _of(cp.entr(_x))
exp = _of(cp.exp(_x))
floor = _of(cp.floor(_x))
huber = _of(cp.huber(_x))
kl_div = _of(cp.kl_div(_x, _x))
log = _of(cp.log(_x))
log1p = _of(cp.log1p(_x))
logistic = _of(cp.logistic(_x))
maximum = _of(cp.maximum(_x, _t))
minimum = _of(cp.minimum(_x, _t))
one_minus_pos = _of(cp.one_minus_pos(_x))
power = _of(cp.power(_x, 3, approx=False))
rel_entr = _of(cp.rel_entr(_x, _x))
sign = _of(cp.sign(_t))
tan = _of(cp.nlp.tan(_x))
xexp = _of(cp.xexp(_x))

# Atoms of vectors
cummax = _of(cp.cummax(_x))
cumprod = _of(cp.cumprod(_x))
dist_ratio = _of(cp.dist_ratio(_x, np.zeros(2), np.ones(2)))
dotsort = _of(cp.dotsort(_x, np.ones(2)))
geo_mean = _of(cp.geo_mean(_x, approx=False))
length = _of(cp.length(_x))
log_sum_exp = _of(cp.log_sum_exp(_x))
max = _of(cp.max(_x))
min = _of(cp.min(_x))
norm1 = _of(cp.norm1(_x))
norm_inf = _of(cp.norm_inf(_x))
perspective = _of(cp.perspective(cp.square(_t), cp.Variable(nonneg=True)))
pnorm = _of(cp.pnorm(_x, 3, approx=False))
quad_form = _of(cp.quad_form(_x, np.eye(2)))
quad_over_lin = _of(cp.quad_over_lin(_x, _t))
sum_largest = _of(cp.sum_largest(_x, 1))

# Atoms of matrices
condition_number = _of(cp.condition_number(_S))
eye_minus_inv = _of(cp.eye_minus_inv(_S))
gen_lambda_max = _of(cp.gen_lambda_max(_S, _S))
gmatmul = _of(cp.gmatmul(np.eye(2), _x))
lambda_max = _of(cp.lambda_max(_S))
lambda_sum_largest = _of(cp.lambda_sum_largest(_S, 2))
log_det = _of(cp.log_det(_S))
matrix_frac = _of(cp.matrix_frac(_x, _S))
normNuc = _of(cp.normNuc(_S))
pf_eigenvalue = _of(cp.pf_eigenvalue(_S))
quantum_rel_entr = _of(cp.quantum_rel_entr(_S, _S))
sigma_max = _of(cp.sigma_max(_S))
tr_inv = _of(cp.tr_inv(_S))
von_neumann_entr = _of(cp.von_neumann_entr(_S))

# Constraints
ExpCone = _of(cp.ExpCone(_t, _t, _t))
FiniteSet = _of(cp.FiniteSet(_t, [0, 1]))
OpRelEntrConeQuad = _of(cp.OpRelEntrConeQuad(_S, _S, _S, 1, 1))
PowCone3D = _of(cp.PowCone3D(_t, _t, _t, 0.5))
PowConeND = _of(cp.PowConeND(_x, _t, np.full(2, 0.5)))
PSD = _of(_S >> 0)
RelEntrConeQuad = _of(cp.RelEntrConeQuad(_t, _t, _t, 1, 1))
SOC = _of(cp.SOC(_t, _x))
