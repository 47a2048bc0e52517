"""A graph with its numbers: the problem as the user stated it, with nothing lifted yet."""

import functools
from typing import NamedTuple

import numpy as np

from diffopt._lifted.convexity import Convexity, Proof
from diffopt._lifted.graph import Graph
from diffopt._lifted.patterns import Groups, TooLargeError, Vector
from diffopt._lifted.sweeps import Adjoints, Shares, Values, backward, forward, stages_of


class Outputs(NamedTuple):
    fun: Vector
    constraints: np.ndarray
    """[member, constraint], inequalities first."""


class Problem:
    """Arrays that are like x have a row for each member."""

    def __init__(
        self, graph: Graph, lower: np.ndarray, upper: np.ndarray, data: np.ndarray | None = None
    ) -> None:
        """`data` has a row for each member too: the given columns that come after x."""
        self.graph, self.lower, self.upper = graph, lower, upper
        self.members, self.inequalities = graph.ineq.shape
        self.data = np.empty((self.members, 0)) if data is None else data
        self.stages = stages_of(graph.nodes, graph.width)
        self.constraints = graph.constraints()
        self._objective = graph.objective.matrix(graph.width)
        self._constraints = self.constraints.matrix(graph.width)

    def with_graph(self, graph: Graph) -> "Problem":
        return Problem(graph, self.lower, self.upper, self.data)

    def only(self, members: Vector) -> "Problem":
        """Some members of a batch, with their columns in the same order."""
        graph = self.graph.only(members, self.owners.spread(members))
        return Problem(graph, self.lower[members], self.upper[members], self.data[members])

    def coarsened(self) -> "Problem":
        """As if its operations were no finer than its data."""
        return self.with_graph(self.graph._replace(precision=self.graph.rounding))

    @functools.cached_property
    def owners(self) -> Groups:
        """The member of each column."""
        owners = np.zeros(self.graph.width if self.members > 1 else 0, int)
        if self.members == 1:
            return Groups(np.broadcast_to(0, self.graph.width), 1)
        given = [np.repeat(np.arange(self.members), a.shape[1]) for a in (self.lower, self.data)]
        owners[: self.lower.size + self.data.size] = np.concatenate(given)
        for stage in self.stages:
            outputs = stage.columns[stage.groups.index[stage.inputs.pattern.rows]]
            owners[outputs] = owners[stage.inputs.columns]
            if (owners[outputs] != owners[stage.inputs.columns]).any():
                raise TooLargeError(
                    f"{stage.operation.name} is read as a whole, across the members"
                )
        return Groups(owners, self.members)

    def proof(self) -> Proof:
        return Proof(self.graph, self.stages, *map(self.columns_at, (self.lower, self.upper)))

    @functools.cached_property
    def convexity(self) -> Convexity:
        return self.proof().found

    def columns_at(self, x: np.ndarray) -> Vector:
        """Those of the nodes are still 0."""
        columns = np.zeros(self.graph.width)
        columns[: x.size], columns[x.size : x.size + self.data.size] = x.ravel(), self.data.ravel()
        return columns

    def values(self, x: np.ndarray) -> Values:
        return forward(self.stages, self.columns_at(x))

    def objective(self, columns: Vector) -> Vector:
        return self._objective.times(columns) + self.graph.objective.offset

    def changes(self, tangents: Vector) -> np.ndarray:
        """Those of the constraints."""
        return self._constraints.times(tangents).reshape(self.members, -1)

    def outputs(self, columns: Vector) -> Outputs:
        return Outputs(self.objective(columns), self.changes(columns) + self.constraints.offset)

    def violations(self, constraints: np.ndarray) -> np.ndarray:
        """inf where a constraint is undefined."""
        ineq, eq = constraints[:, : self.inequalities], constraints[:, self.inequalities :]
        broken = np.hstack([np.maximum(ineq, 0), abs(eq)])
        return np.where(np.isnan(broken), np.inf, broken)

    @functools.cached_property
    def weights(self) -> Vector:
        """Of each column in the objective."""
        return self._objective.transposed_times(np.ones(self.members))

    def term_sizes(self, x: np.ndarray) -> np.ndarray:
        """[term, member]: what the objective takes from the given columns, and from each node."""
        terms = np.zeros(self.graph.width, np.intp)
        for number, node in enumerate(self.graph.nodes, 1):
            terms[node.columns] = number
        used, count = np.flatnonzero(self.weights), len(self.graph.nodes) + 1
        sizes = abs(self.weights * self.values(x).columns)[used]
        places = terms[used] * self.members + self.owners.index[used]
        return np.bincount(places, sizes, count * self.members).reshape(count, -1)

    def adjoints(
        self,
        values: Values,
        multipliers: Vector | None = None,
        shares: Shares = lambda *_: None,
    ) -> Adjoints:
        """Of the objective, or with the multipliers of the constraints of the Lagrangian."""
        seeds = self.weights.copy()
        if multipliers is not None:
            seeds += self._constraints.transposed_times(multipliers.ravel())
        return backward(self.stages, values, seeds, abs(seeds), shares)
