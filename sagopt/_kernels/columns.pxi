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
