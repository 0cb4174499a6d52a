"""Block elimination of ``H = Lambda' G Lambda + prior``, where ``G = Z' W Z``.

Schur complements are kept on the scale of G, so Lambda enters only the pivots and
is free to be singular.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from skglmmboot._solver.algebra.blocks import apply, invert, product, transpose
from skglmmboot._solver.algebra.copies import Copies
from skglmmboot._solver.algebra.coupling import Coupling
from skglmmboot._solver.algebra.crossed import CrossedBlock
from skglmmboot._solver.algebra.iterative import IterativeBlock
from skglmmboot._solver.algebra.layout import Roots, join
from skglmmboot._solver.algebra.structure import Link, Structure
from skglmmboot._typing import Array


class LogDeterminant(NamedTuple):
    """``log det H`` up to a constant, with its derivatives."""

    value: Array
    in_gram: Array  # in the stored entries of G
    in_roots: list[Array]  # per factor, in each level's own copy of the root


class _Pivots:
    """The pivots ``P = root own root + prior`` of all the levels of one link.

    The link's rows of G are ``own`` (against itself), ``up`` (against the rest of the
    chain) and ``coupling``. ``gain`` is ``root P^-1``, and ``covariance`` is ``gain
    root``. Matrices are (width, columns, levels, directions, members).
    """

    def __init__(
        self,
        link: Link,
        root: Array,
        copies: Array,
        prior: Array,
        nested: Array,
        coupled: Array | None,
    ) -> None:
        width = len(root)
        self.link, self.root = link, root
        self.own, self.up = nested[:width, :width], nested[:width, width:]
        self.coupling = None
        if link.pattern and coupled is not None:
            self.coupling = link.pattern.fill(coupled[:width], copies)
        pivot = product(root, product(self.own, root))
        for index in range(width):
            pivot[index, index] += prior
        self.inverse, self.log_determinant = invert(pivot)
        self.gain = product(root, self.inverse)
        self.covariance = product(self.gain, root)


class Elimination:
    """H, factorised for every member (and direction) of a batch."""

    def __init__(
        self, structure: Structure, copies: Copies, gram: Array, roots: Roots
    ) -> None:
        """Eliminate the nested factors, finest first, and then factorise the crossed.

        Eliminating a level with the block G₁₁ and the root Λ₁ leaves, for the effects
        that it meets, the Schur complement G₂₂ - G₂₁ Λ₁ (Λ₁ G₁₁ Λ₁ + prior)⁻¹ Λ₁ G₁₂.
        """
        self._structure, self._copies, self._gram = structure, copies, gram
        self._pivots: list[_Pivots] = []
        self._crossed: CrossedBlock | IterativeBlock | None = None
        if not structure.chain:
            return
        nested, coupled, block = structure.unpack(gram)
        stages = [] if block is None else [block]
        factors = zip(
            structure.layout.segments, roots.blocks, copies.levels, strict=True
        )
        for link, (segment, root, count) in zip(structure.chain, factors, strict=False):
            prior = segment.view(copies.prior)[0]
            pivots = _Pivots(link, root, count, prior, nested, coupled)
            self._pivots.append(pivots)
            width, down = len(root), transpose(pivots.up)
            if (coupling := pivots.coupling) and coupled is not None:
                stages.append(stages[-1] - coupling.gram(pivots.covariance))
                if link.parent_entry:
                    carry = product(down, pivots.covariance)
                    rest = coupled[width:] - coupling.mix(carry, coupling.values)
                    coupled = link.parent_entry.sum(rest)
            if link.parent:
                removed = product(down, product(pivots.covariance, pivots.up))
                nested = link.parent.sum(nested[width:, width:] - removed)
        if stages:
            layout = structure.crossed
            crossed_roots = Roots(layout, roots.theta[-layout.n_theta :])
            if partition := structure.partition:
                schur = partial(
                    _schur_times, structure.crossed_gram(gram), self._pivots
                )
                self._crossed = IterativeBlock(
                    crossed_roots, stages, copies, partition, schur
                )
            else:
                self._crossed = CrossedBlock(
                    crossed_roots, stages, copies, structure.storage
                )

    def solve(
        self, rhs: Array, *, by_blocks: bool = False, is_rough: bool = False
    ) -> Array:
        """Return ``H^-1 rhs``; both are (effects, directions, members).

        ``by_blocks`` takes for H the matrix whose log-determinant is used.
        ``is_rough`` lets the iterative solver stop at two digits.
        """
        solved, carried_across = self._solve_upward(rhs)
        crossed_part, crossed_effects = [], None
        if self._crossed:
            roots = self._crossed.roots
            carried = roots.scale(carried_across)
            solve = self._crossed.solve
            if isinstance(block := self._crossed, IterativeBlock):
                iterate = partial(block.solve, is_rough=is_rough)
                solve = block.precondition if by_blocks else iterate
            crossed_part = [solve(rhs[-len(carried) :] - carried)]
            crossed_effects = roots.scale(crossed_part[0])
        above = None
        for pivots, solution in zip(self._pivots[::-1], solved[::-1], strict=True):
            parent = pivots.link.parent
            terms = []
            if parent and above is not None:
                above = parent.spread(above)
                terms.append(apply(pivots.up, above))
            if pivots.coupling and crossed_effects is not None:
                terms.append(pivots.coupling.times(crossed_effects))
            for term in terms:
                solution -= apply(transpose(pivots.gain), term)
            if pivots is not self._pivots[0]:
                effects = apply(pivots.root, solution)
                above = effects if above is None else np.concatenate([effects, above])
        return join(solved + crossed_part, rhs)

    def _solve_upward(self, rhs: Array) -> tuple[list[Array], Array]:
        """Substitute forwards, from the finest factor up.

        Return each link's solution with all later effects held at zero, and G times
        those solutions' effects in the crossed rows.
        """
        solved = []
        carried_up = None
        carried_across = np.zeros((self._structure.crossed.n_effects, *rhs.shape[1:]))
        segments = self._structure.layout.segments
        for pivots, segment in zip(self._pivots, segments, strict=False):
            link_rhs = segment.view(rhs)
            if carried_up is not None:
                link_rhs = link_rhs - apply(pivots.root, carried_up[: segment.width])
            solved.append(apply(pivots.inverse, link_rhs))
            parent = pivots.link.parent
            if parent or pivots.coupling:
                effects = apply(pivots.root, solved[-1])
            if pivots.coupling:
                carried_across += pivots.coupling.transpose_times(effects)
            if parent:
                passed_on = apply(transpose(pivots.up), effects)
                if carried_up is not None:
                    passed_on += carried_up[segment.width :]
                carried_up = parent.sum(passed_on)
        return solved, carried_across

    def log_determinant(self) -> LogDeterminant:
        """Differentiate by running the elimination backwards.

        Without copies, the derivative in G is the posterior covariance of the
        effects, wanted only where G has entries.
        """
        value = np.zeros(self._gram.shape[1:])
        if not self._pivots:
            return LogDeterminant(value, self._gram, [])
        in_stages: dict[int, Array] = {}
        in_roots: list[Array] = []
        if self._crossed:
            value, in_stages, in_roots = self._crossed.log_determinant()
        nested = coupled = None
        block = in_stages.get(len(self._pivots))
        for index in reversed(range(len(self._pivots))):
            pivots, count = self._pivots[index], self._copies.levels[index]
            value += (count * pivots.log_determinant).sum(axis=0)
            nested, coupled, in_root = _step_back(pivots, count, nested, coupled, block)
            in_roots.insert(0, in_root)
            if index in in_stages:
                block = block + in_stages[index]
        assert nested is not None
        in_gram = self._structure.pack(nested, coupled, block)
        return LogDeterminant(value, in_gram, in_roots)


def _schur_times(gram: Coupling, chain: list[_Pivots], crossed: Array) -> Array:
    """Multiply by the last Schur complement, G's crossed block less each B'KB."""
    result = gram.times(crossed)[0]
    for pivots in chain:
        assert pivots.coupling
        effects = apply(pivots.covariance, pivots.coupling.times(crossed))
        result -= pivots.coupling.transpose_times(effects)
    return result


def _step_back(
    pivots: _Pivots,
    copies: Array,
    nested: Array | None,
    coupled: Array | None,
    block: Array | None,
) -> tuple[Array, Array | None, Array]:
    """Undo the elimination of one link, for the derivatives of ``log det H``.

    ``nested``, ``coupled`` and ``block`` make up R, the derivative in the Schur
    complement that the link left; each is None if there is no such part. With B the
    link's rows of G against all that follows, K its covariance and c its ``copies``,
    the derivative is ``c K + K B R B' K`` in its own block and ``-K B R`` in B.

    Return the nested and coupled derivatives with this link's rows put first, shaped
    as by ``Structure.unpack`` but over this link's levels and pairs, and the
    derivative in each level's root: (width, width, levels, directions, members).
    """
    link, covariance, up = pivots.link, pivots.covariance, pivots.up
    in_block = copies * covariance
    in_root = copies * pivots.own
    if nested is None and block is None:
        return in_block, None, 2.0 * product(in_root, pivots.gain)

    # The two ``through`` arrays are the parts of B R, and ``quadratic`` is B R B'.
    quadratic = np.zeros(in_block.shape)
    if link.parent and nested is not None:
        nested = link.parent.spread(nested)
        through_up = product(up, nested)
    if (coupling := pivots.coupling) and block is not None:
        through_coupling = coupling.project(block)
        if link.parent_entry and coupled is not None:
            coupled = link.parent_entry.spread(coupled)
            through_up += coupling.level_products(coupling.values, coupled)
            through_coupling += coupling.mix(up, coupled)
        quadratic += coupling.level_products(through_coupling, coupling.values)
        rows = coupling.mix(-covariance, through_coupling)
        coupled = rows if coupled is None else np.concatenate([rows, coupled])
    if nested is not None:
        quadratic += product(through_up, transpose(up))

    shrunk = product(covariance, quadratic)
    in_block += product(shrunk, covariance)
    in_root += product(pivots.own, shrunk) - quadratic
    if nested is not None:
        across = product(-covariance, through_up)
        top = np.concatenate([in_block, across], axis=1)
        in_block = np.concatenate(
            [top, np.concatenate([transpose(across), nested], axis=1)]
        )
    return in_block, coupled, 2.0 * product(in_root, pivots.gain)
