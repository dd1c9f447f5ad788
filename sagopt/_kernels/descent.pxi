# Coordinate descent on the rows' quadratic models. Each thread has a band of the rows.
#
# Threads that met at every short column would mostly wait. So they take the slopes of a block of
# columns at one point, and move them together. Moving a column shows the slope that it truly had,
# and so what the block truly gained. If that is too little, it is undone and taken in smaller ones.

cdef extern from "products.h" nogil:
    double add_column(const double *, const int32_t *, ptrdiff_t, double, const double *, double *)

cdef enum:
    # An order has the first place and the size of two blocks in the list, and then some moves.
    MOVED, MOVES, ASKED, ASKS, HEAD
    BLOCK = 10  # columns at most, so that an order fills two cache lines
    PROBATION = 16  # good blocks that earn one more column, after one was undone

DESCENT_MAIL = HEAD + BLOCK


@cython.final
cdef class BandSweep(Band):
    """An order has the moves of one block, and asks for the slopes of another.

    The answer has the moves times the slopes that they met, and then those slopes.
    """

    cdef const double *h
    cdef double *slopes  # both from the band's offset
    cdef bint uniform
    cdef Py_ssize_t following  # the place after that of `last`
    cdef Row last  # the column that the reader holds

    cdef bint work(self, const double *order, double *answer) noexcept nogil:
        cdef Py_ssize_t k, first = <Py_ssize_t>order[MOVED], count = <Py_ssize_t>order[MOVES]
        cdef double met = 0
        for k in range(count):
            if order[HEAD + k] != 0:
                met += order[HEAD + k] * self.move(self.read(first + k), order[HEAD + k])
        answer[0], first, count = met, <Py_ssize_t>order[ASKED], <Py_ssize_t>order[ASKS]
        for k in range(count):
            if k + 1 < count:
                self.fetch(first + k + 1)
            self.read(first + k)
            simd.gather(self.last.a, self.last.j, self.last.size, self.slopes, 1, answer + 1 + k)
        return count > 0

    cdef void look_ahead(self) noexcept nogil:
        self.fetch(self.following)

    cdef inline Row read(self, Py_ssize_t at) noexcept nogil:
        if at + 1 != self.following:
            self.last, self.following = self.column(at), at + 1
        return self.last

    cdef inline double move(self, Row column, double by) noexcept nogil:
        """Returns the slope that it met. A dense column moves alone, so that is not needed."""
        if not self.uniform:
            return add_column(column.a, column.j, column.size, by, self.h, self.slopes)
        by *= self.h[0]
        if column.j != NULL:
            return add_column(column.a, column.j, column.size, by, NULL, self.slopes)
        simd.scatter(column.a, NULL, column.size, &by, 1, self.slopes)
        return 0


cdef inline Py_ssize_t block_size(
    const int64_t[:, ::1] cuts, const int64_t *listed, Py_ssize_t most, Py_ssize_t entries
) noexcept nogil:
    cdef Py_ssize_t size = 0
    while size < most and entries > 0:
        entries -= cuts[listed[size], cuts.shape[1] - 1] - cuts[listed[size], 0]
        size += 1
    return size


def descend_columns(
    Team team, Matrix T, const int64_t[:, ::1] cuts, const int64_t[::1] listed, const double[::1] h,
    const double[::1] sums, const double[::1] means, const double[::1] curvatures,
    const double[:, ::1] penalty, double[::1] x, double[::1] slopes, double total, bint uniform,
    Py_ssize_t block_entries,
):
    """One sweep over the listed columns. Sparse blocks end once they have `block_entries`.

    `slopes` holds each model's derivative and `total` their sum; both follow x. A column counts
    as less its entry of `means`, so the intercept is always at its best. If `uniform`, every h is
    the same. Returns the new total, and twice the fall in the model.
    """
    cdef Py_ssize_t j, k, asks, moves = 0, at = 0, parts = team.parts
    cdef Py_ssize_t most = BLOCK if block_entries else 1, credit = most * PROBATION
    cdef double slope, move, overlap, fall = 0, before = total
    cdef double promised = 0, expected = 0  # of the last block: its fall, and `met` with no overlap
    cdef double[HEAD + BLOCK] order
    cdef double[1 + BLOCK] answer
    cdef double[BLOCK] old
    cdef BandSweep band
    bands = [BandSweep(T, cuts, listed, part) for part in range(parts)]
    for band in bands:
        band.order_size, band.answer_size, band.uniform = HEAD + most, 1 + most, uniform
        band.h, band.slopes = &h[0] + band.offset, &slopes[0] + band.offset
    memset(order, 0, sizeof(order))
    team.assign(bands)
    with nogil:
        while moves or at < listed.shape[0]:
            asks = min(credit // PROBATION, most, listed.shape[0] - at)
            if asks > 1:
                asks = block_size(cuts, &listed[at], asks, block_entries)
            order[MOVED], order[MOVES], order[ASKED], order[ASKS] = at - moves, moves, at, asks
            team.step(order, answer)
            overlap = 2 * (answer[0] - expected) if moves > 1 else 0
            if overlap > promised / 2:
                at, order[ASKS] = at - moves, 0
                for k in range(moves):
                    x[listed[at + k]], order[HEAD + k] = old[k], -order[HEAD + k]
                team.step(order, answer)
                credit, moves, total, promised = moves // 2 * PROBATION, 0, before, 0
                continue
            fall += promised - overlap
            credit, before, promised, expected = credit + 1, total, 0, 0
            for k in range(asks):
                j = listed[at + k]
                old[k], slope = x[j], answer[1 + k] - means[j] * before
                x[j] = best_entry(old[k], slope, curvatures[j], &penalty[j, 0])
                order[HEAD + k] = move = x[j] - old[k]
                if move != 0:
                    expected += move * (slope + means[j] * total)
                    total += move * sums[j]
                    promised += move * move * (curvatures[j] + penalty[j, 0])
            at, moves = at + asks, asks
    return total, fall
