# Products with rows start..stop, or over that part of a list of rows.
# Tables of coefficients are laid out as simd.h describes.


def scan(Py_ssize_t start, Py_ssize_t stop, Matrix X, double[::1] norms, int64_t[::1] last_row):
    """Fill in squared row norms, and check the columns. Safe on any column numbers.

    Returns a checksum of the rows, the first row with a column out of range (or -1), and whether
    some row repeats a column. `last_row` is p zeros, which only unsorted rows touch.
    """
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i, k, bad_row = -1
    cdef uint64_t checksum = 0, row_checksum
    cdef bint repeats = False
    cdef int disorder
    cdef uint64_t[256] run
    cdef Row row
    with nogil:
        while X.plain and start < stop:
            k = min(256, stop - start)
            simd.measure_run(X.row(start, reader).a, k, X.p, &norms[start], run)
            for i in range(k):
                checksum += scramble(run[i] + GOLDEN * <uint64_t>(start + i))
            start += k
        for i in range(start, stop):
            row = X.row(i, reader)
            disorder = 0 if row.j == NULL else simd.inspect(row.j, row.size, X.p)
            if disorder == 2:
                bad_row = i
                break
            if disorder == 1:
                for k in range(row.size):
                    repeats |= last_row[row.j[k]] == i + 1
                    last_row[row.j[k]] = i + 1
            norms[i] = simd.measure(row.a, row.j, row.size, &row_checksum)
            checksum += scramble(row_checksum + GOLDEN * <uint64_t>i)
    return checksum, bad_row, repeats


cdef inline Row raised(Row row, int power, Reader reader) noexcept nogil:
    """The stored entries to the power 1, 2 or 0. -1 gives their signs, and -2 those squared."""
    cdef Py_ssize_t k
    if power < 0:
        for k in range(row.size):
            reader.a[k] = (row.a[k] > 0) + (row.a[k] < 0) * (-1 if power == -1 else 1)
    elif power != 1:
        for k in range(row.size):
            reader.a[k] = row.a[k] * row.a[k] if power == 2 else 1
    if power != 1:
        row.a = reader.a
    return row


def predict(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, x, double[:, ::1] u,
    const int64_t[::1] rows=None, int power=1,
):
    """u = (X ** power) x."""
    cdef Reader reader = Reader(X)
    cdef const double *table = <const double *>address(x)
    cdef Py_ssize_t r
    cdef bint listed = rows is not None
    cdef Row row
    with nogil:
        if not listed and power == 1:
            X.gather_run(start, stop - start, table, u.shape[1], &u[start, 0], reader)
            start = stop
        for r in range(start, stop):
            if listed:
                X.fetch_first_part(&rows[r], stop - r)
                X.fetch_second_part(&rows[r], stop - r)
            row = raised(X.row(rows[r] if listed else r, reader), power, reader)
            simd.gather(row.a, row.j, row.size, table, u.shape[1], &u[r, 0])


def accumulate(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const double[:, ::1] factors, out,
    const int64_t[::1] rows=None, int power=1,
):
    """out += (X ** power)^T factors."""
    cdef Reader reader = Reader(X)
    cdef double *table = <double *>address(out)
    cdef Py_ssize_t r
    cdef bint listed = rows is not None, squares = power == 2 and factors.shape[1] == 1
    cdef Row row
    with nogil:
        if not listed and power == 1:
            X.scatter_run(start, stop - start, &factors[start, 0], factors.shape[1], table, reader)
            start = stop
        elif not listed and squares and X.plain:
            simd.squares_run(X.row(start, reader).a, stop - start, X.p, &factors[start, 0], table)
            start = stop
        for r in range(start, stop):
            if listed:
                X.fetch_first_part(&rows[r], stop - r)
                X.fetch_second_part(&rows[r], stop - r)
            row = X.row(rows[r] if listed else r, reader)
            if squares and row.j == NULL:
                simd.squares_run(row.a, 1, row.size, &factors[r, 0], table)
                continue
            row = raised(row, power, reader)
            simd.scatter(row.a, row.j, row.size, &factors[r, 0], factors.shape[1], table)


def select(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const int32_t[::1] numbers,
    cython.floating[::1] values, int32_t[::1] columns, int64_t[::1] starts,
):
    """Append to CSR arrays the entries of sparse rows whose column has a new number >= 0.

    Every entry is written and only the chosen ones kept, so the arrays need one spare place.
    """
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i, k, at = starts[start], last = values.shape[0] - 1
    cdef Row row
    with nogil:
        for i in range(start, stop):
            row = X.row(i, reader)
            for k in range(row.size):
                values[at], columns[at] = row.a[k], numbers[row.j[k]]
                at = min(at + (numbers[row.j[k]] >= 0), last)
            starts[i + 1] = at


def quadratic_forms(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const double[:, ::1] M, double[::1] out
):
    """r^T M r for each sparse row r = (a, 1), where M is symmetric."""
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i, k, p = X.p
    cdef const double *line
    cdef double total, before
    cdef Row row
    with nogil:
        for i in range(start, stop):
            row, total = X.row(i, reader), M[p, p]
            for k in range(row.size):
                line = &M[row.j[k], 0]
                before = short_dot(row.a, row.j, k, line) + line[p]
                total += row.a[k] * (2 * before + row.a[k] * line[row.j[k]])
            out[i] = total
