# The rows' curvatures in Newton's method, and their Hessians.


def floored(const double[::1] h, const double[::1] derivatives, double radius):
    """Each curvature, raised so far that its row's own Newton step is at most `radius`."""
    cdef Py_ssize_t i
    cdef double least, inverse = 1 / radius
    cdef double[::1] out = np.empty(h.shape[0])
    for i in range(h.shape[0]):
        least = fabs(derivatives[i]) * inverse
        out[i] = h[i] if h[i] > least else least
    return out.base


def bfgs_update(double[:, ::1] H, const double[::1] s, const double[::1] y):
    """H += y y^T / y.s - H s s^T H / s.H s, unless one of those curvatures is not positive."""
    cdef Py_ssize_t i, size = s.shape[0]
    cdef double[:, ::1] lines = np.empty((2, size))
    cdef double *old = &lines[0, 0]
    cdef double *new = &lines[1, 0]
    cdef double modelled, seen, factor
    simd.gather_run(&H[0, 0], size, size, &s[0], old)
    simd.gather(old, NULL, size, &s[0], 1, &modelled)
    simd.gather(&y[0], NULL, size, &s[0], 1, &seen)
    if not (0 < modelled < INFINITY and 0 < seen < INFINITY):
        return
    for i in range(size):
        old[i], new[i] = old[i] / sqrt(modelled), y[i] / sqrt(seen)
    for i in range(size):
        factor = -old[i]
        simd.scatter(new, NULL, size, new + i, 1, &H[i, 0])
        simd.scatter(old, NULL, size, &factor, 1, &H[i, 0])


def add_to_gram(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const double[:, ::1] weights, Gram gram
):
    """Add each row to the Hessian of each pair of classes. `weights` begins at row `start`."""
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i = start, pair, size, room
    cdef Row row
    with nogil:
        while X.plain and weights.shape[1] == 1 and i < stop:  # in runs of rows that have weight
            size, room = 0, min(stop - i, PANEL_ROWS - gram.waiting[0])
            while size < room and weights[i - start + size, 0] != 0:
                size += 1
            if size:
                gram.add_dense(0, X.row(i, reader).a, size, &weights[i - start, 0])
            i += size + (size < room)
        for i in range(i, stop):
            row.size = -1
            for pair in range(weights.shape[1]):
                if weights[i - start, pair] != 0:
                    if row.size < 0:
                        row = X.row(i, reader)
                    gram.add(pair, row, weights[i - start, pair])
