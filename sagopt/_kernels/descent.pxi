# Coordinate descent on copies of some columns of X, which are the rows of a matrix T.

cdef extern from "products.h" nogil:
    void scatter_weighted(const double *, const int32_t *, ptrdiff_t, double, const double *,
                          double *)


def gather_columns(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const int32_t[::1] numbers, int64_t[::1] ends,
    cython.floating[::1] values, int32_t[::1] rows,
):
    """Copy the entries of sparse rows whose column has a number >= 0 to the end of that column."""
    cdef Reader reader = Reader(X)
    cdef int32_t[::1] found = np.empty(X.longest + 1, np.int32)
    cdef Py_ssize_t i, k, count, at, number
    cdef Row row
    with nogil:
        for i in range(start, stop):
            row, count = X.row(i, reader), 0
            for k in range(row.size):  # no branch, since none could be predicted
                found[count] = <int32_t>k
                count += numbers[row.j[k]] >= 0
            for k in range(count):
                number = numbers[row.j[found[k]]]
                at = ends[number]
                ends[number] = at + 1
                values[at], rows[at] = row.a[found[k]], <int32_t>i


def measure_columns(
    Py_ssize_t start, Py_ssize_t stop, Matrix T, const int64_t[::1] slots, const double[::1] h,
    double[::1] sums, double[::1] squares,
):
    """For the listed rows of T, which are columns of X, the sums of h a and of h a^2."""
    cdef Reader reader = Reader(T)
    cdef Py_ssize_t j, k
    cdef double first, second, term
    cdef Row column
    with nogil:
        for j in range(start, stop):
            column, first, second = T.row(slots[j], reader), 0, 0
            if column.j == NULL:
                simd.gather(column.a, NULL, column.size, &h[0], 1, &first)
                column = raised(column, 2, reader)
                simd.gather(column.a, NULL, column.size, &h[0], 1, &second)
            else:
                for k in range(column.size):
                    term = column.a[k] * h[column.j[k]]
                    first += term
                    second += term * column.a[k]
            sums[j], squares[j] = first, second


@cython.final
cdef class Band(Job):
    """A range of the rows of X, in a sweep of coordinate descent.

    An order has the last column's move and the next one's place. The answer is the next's slope.
    """

    cdef Matrix T
    cdef Reader reader
    cdef const int64_t[:, ::1] cuts
    cdef const int64_t[::1] order
    cdef Py_ssize_t part, offset, at
    cdef const double *h
    cdef double *slopes
    cdef bint uniform
    cdef Row column

    cdef bint work(self, const double *order, double *answer) noexcept nogil:
        cdef double move = order[0]
        cdef Py_ssize_t first, j, at = <Py_ssize_t>order[1]
        cdef Row column = self.column
        if move != 0 and self.uniform:
            move *= self.h[0]
            simd.scatter(column.a, column.j, column.size, &move, 1, self.slopes + self.offset)
        elif move != 0:
            scatter_weighted(
                column.a, column.j, column.size, move, self.h + self.offset,
                self.slopes + self.offset,
            )
        answer[0] = 0
        if at == self.order.shape[0]:
            return False
        j = self.order[at]
        first = self.cuts[j, self.part]
        column = self.T.entries(first, self.cuts[j, self.part + 1] - first, self.reader)
        self.column, self.offset = column, first - self.cuts[j, 0] if column.j == NULL else 0
        simd.gather(column.a, column.j, column.size, self.slopes + self.offset, 1, answer)
        self.at = at + 1
        return self.at < self.order.shape[0]

    cdef void look_ahead(self) noexcept nogil:
        cdef const int64_t *cut = &self.cuts[self.order[self.at], self.part]
        cdef Py_ssize_t size = cut[1] - cut[0]
        prefetch_bytes(self.T.values + cut[0] * self.T.value_size, size * self.T.value_size)
        if self.T.starts != NULL:
            prefetch_bytes(self.T.columns + cut[0] * 4, size * 4)
        if self.at + 2 < self.order.shape[0]:
            prefetch(&self.cuts[self.order[self.at + 2], self.part])


def descend_columns(
    Team team, Matrix T, const int64_t[:, ::1] cuts, const int64_t[::1] order, const double[::1] h,
    const double[::1] sums, const double[::1] means, const double[::1] curvatures,
    const double[:, ::1] penalty, double[::1] x, double[::1] slopes, double total, bint uniform,
):
    """One sweep of coordinate descent, in `order`, on the rows' quadratic models.

    Column j's entries in band k lie in T from cuts[j, k] to cuts[j, k + 1].
    `slopes` holds each model's derivative and `total` their sum; both follow x. A column counts
    as less its entry of `means`, so the intercept is always at its best. If `uniform`, every h is
    the same. Returns the new total, and twice the fall in the model.
    """
    cdef Py_ssize_t at, j, part
    cdef double slope, new, move = 0, fall = 0
    cdef double[2] asked = [0, 0]
    cdef Band band
    bands = []
    for part in range(cuts.shape[1] - 1):
        band = Band()
        band.order_size, band.answer_size, band.part, band.uniform = 2, 1, part, uniform
        band.T, band.reader, band.cuts, band.order = T, Reader(T), cuts, order
        band.h, band.slopes = &h[0], &slopes[0]
        bands.append(band)
    team.assign(bands)
    with nogil:
        team.step(asked, &slope)
        for at in range(order.shape[0]):
            j = order[at]
            new = best_entry(x[j], slope - means[j] * total, curvatures[j], &penalty[j, 0])
            move = new - x[j]
            if move != 0:
                x[j] = new
                total += move * sums[j]
                fall += move * move * (curvatures[j] + penalty[j, 0])
            asked[0], asked[1] = move, at + 1
            team.step(asked, &slope)
    return total, fall
