# Two ways to hold x and d so that a step costs a row's stored entries, whatever p is.
#
# Every method's step has a part that is the same for all rows and a part along the drawn row:
#
#     advance:  x <- rho x - gain d
#     push:     x <- x - direct a,   d <- d + change a
#
# Both classes take and return `w` and `d` as (p + 1, K) arrays whose last row is the intercept's.

from libc.string cimport memcpy

cdef extern from "lazy.h" nogil:
    ctypedef struct LazyLoops:
        void (*dense)(const double *, const double *, const double *, double, ptrdiff_t, ptrdiff_t,
                      double *, ptrdiff_t, const char *, ptrdiff_t, double *) noexcept nogil
        void (*gather_wide)(const double *, const int32_t *, ptrdiff_t, const double *, ptrdiff_t,
                            double *) noexcept nogil
        void (*scatter_wide)(const double *, const int32_t *, ptrdiff_t, const double *, ptrdiff_t,
                             double *) noexcept nogil
        double (*solve_classes)(double *, ptrdiff_t, double, double, double *,
                                double *) noexcept nogil
    const LazyLoops *lazy_loops(const Simd *chosen)


cdef class Iterate:
    """The intercept, which every row touches and nothing penalises."""

    cdef Matrix X
    cdef Py_ssize_t p, K
    cdef double l2, step, m
    cdef double b_scale  # the intercept's step over the others'; 0 without an intercept
    cdef double[::1] b, d_b
    cdef bint defers  # some of `arrive` to `push`, which must then follow

    def __init__(self, Matrix X, Py_ssize_t K, double l2):
        self.X, self.p, self.K, self.l2 = X, X.p, K, l2
        self.b, self.d_b = aligned_lines(2, K)[:, :K]

    def load(self, w, d, double b_scale, run):
        """`run` is `Pool.run`."""
        np.asarray(self.b)[:], np.asarray(self.d_b)[:] = w[self.p], d[self.p]
        self.b_scale = b_scale
        self.exchange_all(w, d, False, run)

    def store(self, w, d, run):
        """It leaves the iterate as `load` would."""
        w[self.p], d[self.p] = self.b, self.d_b
        self.exchange_all(w, d, True, run)

    def exchange_all(self, const double[:, ::1] w, const double[:, ::1] d, bint out, run):
        def task(part, Py_ssize_t start, Py_ssize_t stop):
            with nogil:
                self.exchange(start, stop, <double *>&w[0, 0], <double *>&d[0, 0], out)

        run(task, self.p, 4 * self.K)
        self.reset()

    cdef void exchange(
        self, Py_ssize_t start, Py_ssize_t stop, double *w, double *d, bint out
    ) noexcept nogil:
        """Copy some columns in from w and d, or `out` to them."""

    cdef void reset(self) noexcept:
        """Once all the columns are exchanged."""

    cdef bint expect(self, const int64_t *rows, Py_ssize_t left) noexcept nogil:
        """Learn of the rows still to be run. True if `predict` will fetch one of them itself."""
        return False

    cdef void predict(self, const Row *row, double *u) noexcept nogil:
        """u = a.x + b."""

    cdef void advance(self, double step, double m, bint implicit) noexcept nogil:
        """Move along the mean stored gradient d/m, and apply the penalty."""

    cdef double arrive(self, Row row, double norm, double fraction, double *u) noexcept nogil:
        """After `advance`, predict. Returns how far u falls per unit of `direct` in `push`."""
        return 0

    cdef void push(self, Row row, const double *change, const double *direct) noexcept nogil:
        """Add change * a to d, and take a step along -direct * a."""

    cdef void begin(self, const int64_t *rows, const Py_ssize_t *done) noexcept:
        """Learn of the rows about to be run, and of a count of those that were pushed."""

    cdef void end(self) noexcept nogil:
        """Finish all that was put off, and let go of the rows given to `begin`."""

    # Loops over the classes read the fields first. Any store might change those, for all C knows.

    cdef inline void advance_intercept(self, double step, double m) noexcept nogil:
        cdef Py_ssize_t k
        cdef double gain = self.b_scale * step / m
        cdef double *b = &self.b[0]
        cdef const double *d_b = &self.d_b[0]
        self.step, self.m = step, m
        for k in range(self.K):
            b[k] -= gain * d_b[k]

    cdef inline void push_intercept(
        self, const double *change, const double *direct
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double gain = self.b_scale * self.step
        cdef double *b = &self.b[0]
        cdef double *d_b = &self.d_b[0]
        for k in range(self.K):
            b[k] -= gain * direct[k]
            d_b[k] += change[k]


@cython.final
cdef class Lazy(Iterate):
    """x = kappa (z - s d). `advance` changes only the scalars kappa and s.

    Before kappa can underflow it is multiplied into z. Under a strong penalty that happens every
    few rows, so it must not cost O(p): z soon decays to zero in columns that no row touches, and
    only the `live` columns, where z is not zero, are visited.

    A dense row's `push` is put off until the next `predict`, so that one sweep does both.
    """

    cdef double kappa, s, direct_gain
    cdef bint sparse
    cdef double[:, :] zd  # z and d, side by side
    cdef Py_ssize_t stride  # between its planes beside dense rows, and its columns beside sparse
    cdef double[::1] factors, sums  # for z and d: of the last push, and of the last prediction
    cdef const double *pushed  # the dense row that is still to be added, or NULL
    cdef double[::1] kept  # room for that row, if it does not lie in X as it is
    cdef const char *coming  # the dense row to fetch during the next `predict`, or NULL
    cdef const LazyLoops *loops
    cdef int32_t[::1] live
    cdef uint8_t[::1] is_live
    cdef Py_ssize_t n_live  # -1 until a rescaling needs the list
    cdef Reader reader
    cdef const int64_t *rows
    cdef const Py_ssize_t *done
    cdef Py_ssize_t noted

    def __init__(self, Matrix X, Py_ssize_t K, double l2):
        super().__init__(X, K, l2)
        self.sparse = X.starts != NULL
        if self.sparse:
            self.stride = 2 if K == 1 else whole_lines(2 * K)
            self.zd = aligned_zeros((X.p, self.stride))[:, :2 * K]
        else:
            self.stride = whole_lines(X.p)
            self.zd = aligned_zeros((2 * K, self.stride))[:, :X.p].T
            self.kept = aligned_zeros((X.p,))
        self.factors, self.sums = aligned_lines(2, 2 * K)
        self.live, self.is_live = np.empty(X.p, np.int32), np.empty(X.p, np.uint8)
        self.reader = Reader(X)

    cdef void exchange(
        self, Py_ssize_t start, Py_ssize_t stop, double *w, double *d, bint out
    ) noexcept nogil:
        cdef Py_ssize_t j, k, at, K = self.K, apart = 1 if self.sparse else self.stride
        cdef double kappa = self.kappa, s = self.s
        cdef double *z
        for j in range(start, stop):
            z, at = &self.zd[j, 0], K * j
            if out:
                for k in range(K):
                    d[at + k] = z[(K + k) * apart]
                    z[k * apart] = w[at + k] = kappa * (z[k * apart] - s * d[at + k])
            else:
                for k in range(K):
                    z[k * apart], z[(K + k) * apart] = w[at + k], d[at + k]

    cdef void reset(self) noexcept:
        self.kappa, self.s, self.n_live = 1, 0, -1

    cdef bint expect(self, const int64_t *rows, Py_ssize_t left) noexcept nogil:
        if not self.sparse and left > self.X.lead:
            self.coming = self.X.values + self.X.start(rows[self.X.lead]) * self.X.value_size
        return not self.sparse

    cdef void predict(self, const Row *row, double *u) noexcept nogil:
        cdef Py_ssize_t k, K = self.K
        cdef double kappa = self.kappa, s = self.s
        cdef double *sums = &self.sums[0]
        cdef const double *b = &self.b[0]
        if not self.sparse:
            self.sweep(row.a, u)
            for k in range(K):
                u[k] = kappa * u[k] + b[k]
            return
        if self.K == 1:
            simd.gather(row.a, row.j, row.size, &self.zd[0, 0], 2, sums)
        else:
            self.loops.gather_wide(row.a, row.j, row.size, &self.zd[0, 0], self.stride, sums)
        for k in range(K):
            u[k] = kappa * (sums[k] - s * sums[K + k]) + b[k]

    cdef inline void sweep(self, const double *a, double *u) noexcept nogil:
        """Add the dense row that waits, and then set u = a.(z - s d) unless a is NULL."""
        self.loops.dense(
            self.pushed, &self.factors[0], a, self.s, self.p, self.K, &self.zd[0, 0], self.stride,
            <const char *>a if self.coming == NULL else self.coming, self.X.value_size, u,
        )
        self.pushed = self.coming = NULL

    cdef void advance(self, double step, double m, bint implicit) noexcept nogil:
        cdef double rho = 1 / (1 + step * self.l2) if implicit else 1 - step * self.l2
        self.advance_intercept(step, m)
        self.direct_gain = rho * step if implicit else step
        self.kappa *= rho
        if fabs(self.kappa) < 1e-60:
            self.rescale()
        self.s += self.direct_gain / (m * self.kappa)

    cdef double arrive(self, Row row, double norm, double fraction, double *u) noexcept nogil:
        if u != NULL:
            self.predict(&row, u)
        return self.direct_gain * norm + self.b_scale * self.step

    cdef void push(self, Row row, const double *change, const double *direct) noexcept nogil:
        cdef Py_ssize_t k, K = self.K
        cdef double *factors = &self.factors[0]
        cdef double gain = self.direct_gain / self.kappa, s = self.s
        if self.pushed != NULL:
            self.sweep(NULL, NULL)
        for k in range(K):
            # The first term cancels the effect on x of the change in d.
            factors[k] = s * change[k] - gain * direct[k]
            factors[K + k] = change[k]
        if self.X.plain:
            self.pushed = row.a
        elif not self.sparse:
            self.pushed = <double *>memcpy(&self.kept[0], row.a, 8 * row.size)
        elif self.K == 1:
            simd.scatter(row.a, row.j, row.size, factors, 2, &self.zd[0, 0])
        else:
            self.loops.scatter_wide(row.a, row.j, row.size, factors, self.stride, &self.zd[0, 0])
        self.push_intercept(change, direct)

    cdef void begin(self, const int64_t *rows, const Py_ssize_t *done) noexcept:
        self.rows, self.done, self.noted, self.loops = rows, done, 0, lazy_loops(simd)

    cdef void end(self) noexcept nogil:
        """Add the dense row that waits, or list as live the columns pushed since the last call."""
        cdef Py_ssize_t r, k
        cdef Row row
        if self.pushed != NULL:
            self.sweep(NULL, NULL)
        if self.sparse and self.n_live >= 0:
            for r in range(self.noted, self.done[0]):
                row = self.X.row(self.rows[r], self.reader)
                for k in range(row.size):
                    if not self.is_live[row.j[k]]:
                        self.is_live[row.j[k]] = True
                        self.live[self.n_live] = row.j[k]
                        self.n_live += 1
        self.noted = self.done[0]

    cdef void rescale(self) noexcept nogil:
        cdef Py_ssize_t at, j, k, kept = 0
        cdef bint everything = self.n_live < 0 or not self.sparse
        cdef bint alive
        self.end()
        for at in range(self.p if everything else self.n_live):
            j = at if everything else self.live[at]
            alive = False
            for k in range(self.K):
                self.zd[j, k] *= self.kappa
                if fabs(self.zd[j, k]) < 1e-220:
                    self.zd[j, k] = 0
                else:
                    alive = True
            self.is_live[j] = alive
            self.live[kept] = <int32_t>j
            kept += alive
        self.n_live = kept
        self.s *= self.kappa
        self.kappa = 1


cdef inline double shrink(double x, double threshold) noexcept nogil:
    return x - min(max(x, -threshold), threshold)


@cython.final
cdef class Columnwise(Iterate):
    """x held as it is, with a step length of its own for each column, and the L1 penalty.

    No scalar can stand for `advance` here. Instead a column advances only when a row that stores
    it is drawn, and makes up for the wait by going `rarity` times as far: the inverse of its
    density (Pedregosa, Leblond and Lacoste-Julien 2017). The solution is unchanged,
    and on dense data this is the ordinary proximal step.
    """

    cdef double l1
    cdef double[:, ::1] columns  # for each column: scale, rarity, x, d
    cdef double[::1] gains, thresholds  # for each entry of the row at hand

    def __init__(self, Matrix X, Py_ssize_t K, double l2, double l1, scales, rarities):
        super().__init__(X, K, l2)
        columns = np.empty((X.p, 2 + 2 * K))
        columns[:, 0], columns[:, 1] = scales, rarities
        self.l1, self.columns, self.defers = l1, columns, l1 > 0
        self.gains, self.thresholds = aligned_lines(2, X.longest)

    cdef void exchange(
        self, Py_ssize_t start, Py_ssize_t stop, double *w, double *d, bint out
    ) noexcept nogil:
        cdef Py_ssize_t j, k, at, K = self.K
        cdef double *x
        for j in range(start, stop):
            x, at = &self.columns[j, 2], K * j
            for k in range(K):
                if out:
                    w[at + k], d[at + k] = x[k], x[K + k]
                else:
                    x[k], x[K + k] = w[at + k], d[at + k]

    cdef void predict(self, const Row *row, double *u) noexcept nogil:
        cdef Py_ssize_t at, k
        cdef double total
        for k in range(self.K):
            total = self.b[k]
            for at in range(row.size):
                total += row.a[at] * self.columns[at if row.j == NULL else row.j[at], 2 + k]
            u[k] = total

    cdef void advance(self, double step, double m, bint implicit) noexcept nogil:
        self.advance_intercept(step, m)

    cdef double arrive(self, Row row, double norm, double fraction, double *u) noexcept nogil:
        # `fraction` is this row's part of a mini-batch. Thresholding is left for `push` to finish.
        cdef Py_ssize_t at, k, K = self.K
        cdef double *gains = &self.gains[0]
        cdef double *thresholds = &self.thresholds[0]
        cdef double *column
        cdef double length, drift, total, x, response = self.b_scale * self.step
        cdef double step = self.step, l1 = self.l1, l2 = self.l2, per_row = 1 / self.m
        for k in range(K):
            total = self.b[k]
            for at in range(row.size):
                column = &self.columns[at if row.j == NULL else row.j[at], 0]
                if k == 0:
                    length = step * column[0]
                    gains[at] = length / (1 + fraction * length * column[1] * l2) if l2 else length
                    response += gains[at] * row.a[at] * row.a[at]
                drift = fraction * gains[at] * column[1]
                thresholds[at] = drift * l1
                x = column[2 + k] - drift * (per_row * column[2 + K + k] + l2 * column[2 + k])
                column[2 + k] = x
                total += row.a[at] * shrink(x, drift * l1)
            if u != NULL:
                u[k] = total
        return response

    cdef void push(self, Row row, const double *change, const double *direct) noexcept nogil:
        cdef Py_ssize_t at, k, K = self.K
        cdef const double *gains = &self.gains[0]
        cdef const double *thresholds = &self.thresholds[0]
        cdef double *column
        cdef double along, added
        for k in range(K):
            along, added = direct[k], change[k]
            for at in range(row.size):
                column = &self.columns[at if row.j == NULL else row.j[at], 2 + k]
                column[0] = shrink(column[0] - gains[at] * row.a[at] * along, thresholds[at])
                column[K] += row.a[at] * added
        self.push_intercept(change, direct)
