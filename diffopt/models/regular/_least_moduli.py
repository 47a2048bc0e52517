"""The exact fit for p = 1.

Alternating medians come near at once, but can stall above the optimum. A fit is optimal when
the zero residuals can be given signs between -1 and 1 that make the signs of every row and column
add up to 0. That is a flow problem, so a maximum flow either proves the fit optimal, or its
minimum cut names the rows and columns to move together. Where ties are too few for such moves to
get far, a small linear program over the residuals near 0 finishes the work.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

_SWEEPS = 12
_CUTS = 50
_PROGRAMS = 60


def least_moduli(matrix: np.ndarray) -> tuple[np.ndarray, bool]:
    """The rows and the columns in one vector, and whether they are proved optimal."""
    height = len(matrix)
    effects = polish(matrix, np.zeros(sum(matrix.shape)))
    for _ in range(_CUTS):
        residual = residual_of(matrix, effects)
        rounding = 8 * np.spacing(np.abs(effects).max())
        tied = np.abs(residual) <= rounding
        moving = _minimum_cut(tied, _sign_sums(residual, rounding))
        if moving is None:
            return effects, True
        if np.count_nonzero(tied) < 2 * len(effects):
            break
        rows, columns = moving[:height], moving[height:]
        crossing = [residual[np.ix_(rows, ~columns)], -residual[np.ix_(~rows, columns)]]
        step = _medians(np.concatenate(crossing, axis=None)[None])[0]
        effects = effects + step * np.concatenate([1.0 * rows, -1.0 * columns])
    return _finish(matrix, effects)


def residual_of(matrix: np.ndarray, effects: np.ndarray) -> np.ndarray:
    residual = matrix - effects[: len(matrix), None]
    residual -= effects[len(matrix) :]
    return residual


def polish(matrix: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Tukey's median polish, until it has all but stopped."""
    columns = effects[len(matrix) :]
    transposed = np.ascontiguousarray(matrix.T)
    for _ in range(_SWEEPS):
        rows = _medians(matrix - columns)
        previous, columns = columns, _medians(transposed - rows)
        if np.abs(columns - previous).max() <= 8 * np.spacing(np.abs(columns).max()):
            break
    return np.concatenate([rows, columns])


def _medians(values: np.ndarray) -> np.ndarray:
    """The median of each row without its NaN: an entry, so that whole numbers keep their ties."""
    values.sort(axis=1)
    count = values.shape[1]
    if np.isnan(values[:, -1]).any():
        count -= np.isnan(values).sum(axis=1)
    return values[np.arange(len(values)), (count - 1) // 2]


def _sign_sums(residual: np.ndarray, beyond: float) -> np.ndarray:
    """For each row, then each column, the sum of the signs of the residuals larger than this."""
    signs = (residual > beyond).view(np.int8) - (residual < -beyond).view(np.int8)
    return np.concatenate([signs.sum(axis=1, dtype=np.int32), signs.sum(axis=0, dtype=np.int32)])


def _minimum_cut(tied: np.ndarray, sign_sums: np.ndarray) -> np.ndarray | None:
    """The rows to raise and the columns to lower together, or None if no such move helps."""
    height, nodes = len(tied), len(sign_sums)
    supply = np.concatenate([sign_sums[:height], -sign_sums[height:]])
    if not supply.any():
        return None
    ties = np.flatnonzero(tied)
    # A clean matrix is nearly all ties, and a few of them carry the flow.
    enough = nodes * (16 + 2 * int(np.abs(supply).max()))
    trials = [ties]
    if len(ties) > 2 * enough:
        trials.insert(0, np.random.default_rng(0).choice(ties, enough, replace=False))
    source, sink = nodes, nodes + 1
    givers, takers = np.flatnonzero(supply > 0), np.flatnonzero(supply < 0)
    for chosen in trials:
        rows, columns = np.divmod(chosen, tied.shape[1])
        starts = np.concatenate([rows, height + columns, np.full(len(givers), source), takers])
        ends = np.concatenate([height + columns, rows, givers, np.full(len(takers), sink)])
        capacity = np.concatenate([np.ones(2 * len(rows)), supply[givers], -supply[takers]])
        graph = sparse.csr_array(
            (capacity.astype(np.int32), (starts.astype(np.int32), ends.astype(np.int32))),
            shape=(nodes + 2, nodes + 2),
        )
        flow = maximum_flow(graph, source, sink)
        if flow.flow_value == supply[givers].sum():
            return None
    reached = breadth_first_order(graph - flow.flow > 0, source, return_predecessors=False)
    return np.isin(np.arange(nodes), reached)


def _finish(matrix: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, bool]:
    """Solve exactly within a box, in which only the residuals near 0 can change their sign.

    The program is the dual one, with a row for each unknown. It pays for each row's imbalance at
    the box's half-width, so a solution without imbalance is optimal without the box too.
    """
    height, nodes = len(matrix), len(effects)
    reach = 0.0
    for _ in range(_PROGRAMS):
        residual = residual_of(matrix, effects)
        size = np.abs(residual)
        untied = size[size > 8 * np.spacing(np.abs(effects).max())]
        if not untied.size:
            return effects, True
        rank = min(8 * nodes, len(untied) // 2)
        reach = max(2 * reach, np.partition(untied, rank)[rank])
        rows, columns = np.nonzero(size <= reach)
        entries = np.tile(np.arange(len(rows)), 2)
        incidence = sparse.coo_array(
            (np.ones(len(entries)), (np.concatenate([rows, height + columns]), entries)),
            shape=(nodes, len(rows)),
        )
        slack = sparse.eye_array(nodes)
        program = linprog(
            np.concatenate([-residual[rows, columns] / reach, np.full(2 * nodes, 0.5)]),
            A_eq=sparse.hstack([incidence, slack, -slack]),
            b_eq=-_sign_sums(residual, reach),
            bounds=np.repeat([[-1, 1], [0, np.inf]], [len(rows), 2 * nodes], axis=0),
            options={"dual_feasibility_tolerance": 1e-10, "presolve": False},
        )
        if not program.success:
            break
        effects = effects - reach * program.eqlin.marginals
        if program.x[len(rows) :].max() < 1e-6:
            return effects, True
    return effects, False
