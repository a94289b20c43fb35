"""Tapers of every width, from how the elements of a model respond to one another.

They are kernels of diffusion on the graph of those responses (Kondor and Lafferty, 2002). On a
lattice they are bell-shaped, between parts that never interact they are 0, and the order of the
elements plays no part.
"""

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from xmcjax.methods.ensemble.serial import Rounds

_NEGLIGIBLE, _LEAST_TAPER = 0.003, 0.02  # in a kernel, and in an update
_MAX_NEAR = 256  # entries in a row of a kernel, which keeps its memory linear
_MAX_WIDTH = 14  # each width is √2 times the last
_TABLE_ENTRIES = 2**21  # up to which tables are padded, so that all widths share one program


class Widths:
    """Ever wider tapers. At width 0, a column of y updates only the elements that it reads."""

    def __init__(self, transition: sparse.spmatrix, observation: sparse.spmatrix) -> None:
        reads = _strongest(sparse.csr_array(observation, dtype=np.float32), _MAX_NEAR)
        self._reads = _scaled(reads, _inverse(reads.sum(axis=1)), None)
        links = _strongest(sparse.csr_array(transition, dtype=np.float32), _MAX_NEAR).power(2)
        links = links + links.T
        links = links - sparse.diags_array(links.diagonal())
        root = _inverse(links.sum(axis=1)) ** 0.5
        alone = sparse.eye_array(links.shape[0], dtype=np.float32, format="csr")
        self._kernels, self._ended = [alone, _pruned(alone + _scaled(links, root, root))], False
        if self._kernels[1].nnz == alone.nnz:
            self._kernels, self._ended = [alone], True

    def has(self, width: int) -> bool:
        """Whether there is such a width: they end when they stop growing, or fill their rows."""
        while width >= len(self._kernels) and not self._ended:
            last = self._kernels[-1]
            wider = last @ last
            root = _inverse(wider.diagonal()) ** 0.5
            self._kernels.append(wider := _pruned(_scaled(wider, root, root)))
            full = wider.shape[0] > _MAX_NEAR and wider.nnz > 0.7 * _MAX_NEAR * wider.shape[0]
            grown = wider.sum() > 1.05 * last.sum()
            self._ended = full or not grown or len(self._kernels) > _MAX_WIDTH
        return 0 <= width < len(self._kernels)

    def covering(self, count: float) -> int:
        """The least width that covers so many elements, or else the greatest."""
        width = 0
        while self.covered(width) < count and self.has(width + 1):
            width += 1
        return width

    def covered(self, width: int) -> float:
        """The sum of the tapers around an element, on average."""
        return float(self._kernels[width].sum() / self._kernels[width].shape[0])

    def tapers(self, width: int) -> sparse.csr_array:
        """`(elements, columns of y)`, with a greatest value of 1 for each column."""
        near = self._kernels[width] @ self._reads.T
        return _scaled(near, None, _inverse(near.max(axis=0).toarray().ravel()))

    def rounds(self, width: int) -> Rounds:
        """The tapers for the serial update."""
        between = self._reads @ self._kernels[width] @ self._reads.T
        root = _inverse(between.diagonal()) ** 0.5
        others = _scaled(between, root, root)
        # Twice the greatest taper, so that each column is sure to keep its own row.
        others = others.maximum(2 * sparse.eye_array(len(root), dtype=np.float32))
        rows = _strongest(sparse.vstack([self.tapers(width), others]), _MAX_NEAR, _LEAST_TAPER)
        order = reverse_cuthill_mckee(sparse.csr_matrix(others), symmetric_mode=True)
        return _in_rounds(rows.minimum(1), order)

    def neighbours(self, count: int) -> np.ndarray:
        """The nearest elements to each, `(elements, count)`. Where fewer are linked, −1 follows."""
        return nearest(self._kernels[self.covering(count / 2)], count)


def nearest(closeness: sparse.csr_array, count: int) -> np.ndarray:
    """The positions of each row's greatest entries, in descending order, and then −1."""
    rows, ranks, entries = _ranked(closeness)
    kept, found = ranks < count, np.full((closeness.shape[0], count), -1, np.int32)
    found[rows[kept], ranks[kept]] = closeness.indices[entries[kept]]
    return found


def _in_rounds(tapers: sparse.csr_array, order: np.ndarray) -> Rounds:
    """Give each column in turn the first round in which all of its rows are free."""
    by_column, (num_rows, num_columns) = tapers.tocsc(), tapers.shape
    taken = np.zeros((num_rows, 8), np.uint64)  # a bit for each round
    rounds = np.zeros(num_columns, np.int32)
    for column in order:
        rows = by_column.indices[by_column.indptr[column] : by_column.indptr[column + 1]]
        busy = int.from_bytes(np.bitwise_or.reduce(taken[rows], axis=0).astype("<u8"), "little")
        rounds[column] = free = (~busy & (busy + 1)).bit_length() - 1
        if free == 64 * taken.shape[1]:
            taken = np.hstack([taken, np.zeros_like(taken)])
        taken[rows, free // 64] |= np.uint64(1 << free % 64)
    count, entries = rounds.max() + 1, tapers.tocoo()
    shape = max(count, min(2 * _MAX_NEAR, _TABLE_ENTRIES // num_rows)), num_rows
    columns, values = np.zeros(shape, np.int32), np.zeros(shape, np.float32)
    columns[rounds[entries.col], entries.row] = entries.col
    values[rounds[entries.col], entries.row] = entries.data
    return jax.device_put(Rounds(columns, values, count))  # type: ignore[arg-type]


def _pruned(kernel: sparse.csr_array) -> sparse.csr_array:
    kept = _strongest(kernel, _MAX_NEAR, _NEGLIGIBLE)
    return kept.minimum(kept.T).tocsr()


def _strongest(matrix: sparse.csr_array, count: int, least: float = 0.0) -> sparse.csr_array:
    """With only the entries above `least`, and at most `count` of those in a row."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.data[matrix.data <= least] = 0
    matrix.eliminate_zeros()
    if np.diff(matrix.indptr).max() > count:
        _, ranks, entries = _ranked(matrix)
        matrix.data[entries[ranks >= count]] = 0
        matrix.eliminate_zeros()
    return matrix


def _ranked(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each entry's row, rank in that row and place in the data, with the greatest first."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    entries = np.argsort(rows - matrix.data / (2.0 * matrix.data.max(initial=1.0)), kind="stable")
    return rows, np.arange(len(rows)) - matrix.indptr[rows], entries


def _scaled(
    matrix: sparse.csr_array, rows: np.ndarray | None, columns: np.ndarray | None
) -> sparse.csr_array:
    matrix = sparse.csr_array(matrix, copy=True)
    if rows is not None:
        matrix.data *= np.repeat(rows, np.diff(matrix.indptr))
    if columns is not None:
        matrix.data *= columns[matrix.indices]
    return matrix


def _inverse(values: np.ndarray) -> np.ndarray:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 0)
