"""How many refits are solved at once, and how many are sent to a worker."""

from skglmmboot._solver.sums.compression import Compression
from skglmmboot._solver.sums.problem import Problem
from skglmmboot._solver.sums.rows import Rows

# Each divides the usual numbers of resamples plus one, so little of a block is wasted.
_BLOCK_SIZES = (1000, 500, 200, 100, 50, 40, 25, 20, 10, 8, 5, 4, 2, 1)
# In smaller blocks, short loops over the refits cost more than leaving the cache does.
_LEAST_BLOCK = 10
_LEAST_QUADRATURE_BLOCK = 50
# A block is enlarged to that size only if this many of its arrays fit in memory.
_LIVE_ARRAYS = 48
# Without cells, fewer calls are worth arrays of this many times the usual size.
_PAST_CACHE = 3
# About a quarter of a second of work.
_ELEMENTS_PER_TASK = 1_500_000


def block_and_task_sizes(
    problem: Problem[Rows],
    cells: Compression | None,
    has_row_scores: bool,
    max_elements: int,
    max_numbers: int,
) -> tuple[int, int]:
    """Return the number of refits in a solver's batch, and in a worker's task.

    This is a heuristic for speed. It estimates one refit's largest array, and fills
    ``max_elements`` with those, or goes beyond where ``max_numbers`` allows.
    """
    structure = problem.structure
    n_rows = problem.rows.n_nodes
    n_effects = structure.layout.n_effects
    n_params = problem.n_params
    n_points = problem.n_quadrature * (problem.n_quadrature > 1)
    size = max(
        cells.field_size if cells else 2 * n_rows,
        structure.n_stored,
        n_points * max(n_rows, n_effects * n_params) // 2,
        (n_effects + n_params + n_rows * has_row_scores) * n_params // 4,
    )
    most = max_elements // size
    least = _LEAST_BLOCK
    if n_points and most >= 4:
        least = _LEAST_QUADRATURE_BLOCK  # abscissas broadcast over the members
    if structure.kept or size > structure.n_crossed_stored:
        wanted = max(least, 0 if cells else _PAST_CACHE * max_elements // size)
        most = max(most, min(wanted, max_numbers // (_LIVE_ARRAYS * size)))
    most = 1 if structure.prefers_one_member else most
    return (
        next((block for block in _BLOCK_SIZES if block <= most), 1),
        max(1, _ELEMENTS_PER_TASK // max(size, n_rows // 2)),
    )
