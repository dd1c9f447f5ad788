# The rows' curvatures in Newton's method, and their Hessians.


def floored(const double[::1] h, const double[::1] slopes, double reach, const double[::1] secants):
    """Each curvature raised to its secant, and so far that its row asks to move `reach` at most."""
    cdef Py_ssize_t i
    cdef double least, inverse = 1 / reach
    cdef double[::1] out = np.empty(h.shape[0])
    for i in range(h.shape[0]):
        least = fabs(slopes[i]) * inverse
        least = secants[i] if secants[i] > least else least
        out[i] = h[i] if h[i] > least else least
    return out.base


def stale_changes(const double[::1] old, const double[::1] new, double share, double[::1] change):
    """new - old where that is more than this share of new, and otherwise 0. Returns how many."""
    cdef Py_ssize_t i, count = 0
    cdef double difference
    for i in range(new.shape[0]):
        difference = new[i] - old[i]
        change[i] = difference if fabs(difference) > share * new[i] else 0
    for i in range(new.shape[0]):
        count += change[i] != 0
    return count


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
