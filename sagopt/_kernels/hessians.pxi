# Products with a Hessian that is never formed, X^T H (X x + b). H is a Curvature, given by h and P.

cdef extern from "products.h" nogil:
    double curved_row_16(const float *, const uint16_t *, ptrdiff_t, const double *, double, double,
                         double *)
    double curved_row_32(const float *, const int32_t *, ptrdiff_t, const double *, double, double,
                         double *)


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
    """`hessian_product` for float32 rows as they lie. Returns the intercept's part."""
    cdef Py_ssize_t r, first, size
    cdef const float *a
    cdef double total = 0
    cdef bint skips = X.start(X.n) > 32 * X.n  # over shorter rows the processor still sees a stream
    for r in range(count):
        if skips and r + 2 < count and rows[r + 2] != rows[r + 1] + 1:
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


def hessian_product(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const int64_t[::1] rows, const double[::1] h,
    const double[:, ::1] P, x, const double[::1] b, out, double[::1] b_out,
):
    """Add the part of the listed rows, each read once. x and `out` are laid out as simd.h says."""
    cdef Reader reader = Reader(X)
    cdef const double *table = <const double *>address(x)
    cdef double *sums = <double *>address(out)
    cdef Py_ssize_t r, i, k, K = b.shape[0]
    cdef double[::1] v = np.empty(K), b_sums = np.zeros(K)
    cdef double mean
    cdef Row row
    with nogil:
        if K == 1 and X.value_size == 4 and X.column_size in (2, 4) and X.center == NULL:
            b_sums[0] = compact_product(X, &rows[start], stop - start, &h[0], table, b[0], sums)
            start = stop
        for r in range(start, stop):
            X.fetch_first_part(&rows[r], stop - r)
            X.fetch_second_part(&rows[r], stop - r)
            i, mean = rows[r], 0
            row = X.row(i, reader)
            simd.gather(row.a, row.j, row.size, table, K, &v[0])
            if K == 1:
                v[0] = h[i] * (v[0] + b[0])
                b_sums[0] += v[0]
            else:
                for k in range(K):
                    v[k] += b[k]
                    mean += P[i, k] * v[k]
                for k in range(K):
                    v[k] = h[i] * P[i, k] * (v[k] - mean)
                    b_sums[k] += v[k]
            simd.scatter(row.a, row.j, row.size, &v[0], K, sums)
        for k in range(K):
            b_out[k] += b_sums[k]
