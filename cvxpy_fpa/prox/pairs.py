"""When the prox of a sum is a composition.

``prox(f + g) = prox(g) o prox(f)`` holds whenever the prox of ``g`` moves no point to where ``f``
has lost a subgradient: Yu, On decomposing the proximal map (2013). The rules below are cases of
that, or of clipping, and a chain is exact when every overlapping pair of links passes one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxpy_fpa.errors import quote
from cvxpy_fpa.numerics.arrays import Array
from cvxpy_fpa.prox.links import Link
from cvxpy_fpa.prox.operators import Embedded, Layers, Radial, SortedSum, Spectral, TotalVariation
from cvxpy_fpa.prox.operators.base import same
from cvxpy_fpa.prox.pieces import NoProx


@dataclass(frozen=True)
class Pair:
    """Two links, of which ``first`` is applied first, among ``size`` coordinates."""

    first: Link
    second: Link
    size: int

    def blocks(self) -> tuple[Array, Array]:
        """Return the block of ``second`` (or -1) at each entry of ``first``, and which meet one."""
        block = np.full(self.size, -1)
        block[self.second.index] = np.arange(len(self.second.index))[:, None]
        block = block[self.first.index]
        return block, block.max(axis=1) >= 0

    def is_homogeneous(self) -> bool:
        """Return whether ``first`` is homogeneous about the centre of ``second`` on it."""
        origin = np.zeros(self.size)
        origin[self.second.index] = self.second.centre
        function, origin = self.first.function, origin[self.first.index]
        if isinstance(function, Layers):
            holds = function.homogeneous_about(origin[:, 0])
        else:
            holds = np.all(same(origin, self.first.centre), axis=1)
            if isinstance(function, Radial) and isinstance(function.inner, Layers):
                holds &= np.isinf(function.inner.box.high)
            else:
                holds &= function.homogeneous
        return bool(holds[self.blocks()[1]].all())

    def is_exact(self) -> bool:
        """Return whether the composition is the prox of the sum."""
        return any(holds(self) for holds in PAIR_RULES)


def scaling_keeps_cones(pair: Pair) -> bool:
    """A norm or ball scales its group, which keeps the subgradients of what is homogeneous."""
    if not isinstance(pair.second.function, Radial):
        return False
    block, meets = pair.blocks()
    return bool((block == block[:, :1])[meets].all()) and pair.is_homogeneous()


def signs_keep_kinks(pair: Pair) -> bool:
    """Subgradients of kinks and bounds at the centre depend only on signs."""
    first, second = pair.first.function, pair.second.function
    return isinstance(first, Layers) and second.keeps_signs and pair.is_homogeneous()


def monotone_maps_keep_order(pair: Pair) -> bool:
    """One scalar prox on a whole block keeps its order; an odd one that of its magnitudes too."""
    first, second = pair.first.function, pair.second.function
    if not (isinstance(first, TotalVariation | SortedSum) and isinstance(second, Layers)):
        return False
    block, meets = pair.blocks()
    block = block[meets]
    if (block < 0).any():
        return False
    origin = np.zeros(len(pair.second.index))
    origin[block] = pair.first.centre[meets]
    profile = second.profile(origin)[block]
    if not same(profile, profile[:, :1]).all():
        return False
    return isinstance(first, TotalVariation) or bool(second.even_about(origin)[block].all())


def bounds_clip_scalars(pair: Pair) -> bool:
    """A convex function of one number is least on an interval at the point nearest its minimum."""
    first, second = pair.first.function, pair.second.function
    if not (isinstance(first, Embedded) and first.elementwise and isinstance(second, Layers)):
        return False
    block = pair.blocks()[0]
    return bool(second.is_only_bounded()[block[block >= 0]].all())


def shrinking_keeps_eigenvectors(pair: Pair) -> bool:
    """Shrinking the eigenvalues of a Hermitian PSD matrix keeps its null space.

    So does projecting it again, as when a variable with ``PSD=True`` is also constrained.
    """
    first, second = pair.first.function, pair.second.function
    if not (isinstance(first, Embedded) and isinstance(first.inner, Spectral)):
        return False
    if not (isinstance(second, Embedded) and isinstance(second.inner, Spectral)):
        return False
    cone, other = first.embedding, second.embedding
    if not first.inner.is_set or (second.inner.is_set and cone.coef[0] * other.coef[0] < 0):
        return False
    return (
        len(cone.gain) < len(cone.position)
        and first.inner.shape == second.inner.shape
        and np.array_equal(pair.first.index[0, cone.position], pair.second.index[0, other.position])
        and bool(same(cone.coef / cone.coef[0], other.coef / other.coef[0]).all())
        and pair.is_homogeneous()
    )


PAIR_RULES: tuple[Callable[[Pair], bool], ...] = (
    scaling_keeps_cones,
    signs_keep_kinks,
    monotone_maps_keep_order,
    bounds_clip_scalars,
    shrinking_keeps_eigenvectors,
)


def describe(link: Link) -> str:
    """Return a link's name with where it comes from."""
    source = quote(link.source)
    return f"the {link.name}" + ("" if source == link.name else f" in {source}")


def _rank(link: Link, scalar: list[Link], size: int) -> int:
    """Return a link's place in the chain: the first of each rule's pair comes earlier."""
    match link.function:
        case TotalVariation():
            return 0
        case Embedded(elementwise=True):
            return 1
        case Layers():
            return 2
        case SortedSum():
            return 3 if all(Pair(other, link, size).is_exact() for other in scalar) else 1
        case Embedded(inner=inner):
            return 3 if inner.is_set else 4
        case Radial():
            return 6
    return 5


def arrange(links: list[Link], size: int) -> list[Link]:
    """Return the links in an order in which their composition is exact."""
    scalar = [link for link in links if isinstance(link.function, Layers)]
    chain = sorted(links, key=lambda link: (_rank(link, scalar, size), link.index.shape[1]))
    # Each cover maps coordinates to disjoint links, so only overlapping pairs are examined.
    covers: list[Array] = []
    for number, link in enumerate(chain):
        index = link.index.ravel()
        if not np.diff(np.sort(index)).all():
            raise NoProx(f"{describe(link)} has groups that overlap or repeat an entry")
        met = [set(np.unique(cover[index]).tolist()) - {-1} for cover in covers]
        for earlier in sorted(set().union(*met)):
            if not Pair(chain[earlier], link, size).is_exact():
                raise NoProx(
                    f"no joint prox is known for {describe(chain[earlier])} with "
                    f"{describe(link)}, as they are centred, weighted and grouped here"
                )
        if all(met):
            covers.append(np.full(size, -1))
        covers[[*met, set()].index(set())][index] = number
    return chain
