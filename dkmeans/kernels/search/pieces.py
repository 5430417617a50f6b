"""How the rows of a search are shared among threads: in *pieces*, each some consecutive rows of one array.

`pieces` has a line for each, with the fields below. Its task lists the rows that change cluster, as
(row, old label), in the array `moves` from line `FIRST + the piece's number` on.
"""

import numpy as np

from dkmeans.arrays import Array
from dkmeans.kernels.jit import kernel, part
from dkmeans.kernels.parallel.board import n_threads_of, parallel
from dkmeans.kernels.stack import array_at

_ORIGIN = 0  # the address that row 0 would have if all rows lay in this piece's array
FIRST, NEXT, STOP = 1, 2, 3  # rows. Those before NEXT have been searched
N_MOVES, N_DISTANCES = 4, 5
_PLACE = 6  # of its moves among those of all pieces
_PIECES_PER_THREAD = 16  # bounds spare some pieces far more work than others


@kernel
def cut(board: Array, table: Array, fewest_rows: int) -> Array:
    """Return the pieces of a stack."""
    size, width = table[-1, 0] + 1, table[-1, 1]
    if n_threads_of(board) > 1:
        size = max(fewest_rows, size // (_PIECES_PER_THREAD * n_threads_of(board)))
    pieces, n = np.zeros((table[-1, 0] // size + len(table), 8), np.int64), 0
    for at in range(len(table) - 1):
        first, length = table[at, 0], table[at + 1, 0] - table[at, 0]
        n_own = max(length // size, min(length, 1))
        for own in range(n_own):
            pieces[n, _ORIGIN] = table[at, 1] - (first * width << (2 + table[at, 3]))
            pieces[n, FIRST] = pieces[n, NEXT] = first + own * length // n_own
            pieces[n, STOP] = first + (own + 1) * length // n_own
            n += 1
    return pieces[:n]


@part
def rows_of(piece: Array, like: Array) -> Array:
    """Return an array like this one, in which the piece's rows have their numbers and are the last.

    The rows before them must not be read.
    """
    return array_at(piece[_ORIGIN], piece[STOP], like)


@parallel
def _list_moves(task: int, pieces: Array, moves: Array, labels: Array, out: Array) -> None:
    first, place = pieces[task, FIRST] + task, pieces[task, _PLACE]
    for i in range(pieces[task, N_MOVES]):
        row = moves[first + i, 0]
        out[place + i, 0], out[place + i, 1], out[place + i, 2] = row, moves[first + i, 1], labels[row]


@kernel
def collect(board: Array, pieces: Array, moves: Array, labels: Array) -> tuple[Array, int]:
    """Return all pieces' moves as (row, old label, new label), and the number of distances evaluated."""
    n_moves = n_distances = 0
    for piece in pieces:
        piece[_PLACE] = n_moves
        n_moves, n_distances = n_moves + piece[N_MOVES], n_distances + piece[N_DISTANCES]
    out = np.empty((n_moves, 3), np.int32)
    _list_moves(board, len(pieces), (pieces, moves, labels, out))
    return out, n_distances
