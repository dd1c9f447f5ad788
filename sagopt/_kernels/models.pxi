# Quadratic models of the rows' losses, for Newton's method.
#
# Row i's model has the derivative c[i] + h[i] u. Refreshing it makes that derivative exact at the
# current u. The curvature h[i] need only be roughly right, and changing it costs a rank-one update
# of the Hessian, so it is left alone until it is wrong by more than a tolerance.

from libc.string cimport memset

cdef extern from "products.h" nogil:
    bint short_outer(ptrdiff_t, const double *, const int32_t *, const double *, double, ptrdiff_t,
                     ptrdiff_t, double *)


@cython.final
cdef class Gram:
    """For each pair of classes, a sum of weight * r r^T over rows r = (a - center, 1).

    The centre is taken off stored entries only: it must be zero wherever some row stores none.
    """

    cdef Py_ssize_t p, stride
    cdef const double[::1] center
    cdef double[:, :, ::1] H, buffers
    cdef Py_ssize_t[::1] waiting  # rows in each pair's buffer
    cdef double[::1] a
    cdef int32_t[::1] j

    def __init__(self, center, Py_ssize_t pairs):
        self.p, self.center = len(center), center
        self.stride = (self.p // PANEL + 1) * PANEL
        self.H = aligned_zeros((pairs, self.stride, self.stride))
        self.buffers = aligned_zeros((pairs, 2, self.stride // PANEL * PANEL_SIZE))
        self.waiting = np.zeros(pairs, np.intp)
        self.a, self.j = np.empty(self.p + 1), np.empty(self.p + 1, np.int32)

    cdef inline void add(self, Py_ssize_t pair, Row row, double weight) noexcept nogil:
        cdef Py_ssize_t k
        if row.j != NULL:
            if 3 * row.size < self.p:
                if not short_outer(
                    row.size, row.a, row.j, &self.center[0], weight, self.p, self.stride,
                    &self.H[pair, 0, 0],
                ):
                    self.add_sparse(pair, row, weight)
                return
            memset(&self.a[0], 0, self.p * sizeof(double))
            for k in range(row.size):
                self.a[row.j[k]] = row.a[k]
            row.a = &self.a[0]
        self.add_dense(pair, row.a, 1, &weight)

    cdef inline void add_dense(
        self, Py_ssize_t pair, const double *A, Py_ssize_t rows, const double *weights
    ) noexcept nogil:
        """Consecutive rows, for which the pair's buffer has room."""
        cdef Py_ssize_t slot = self.waiting[pair] * PANEL
        simd.pack(A, rows, &self.center[0], self.p, weights,
                  &self.buffers[pair, 0, slot], &self.buffers[pair, 1, slot])
        self.waiting[pair] += rows
        if self.waiting[pair] == PANEL_ROWS:
            self.flush(pair)

    cdef void add_sparse(self, Py_ssize_t pair, Row row, double weight) noexcept nogil:
        cdef Py_ssize_t k, at, r, column, size = row.size + 1
        cdef double *a = &self.a[0]
        cdef int32_t *j = &self.j[0]
        cdef double *lines[4]
        cdef double factors[4]
        cdef double entry
        for k in range(row.size):  # insertion sort, so that the lower triangle suffices
            at = k
            while at > 0 and j[at - 1] > row.j[k]:
                a[at], j[at] = a[at - 1], j[at - 1]
                at -= 1
            a[at], j[at] = row.a[k] - self.center[row.j[k]], row.j[k]
        a[row.size], j[row.size] = 1, <int32_t>self.p
        for k in range(size % 4):
            lines[0], factors[0] = &self.H[pair, j[k], 0], weight * a[k]
            for at in range(k + 1):
                lines[0][j[at]] += factors[0] * a[at]
        # Four lines share one loop, whose end is hard to predict. `move_to` ignores the overshoot.
        for k in range(size % 4, size, 4):
            for r in range(4):
                lines[r], factors[r] = &self.H[pair, j[k + r], 0], weight * a[k + r]
            for at in range(k + 4):
                column, entry = j[at], a[at]
                for r in range(4):
                    lines[r][column] += factors[r] * entry

    cdef void flush(self, Py_ssize_t pair) noexcept nogil:
        if self.waiting[pair]:
            simd.gram(&self.buffers[pair, 0, 0], &self.buffers[pair, 1, 0], self.waiting[pair],
                      self.p + 1, self.stride, &self.H[pair, 0, 0])
        self.waiting[pair] = 0

    def move_to(self, double[:, :, ::1] total):
        """Add the sums to `total`, of shape (pairs, p + 1, p + 1), and start again from zero."""
        cdef Py_ssize_t pair, i, k
        with nogil:
            for pair in range(self.H.shape[0]):
                self.flush(pair)
                for i in range(self.p + 1):
                    for k in range(i + 1):
                        total[pair, i, k] += self.H[pair, i, k]
                        total[pair, k, i] = total[pair, i, k]
                memset(&self.H[pair, 0, 0], 0, self.stride * self.stride * sizeof(double))


cdef inline void subtract_curved(
    Py_ssize_t size, Py_ssize_t K, const double *h, const double *u, double *out
) noexcept nogil:
    """For each of `size` rows, out -= (its Hessian, given by pairs) u."""
    cdef Py_ssize_t r, k, other
    cdef double term
    if K == 1:
        for r in range(size):
            out[r] -= h[r] * u[r]
        return
    for r in range(size):
        for k in range(r * K, r * K + K):
            for other in range(r * K, k):
                term = h[0] * (u[k] - u[other])
                out[k] -= term
                out[other] += term
                h += 1


cdef inline void damp(
    Py_ssize_t size, Py_ssize_t K, const double *u, const double *y, const double *derivatives,
    const double *errors, double radius, bint margins, double *h,
) noexcept nogil:
    """Raise the curvature of rows whose last model was far off, in proportion to its error.

    A row that was thrown to where its loss is steep and straight would otherwise step back without
    limit. Now it asks to move by `radius`, or back to its target if that is further: zero for
    `margins`, and otherwise y. Errors vanish faster than steps do, so the last passes are Newton's.
    """
    cdef Py_ssize_t r, k, own, at
    cdef double error
    if K == 1:
        for r in range(size):
            # A row that only slides down a smooth tail has an error above its slope, and is safe.
            error = fabs(errors[r])
            error = min(error, fabs(derivatives[r]) if h[r] > 0 else error)
            h[r] = max(h[r], error / max(radius, fabs(u[r] - (0 if margins else y[r]))))
        return
    for r in range(size):
        own = <Py_ssize_t>y[r]
        for k in range(K):
            if k != own:
                at = r * (K * (K - 1) // 2) + max(k, own) * (max(k, own) - 1) // 2 + min(k, own)
                error = min(fabs(errors[r * K + k]), derivatives[r * K + k])
                h[at] = max(h[at], error / max(radius, u[r * K + k] - u[r * K + own]))


cdef inline Py_ssize_t find_stale(
    Py_ssize_t size, Py_ssize_t pairs, const double *old, const double *new, double tolerance,
    int32_t *stale,
) noexcept nogil:
    """List the places where `old` is too far from `new`, and count them."""
    cdef Py_ssize_t r, k, count = 0
    cdef double least
    for r in range(size):
        least = 0  # a pair of unlikely classes is judged against the row's other pairs
        for k in range(r * pairs, r * pairs + pairs if pairs > 1 else 0):
            least += 1e-6 * new[k]
        for k in range(r * pairs, r * pairs + pairs):
            stale[count] = <int32_t>k  # no branch, since none could be predicted
            count += not fabs(new[k] - old[k]) <= tolerance * max(old[k], new[k], least)
    return count


def refresh_models(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, Terms terms, const int64_t[::1] runs,
    Py_ssize_t run_length, x, const double[::1] b, double[:, ::1] c, double[:, ::1] h,
    double tolerance, double radius, bint margins, Gram gram, correction,
    double[::1] b_correction,
):
    """Refresh the runs of consecutive rows that begin at runs[start:stop].

    Adds the change in the models' summed gradient at (x, b) to `correction` and `b_correction`,
    and the change in their Hessian to `gram`.
    """
    cdef Reader reader = Reader(X)
    cdef const double *coefficients = <const double *>address(x)
    cdef double *out = <double *>address(correction)
    cdef Py_ssize_t run, first, size, at, count, r, k, K = terms.K, pairs = terms.pairs
    cdef double[:, ::1] room = np.zeros((5, run_length * max(K, pairs)))
    cdef double *u = &room[0, 0]
    cdef double *error = &room[1, 0]
    cdef double *curvature = &room[2, 0]
    cdef double *spare = &room[3, 0]
    cdef double *b_total = &room[4, 0]  # by row of the run, so that no add waits for another
    cdef int32_t[::1] stale = np.empty(run_length * pairs, np.int32)
    cdef double *c_run
    cdef double *h_run
    cdef double b_k
    with nogil:
        for run in range(start, stop):
            first = runs[run]
            size = min(run_length, X.n - first)
            c_run, h_run = &c[first, 0], &h[first, 0]
            prefetch_bytes(<const char *>c_run, 8 * size)
            prefetch_bytes(<const char *>h_run, 8 * size)
            prefetch_bytes(<const char *>(terms.y + first), 8 * size)
            X.gather_run(first, size, coefficients, K, u, reader)
            for k in range(K):
                b_k = b[k]
                for r in range(size):
                    u[r * K + k] += b_k
            if terms.offsets != NULL:
                for k in range(size * K):
                    u[k] += terms.offsets[first * K + k]
            terms.evaluate_run(1, first, size, u, spare, error)
            terms.evaluate_run(2, first, size, u, spare, curvature)
            for k in range(size * K):
                error[k], c_run[k] = error[k] - c_run[k], error[k]
            subtract_curved(size, K, h_run, u, error)
            X.scatter_run(first, size, error, K, out, reader)
            for k in range(size * K):
                b_total[k] += error[k]

            if radius < INFINITY:
                damp(size, K, u, terms.y + first, c_run, error, radius, margins, curvature)
            if pairs == 1:  # spelled out, so that the compiler drops the inner loops
                count = find_stale(size, 1, h_run, curvature, tolerance, &stale[0])
            else:
                count = find_stale(size, pairs, h_run, curvature, tolerance, &stale[0])
            for at in range(count):
                k = stale[at]
                r = k if pairs == 1 else stale[at] // <int32_t>pairs
                gram.add(k - r * pairs, X.row(first + r, reader), curvature[k] - h_run[k])
                h_run[k] = curvature[k]
            subtract_curved(size, K, h_run, u, c_run)
        for r in range(run_length):
            for k in range(K):
                b_correction[k] += b_total[r * K + k]
