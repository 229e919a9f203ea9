"""Find which coordinates a density couples, and how to measure and factorise that cheaply."""

from typing import Any, NamedTuple

import numpy as np

from stereojax.fitting.cloud import Evaluate
from stereojax.geometry.links import Links

MAX_LINKS = 2**17  # a dense field of 512; a step through more would cost over a millisecond
_ROUNDING = 1e-7  # a partial correlation that sums of doubles may show by chance
_BLOCK = 2**20  # numbers that are probed at once
_WIDEST_CHUNK = 512  # links, whose weights then stay in the cache


class Pattern(NamedTuple):
    """Where the precision of all but the hubs is not zero, and where its Cholesky factor is not."""

    hubs: list[int]
    order: Any  # of elimination, in which children come before their parents
    entries: tuple[Any, Any]  # each pair once, as the row in which it is read and the column
    colours: Any  # columns of one colour are measured together; -1 for a hub
    links: Links


def find_couplings(evaluate: Evaluate, point: Any, sizes: Any) -> Any:
    """The Hessian's sparsity as a matrix, by moving each coordinate; None if it is too dense."""
    from scipy import sparse  # slow to import

    dimension, blocks, count = len(point), [], 0
    # In a random order, so that the first rows already show how many there will be.
    order, scores = np.random.default_rng(0).permutation(dimension), evaluate(point[None])[1]
    for moved in np.array_split(order, -(-dimension * dimension // _BLOCK)):
        points = np.tile(point, (len(moved), 1))
        points[np.arange(len(moved)), moved] += sizes[moved]
        blocks.append(sparse.csr_array(abs(evaluate(points)[1] - scores) * sizes > _ROUNDING))
        count += blocks[-1].nnz
        if count / sum(each.shape[0] for each in blocks) > 2 * MAX_LINKS / dimension + 64:
            return None
    found = sparse.vstack(blocks, format="csr")[np.argsort(order)]
    return found + found.T + sparse.eye_array(dimension, dtype=bool)


def make_pattern(couplings: Any, hubs: list[int]) -> Pattern | None:
    """None if the factor would be too large."""
    is_free = ~np.isin(np.arange(couplings.shape[0]), hubs)
    graph = couplings.multiply(is_free).multiply(is_free[:, None]).tocsr()
    graph.eliminate_zeros()
    if (rounds := _eliminated(graph, np.flatnonzero(is_free))) is None:
        return None
    order = np.array([child for each in rounds for child in each])
    entries, colours = _coloured(graph)
    return Pattern(hubs, order, entries, np.where(is_free, colours, -1), _chunked(rounds[::-1]))


def _eliminated(graph: Any, free: Any) -> list[dict[int, set[int]]] | None:
    """Each round's coordinates, with their parents.

    A round takes many of low degree that are not neighbours, so that a chain needs only log n.
    """
    rows = np.split(graph.indices, graph.indptr[1:-1])
    left, count = {node: set(rows[node].tolist()) - {node} for node in free.tolist()}, 0
    rounds: list[dict[int, set[int]]] = []
    while left:
        nodes, taken, waiting = sorted(left, key=lambda node: len(left[node])), {}, set[int]()
        most = len(left[nodes[0]]) * 5 // 4 + 2
        for node in nodes:
            if node not in waiting and len(left[node]) <= most:
                taken[node] = parents = left.pop(node)
                waiting |= parents
                count += len(parents)
                if count + len(parents) ** 2 // 2 > MAX_LINKS:
                    return None
                for parent in parents:
                    left[parent] |= parents
                    left[parent] -= {parent, node}
        rounds.append(taken)
    return rounds


def _coloured(graph: Any) -> tuple[tuple[Any, Any], Any]:
    """Read each entry in the sparser of its two rows, where no other column has that colour."""
    from scipy import sparse

    ranking = np.argsort(np.diff(graph.indptr), kind="stable")
    rank, (rows, columns) = np.argsort(ranking), graph.nonzero()
    entries = rows[rank[rows] <= rank[columns]], columns[rank[rows] <= rank[columns]]
    read = sparse.csr_array((np.ones(len(entries[0]), bool), entries), graph.shape)
    conflicts = read.T @ graph
    conflicts = (conflicts + conflicts.T).tocsr()
    colours = np.full(len(rank), -1)
    for node in ranking[::-1]:
        used = set(colours[conflicts.indices[slice(*conflicts.indptr[node : node + 2])]].tolist())
        colours[node] = min(set(range(len(used) + 1)) - used)
    return entries, colours


def _chunked(rounds: list[dict[int, set[int]]]) -> Links:
    """Chunks as wide as a mean round, so that padding at most doubles the links."""
    pairs = [[(child, parent) for child in each for parent in each[child]] for each in rounds]
    pairs = [each for each in pairs if each]
    width = min(sum(map(len, pairs)) // max(len(pairs), 1) + 1, _WIDEST_CHUNK)
    padded = [pair for each in pairs for pair in each + [(0, 0)] * (-len(each) % width)]
    return Links(*np.array(padded, np.int32).reshape(-1, width, 2).transpose(2, 0, 1).copy())
