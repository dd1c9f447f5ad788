# Copies of some columns of X, which are the rows of a matrix T, and products with them.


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


cdef class Band(Job):
    """A range of the rows of X. Column j's entries in it lie in T between two of cuts[j]."""

    cdef Matrix T
    cdef Reader reader
    cdef const int64_t[:, ::1] cuts
    cdef const int64_t[::1] listed
    cdef Py_ssize_t part
    cdef Py_ssize_t offset  # the first row, if the columns are dense. Sparse ones number theirs

    def __init__(self, Matrix T, cuts, listed, Py_ssize_t part):
        self.T, self.reader, self.cuts, self.listed, self.part = T, Reader(T), cuts, listed, part
        if T.starts == NULL:
            self.offset = self.cuts[0, part] - self.cuts[0, 0]

    cdef inline Row column(self, Py_ssize_t at) noexcept nogil:
        cdef const int64_t *cut = &self.cuts[self.listed[at], self.part]
        return self.T.entries(cut[0], cut[1] - cut[0], self.reader)

    cdef inline void fetch(self, Py_ssize_t at) noexcept nogil:
        if at >= self.listed.shape[0]:
            return
        cdef const int64_t *cut = &self.cuts[self.listed[at], self.part]
        cdef Py_ssize_t size = cut[1] - cut[0]
        prefetch_bytes(self.T.values + cut[0] * self.T.value_size, size * self.T.value_size)
        if self.T.starts != NULL:
            prefetch_bytes(self.T.columns + cut[0] * 4, size * 4)
        if at + 2 < self.listed.shape[0]:
            prefetch(&self.cuts[self.listed[at + 2], self.part])


@cython.final
cdef class BandProduct(Band):
    """Products with the listed columns. `by_row` is laid out as simd.h says."""

    cdef object array
    cdef double *by_row
    cdef Py_ssize_t K
    # The arguments for `work`:
    cdef double[:, ::1] by_column
    cdef Py_ssize_t start, stop
    cdef bint transposed

    def __init__(self, Matrix T, cuts, listed, Py_ssize_t part, by_row):
        super().__init__(T, cuts, listed, part)
        self.array, self.by_row, self.K = by_row, <double *>address(by_row), by_row.shape[1]

    cdef bint work(self, const double *order, double *answer) noexcept nogil:
        self.multiply(self.start, self.stop, &self.by_column[0, 0], self.transposed)
        return False

    cdef void multiply(
        self, Py_ssize_t start, Py_ssize_t stop, double *by_column, bint transposed
    ) noexcept nogil:
        """by_row += X by_column for some columns, or if `transposed`, by_column = X^T by_row."""
        cdef Py_ssize_t at, k, K = self.K, width = 1 if self.T.starts == NULL else K
        cdef Py_ssize_t planes = K // width
        cdef double *line
        cdef double *table
        cdef Row column
        for at in range(start, stop):
            column, line = self.column(at), by_column + at * K
            self.fetch(at + 1)
            for k in range(planes):
                table = self.by_row + k * self.T.p + self.offset
                if transposed:
                    simd.gather(column.a, column.j, column.size, table, width, line + k)
                else:
                    simd.scatter(column.a, column.j, column.size, line + k, width, table)


def multiply_bands(Team team, list bands, start, stop, by_column, bint transposed):
    """`BandProduct.multiply` on every band. `by_column` has a table for each."""
    cdef BandProduct band
    for band, table in zip(bands, by_column, strict=True):
        band.start, band.stop, band.by_column, band.transposed = start, stop, table, transposed
    team.assign(bands)
    with nogil:
        team.step(NULL, NULL)
