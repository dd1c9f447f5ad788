# Products with a Hessian that is never formed: X^T H (X x + b), where Bends describes H.

from libc.string cimport memset

cdef extern from "products.h" nogil:
    double curved_row_16(const float *, const uint16_t *, ptrdiff_t, const double *, double, double,
                         double *)
    double curved_row_32(const float *, const int32_t *, ptrdiff_t, const double *, double, double,
                         double *)
    double shift_and_scale(double *v, ptrdiff_t n, double shift, const double *h)

cdef enum:
    TURNS = 16  # of each part in a range: enough to even out a trend, while runs stay long


def compact_rows(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const int32_t[::1] numbers, float[::1] values,
    columns,
):
    """Copy sparse rows as float32, with new column numbers in int32 or uint16."""
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i, k, at
    cdef void *out = address(columns)
    cdef bint short_numbers = columns.itemsize == 2
    cdef Row row
    with nogil:
        for i in range(start, stop):
            row, at = X.row(i, reader), X.start(i)
            for k in range(row.size):
                values[at + k] = <float>row.a[k]
                if short_numbers:
                    (<uint16_t *>out)[at + k] = <uint16_t>numbers[row.j[k]]
                else:
                    (<int32_t *>out)[at + k] = numbers[row.j[k]]


cdef double compact_product(
    Matrix X, const int64_t *rows, Py_ssize_t count, const double *h, const double *x, double b,
    double *out,
) noexcept nogil:
    """`RowHessian.add_rows` for float32 rows as they lie. Returns the intercept's part."""
    cdef Py_ssize_t r, first, size
    cdef const float *a
    cdef double total = 0
    cdef bint leaps = X.start(X.n) > 32 * X.n  # over shorter rows the processor still sees a stream
    for r in range(count):
        if leaps and r + 2 < count and rows[r + 2] != rows[r + 1] + 1:
            first = X.start(rows[r + 2])
            size = min(X.start(rows[r + 2] + 1) - first, 96)
            prefetch_bytes(X.values + 4 * first, 4 * size)
            prefetch_bytes(X.columns + X.column_size * first, X.column_size * size)
        first = X.start(rows[r])
        a, size = <const float *>X.values + first, X.start(rows[r] + 1) - first
        if X.column_size == 2:
            total += curved_row_16(a, <uint16_t *>X.columns + first, size, x, b, h[rows[r]], out)
        else:
            total += curved_row_32(a, <int32_t *>X.columns + first, size, x, b, h[rows[r]], out)
    return total


cdef class Hessian:
    """One thread's share of the rows. A product goes through a range of items, in order."""

    cdef char padding[APART]
    cdef const double[::1] h
    cdef const double[:, ::1] P
    cdef Py_ssize_t K
    cdef bint planes  # x and its sums have a line for each class, not for each column

    def __init__(self, h, P):
        self.h, self.P, self.K = h, P, 1 if P is None else P.shape[1]

    cdef void multiply(
        self, Py_ssize_t start, Py_ssize_t stop, const double *x, const double *b, double *sums,
        double *b_sums,
    ) noexcept nogil:
        """The sums must be zero before the first item."""

    cdef inline void bend(
        self, Py_ssize_t i, const double *b, double *v, Py_ssize_t apart, double *b_sums
    ) noexcept nogil:
        """v = H (v + b) for row i of several classes."""
        cdef Py_ssize_t k, K = self.K
        cdef const double *P = &self.P[i, 0]
        cdef double mean = 0, h = self.h[i]
        for k in range(K):
            v[k * apart] += b[k]
            mean += P[k] * v[k * apart]
        for k in range(K):
            v[k * apart] = h * P[k] * (v[k * apart] - mean)
            b_sums[k] += v[k * apart]


@cython.final
cdef class RowHessian(Hessian):
    """The items are the listed rows, each read once.

    The `parts` take turns through each range, since rows may come sorted by their length.
    """

    cdef Matrix X
    cdef Reader reader
    cdef const int64_t[::1] rows
    cdef Py_ssize_t part, parts
    cdef double[::1] v

    def __init__(self, Matrix X, rows, h, P, Py_ssize_t part, Py_ssize_t parts):
        super().__init__(h, P)
        self.X, self.reader, self.rows, self.part, self.parts = X, Reader(X), rows, part, parts
        self.v, self.planes = spaced_zeros(1, self.K)[0], X.starts == NULL and self.K > 1

    cdef void multiply(
        self, Py_ssize_t start, Py_ssize_t stop, const double *x, const double *b, double *sums,
        double *b_sums,
    ) noexcept nogil:
        cdef Py_ssize_t first, last, run = self.part, runs = TURNS * self.parts
        while run < runs:
            first, last = (stop - start) * run // runs, (stop - start) * (run + 1) // runs
            self.add_rows(&self.rows[start + first], last - first, x, b, sums, b_sums)
            run += self.parts

    cdef void add_rows(
        self, const int64_t *rows, Py_ssize_t count, const double *x, const double *b, double *sums,
        double *b_sums,
    ) noexcept nogil:
        cdef Py_ssize_t r, K = self.K
        cdef double *v = &self.v[0]
        cdef Row row
        cdef bint compact = self.X.value_size == 4 and self.X.column_size in (2, 4)
        if K == 1 and compact and self.X.center == NULL:
            b_sums[0] += compact_product(self.X, rows, count, &self.h[0], x, b[0], sums)
            return
        for r in range(count):
            self.X.fetch_first_part(&rows[r], count - r)
            self.X.fetch_second_part(&rows[r], count - r)
            row = self.X.row(rows[r], self.reader)
            simd.gather(row.a, row.j, row.size, x, K, v)
            if K == 1:
                v[0] = self.h[rows[r]] * (v[0] + b[0])
                b_sums[0] += v[0]
            else:
                self.bend(rows[r], b, v, 1, b_sums)
            simd.scatter(row.a, row.j, row.size, v, K, sums)


cdef struct Entry:
    int32_t row, column
    double value


@cython.final
cdef class BandHessian(Hessian):
    """The items are the first `count` of the band's columns, twice: to predict, and to add up.

    The predictions stay in rows first..last of the band's `by_row`, and so on one core.

    Any further columns are sparse, of one class, and so short that their time would go in starting
    and ending loops. Their entries are copied to one list.
    """

    cdef BandProduct band
    cdef Py_ssize_t count, first, last
    cdef Entry[::1] entries

    def __init__(self, BandProduct band, count, h, P, Py_ssize_t first, Py_ssize_t last):
        super().__init__(h, P)
        self.band, self.count, self.first, self.last = band, count, first, last
        self.list_entries()

    cdef int list_entries(self) except -1:
        """Every column's first, then every second: adds to one column would wait on each other."""
        cdef BandProduct band = self.band
        cdef Py_ssize_t at, k
        cdef Row column
        cuts = np.asarray(band.cuts)[band.listed[self.count:], band.part:band.part + 2]
        sizes = cuts[:, 1] - cuts[:, 0]
        longer = len(sizes) - np.bincount(sizes).cumsum()
        cdef int64_t[::1] ends = longer.cumsum() - longer
        self.entries = np.empty(sizes.sum(), "i4, i4, f8")
        for at in range(self.count, band.listed.shape[0]):
            column = band.column(at)
            for k in range(column.size):
                self.entries[ends[k]] = Entry(column.j[k], <int32_t>at, column.a[k])
                ends[k] += 1
        return 0

    cdef void multiply(
        self, Py_ssize_t start, Py_ssize_t stop, const double *x, const double *b, double *sums,
        double *b_sums,
    ) noexcept nogil:
        cdef Py_ssize_t i, k, K = self.K, count = self.count
        cdef Py_ssize_t size = self.last - self.first, listed = self.entries.shape[0]
        cdef Py_ssize_t width = 1 if self.band.T.starts == NULL else K
        cdef Py_ssize_t apart = self.band.T.p if width == 1 else 1
        cdef double *by_row = self.band.by_row
        cdef double *v = by_row + self.first * width
        cdef const Entry *entries = &self.entries[0]
        cdef const double *h = &self.h[self.first]
        cdef bint turning = start <= count < stop  # from predicting to adding up
        for k in range(K // width if start == 0 else 0):
            memset(v + k * apart, 0, 8 * size * width)
        self.band.multiply(start, min(stop, count), <double *>x, False)
        if turning and K == 1:
            for i in range(listed):
                by_row[entries[i].row] += entries[i].value * x[entries[i].column]
            b_sums[0] += shift_and_scale(v, size, b[0], h)
            for i in range(listed):
                sums[entries[i].column] += entries[i].value * by_row[entries[i].row]
        elif turning:
            for i in range(size):
                self.bend(self.first + i, b, v + i * width, apart, b_sums)
        self.band.multiply(max(start - count, 0), stop - count, sums, True)
