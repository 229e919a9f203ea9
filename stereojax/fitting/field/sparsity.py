"""Find which coordinates a density couples, and how to measure and factorise that cheaply."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from stereojax.density.target import Target
from stereojax.geometry.links import Links

MAX_LINKS = 2**17  # a dense field of 512; a step through more would cost over a millisecond
_ROUNDING = 1e-7  # a partial correlation that sums of doubles may show by chance
_CLEAR = 100  # times that, so that a coupling on the border does not start the search again
_SAMPLE = 64  # rows in which a constraint is sought; one on fewer coordinates needs no care
_SAME = 3e-3  # the relative error of a difference in single precision
_BLOCK = 2**20  # numbers that are probed at once
_WIDEST_CHUNK = 512  # links, whose weights then stay in the cache


class Couplings(NamedTuple):
    """A Hessian's form: a sparse matrix, and perhaps a constant one of rank one."""

    graph: Any  # of flags
    normal: Any  # of a soft linear constraint, whose square it adds to the precision; or None
    step: float  # in scales, of a difference that neither rounding nor skew spoils


class Pattern(NamedTuple):
    """Where the precision of all but the hubs is not zero, and where its Cholesky factor is not."""

    hubs: list[int]
    order: Any  # of elimination, in which children come before their parents
    entries: tuple[Any, Any]  # each pair once, as the row in which it is read and the column
    colours: Any  # columns of one colour are measured together; -1 for a hub
    links: Links
    normal: Any
    step: float


def find_couplings(target: Target, point: Any, sizes: Any, dtype: Any) -> Couplings | None:
    """By moving each coordinate of a density in this precision. None if there are too many."""
    from scipy import sparse  # slow to import

    # In a random order, so that the first rows already show how many there will be.
    dimension, generator, step = len(point), np.random.default_rng(0), np.finfo(dtype).eps ** 0.25
    order, blocks, count = generator.permutation(dimension), [], 0
    # A constraint is the same at any point.
    first, there = order[:_SAMPLE], point + 2 * sizes * generator.standard_normal(dimension)
    normal, other = (_rank_one(_rows(target, at, sizes, first), first) for at in (point, there))
    is_same = abs(normal - other) < _SAME * abs(normal)
    normal *= is_same * (is_same.sum() > _SAMPLE)
    for moved in np.array_split(order, -(-dimension * dimension // _BLOCK)):
        rows = _rows(target, point, sizes, moved)
        blocks.append(sparse.csr_array(_strengths(rows, moved, normal, step) > 1))
        count += blocks[-1].nnz
        if count / sum(each.shape[0] for each in blocks) > 2 * MAX_LINKS / dimension + 64:
            return None
    found = sparse.vstack(blocks, format="csr")[np.argsort(order)]
    graph = found + found.T + sparse.eye_array(dimension, dtype=bool)
    return Couplings(graph, normal / sizes if normal.any() else None, step)


def has_grown(couplings: Couplings, target: Target, point: Any, sizes: Any) -> bool:
    """Whether a few rows show couplings that are not known, as when a length scale has grown."""
    graph, normal, step = couplings
    moved = np.random.default_rng(0).permutation(len(point))[:_SAMPLE]
    normal = (0 if normal is None else normal) * sizes
    strengths = _strengths(_rows(target, point, sizes, moved), moved, normal, step)
    return bool(np.any(strengths[~graph[moved].toarray()] > _CLEAR))


def _rows(target: Target, point: Any, sizes: Any, moved: Any) -> Any:
    """Of the precision, in units of ``sizes``."""
    points = np.tile(point, (1 + len(moved), 1))
    points[np.arange(len(moved)), moved] += sizes[moved]
    scores = target(points)[1]
    return np.nan_to_num(scores[-1] - scores[:-1], nan=1) * sizes


def _strengths(rows: Any, moved: Any, normal: Any, step: float) -> Any:
    """What the constraint leaves of some rows, in multiples of what rounding would."""
    if not normal.any():
        return abs(rows) / _ROUNDING
    dense = np.outer(normal[moved], normal)
    return abs(rows - dense) / (_ROUNDING + 10 * step**2 * abs(dense))


def _rank_one(rows: Any, indices: Any) -> Any:
    """u, if the dense ones among these rows of a matrix are mostly those of u uᵀ; or zeros."""
    counts, zeros = np.sum(abs(rows) > _ROUNDING, axis=1), np.zeros(rows.shape[1])
    if len(dense := np.flatnonzero(counts > _SAMPLE)) < 3:
        return zeros
    middle, rows = dense[np.argsort(counts[dense])[len(dense) // 2]], rows[dense]
    reference = rows[dense == middle][0]
    is_used = abs(reference) > _ROUNDING
    ratios = np.median(rows[:, is_used] / reference[is_used], axis=1, keepdims=True)
    line = np.nan_to_num(np.median(rows / ratios, axis=0))
    fits = np.mean((abs(rows - ratios * line) < _SAME * abs(rows))[:, is_used]) > 3 / 4
    return line / line[indices[middle]] ** 0.5 if fits and line[indices[middle]] > 0 else zeros


def make_pattern(couplings: Couplings, hubs: list[int]) -> Pattern | None:
    """None if the factor would be too large."""
    graph, normal, step = couplings
    is_free = ~np.isin(np.arange(graph.shape[0]), hubs)
    graph = graph.multiply(is_free).multiply(is_free[:, None]).tocsr()
    graph.eliminate_zeros()
    if (rounds := _eliminated(graph, np.flatnonzero(is_free))) is None:
        return None
    order = np.array([child for each in rounds for child in each])
    entries, colours = _coloured(graph)
    colours, normal = np.where(is_free, colours, -1), None if normal is None else normal * is_free
    pairs = [(child, parent) for each in rounds[::-1] for child in each for parent in each[child]]
    links, _ = scheduled(*np.array(pairs, int).reshape(-1, 2).T)
    return Pattern(hubs, order, entries, colours, links, normal, step)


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


def scheduled(children: Any, parents: Any) -> tuple[Links, Any]:
    """Each link goes in the first chunk that has room, once its parent is complete.

    A parent's own links must come before those to it. Also each link's place in the flat chunks.
    """
    pairs, depths = list(zip(children.tolist(), parents.tolist(), strict=True)), Counter[int]()
    for child, parent in pairs:
        depths[child] = max(depths[child], depths[parent] + 1)
    # Padding then at most doubles the links.
    width = min(len(pairs) // max(depths.values(), default=1) + 1, _WIDEST_CHUNK)
    ready, filled, onward, places = Counter[int](), Counter[int](), dict[int, int](), []
    for child, parent in pairs:
        chunk = first = ready[parent]
        while filled[chunk] == width:
            chunk = onward.get(chunk, chunk + 1)
        if chunk > first:
            onward[first] = chunk
        places.append(chunk * width + filled[chunk])
        filled[chunk] += 1
        ready[child] = max(ready[child], chunk + 1)
    padded = np.zeros((2, max(ready.values(), default=0) * width), np.int32)
    padded[:, places] = children, parents
    return Links(*padded.reshape(2, -1, width)), np.array(places, int)
