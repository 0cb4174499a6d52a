"""The crossed effects of a large design, without their dense block.

Solves are exact, by conjugate gradients. The log-determinant is that of the diagonal
blocks of a ``Partition``, which also precondition them.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from skglmmboot._solver.algebra.blocks import apply, invert, product
from skglmmboot._solver.algebra.copies import Copies
from skglmmboot._solver.algebra.layout import Roots
from skglmmboot._solver.algebra.partition import Partition, Stack
from skglmmboot._typing import Array

# The share of the first residual that may remain.
_RESIDUAL, _ROUGH_RESIDUAL = 1e-8, 1e-2
_MAX_ITERATIONS = 3000


class IterativeBlock:
    """Stands in for a ``CrossedBlock``; its stages hold only the kept pairs.

    ``schur`` multiplies by the whole of the last stage.
    """

    def __init__(
        self,
        roots: Roots,
        stages: Sequence[Array],
        copies: Copies,
        partition: Partition,
        schur: Callable[[Array], Array],
    ) -> None:
        self.roots, self._stages, self._schur = roots, stages, schur
        self._partition, self._repeated = partition, copies.repeated
        self._prior = copies.prior[-roots.layout.n_effects :]
        self._root = np.zeros(stages[-1].shape)
        for level, root in zip(partition.levels, roots.blocks, strict=True):
            self._root[level.pairs] = root
        self._inverses = [self._invert(stack, stages[-1]) for stack in partition.stacks]

    def _invert(self, stack: Stack, stage: Array) -> tuple[Array, Array]:
        root = self._root[stack.pairs]
        pivot = product(root, product(stage[stack.pairs], root))
        diagonal = np.arange(len(pivot))
        pivot[diagonal, diagonal] += self._prior[stack.effects]
        return invert(pivot)

    def precondition(self, rhs: Array) -> Array:
        """Solve with the kept blocks alone."""
        result = np.empty(rhs.shape)
        for stack, (inverse, _) in zip(
            self._partition.stacks, self._inverses, strict=True
        ):
            result[stack.effects] = apply(inverse, rhs[stack.effects])
        return result

    def solve(self, rhs: Array, is_rough: bool = False) -> Array:
        """Solve by conjugate gradients, with a block Jacobi preconditioner.

        Each column stops separately, so none depends on its batch. One that does not
        converge is NaN.
        """
        scale = self.roots.scale
        solution, residual = np.zeros(rhs.shape), rhs.copy()
        direction = self.precondition(residual)
        size = _dot(residual, direction)
        target = (_ROUGH_RESIDUAL if is_rough else _RESIDUAL) ** 2 * size
        for _ in range(_MAX_ITERATIONS):
            if not (moving := size > target).any():
                break
            image = scale(self._schur(scale(direction))) + self._prior * direction
            length = moving * size / np.where(moving, _dot(direction, image), 1.0)
            solution += length * direction
            residual -= length * image
            improved = self.precondition(residual)
            before = np.where(moving, size, np.inf)
            size = _dot(residual, improved)
            direction = improved + size / before * direction
        return np.where(size <= target, solution, np.nan)

    def _terms(self) -> Iterator[tuple[int, Stack, Array | float, Array, Array]]:
        """Yield each stack's stage, its multiplier, inverses and log-determinants."""
        for stack, inverted in zip(self._partition.stacks, self._inverses, strict=True):
            yield len(self._stages) - 1, stack, 1.0, *inverted
        for blocks, repeats in self._repeated:
            stack = self._partition.stack(blocks.effects)
            yield (
                blocks.stage,
                stack,
                repeats,
                *self._invert(stack, self._stages[blocks.stage]),
            )

    def log_determinant(self) -> tuple[Array, dict[int, Array], list[Array]]:
        """Return the value, and its derivatives in each stage and level's root."""
        shape = self._root.shape
        total, in_root = np.zeros(shape[1:]), np.zeros(shape)
        in_stages: dict[int, Array] = {}
        for stage, stack, times, inverse, log_determinant in self._terms():
            total += (times * log_determinant).sum(axis=0)
            root = self._root[stack.pairs]
            half = product(root, times * inverse)
            if stage not in in_stages:
                in_stages[stage] = np.zeros(shape)
            in_stages[stage][stack.pairs] += product(half, root)
            in_root[stack.pairs] += 2.0 * product(
                self._stages[stage][stack.pairs], half
            )
        return (
            total,
            in_stages,
            [in_root[level.pairs] for level in self._partition.levels],
        )


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ikb,ikb->kb", left, right)
