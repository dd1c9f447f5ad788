# Point-SAGA: steps that take a row's derivative at the point where the step ends.
#
# A step that changes the row's stored derivative by delta lowers its prediction by T delta, so
#
#     delta = derivative(u - T delta) - stored.

from libc.math cimport sqrt


cdef inline double solve_scalar(
    Terms terms, Py_ssize_t i, double u, double stored, double T, double *h
) noexcept nogil:
    """delta, to about 5%. `h` brings a guess of the curvature and takes away the one met."""
    cdef double explicit = terms.scalar(terms.derivative_call, i, u) - stored
    cdef double sign = copysign(1, explicit), size = fabs(explicit)
    # In t = sign * delta, the residual falls from `size` at 0 and is not positive at `size`.
    cdef double low = 0, high = min(size, 1e300), t = high / (1 + T * h[0])
    cdef double previous = 0, previous_residual = size, residual, slope, following, leap = 0.25
    cdef int attempt
    if explicit == 0 and stored == 0:  # its loss is flat here, as most rows' are under a hinge
        h[0] = 0
        return 0
    if not T * t > 1e-13 * fabs(u):  # u cannot register the move, so no slope can be measured
        return explicit / (1 + T * h[0])
    for attempt in range(100):
        residual = sign * (terms.scalar(terms.derivative_call, i, u - T * sign * t) - stored) - t
        if residual != residual:
            return residual
        if residual > 0:
            low = t
        else:
            high = t
        slope = max((previous_residual - residual) / (t - previous), 1.0)
        following = t + residual / slope
        # A secant slope proves little on an unbounded loss, so the residual must be small too.
        if fabs(following - t) <= 0.05 * t and fabs(residual) <= 0.05 * min(size, 100 * t):
            if isfinite(slope):
                h[0] = (slope - 1) / T
                return sign * following
        if high - low <= 1e-6 * high:
            break
        if not low < following <= high or following == t or attempt >= 3 and attempt % 2:
            if low > 0:
                following = sqrt(low) * sqrt(high)
            else:
                following, leap = high * leap, max(leap * leap, 1e-30)
        previous, previous_residual, t = t, residual, following
    return sign * high


cdef void solve_multinomial(
    Terms terms, Py_ssize_t i, double *u, const double *stored, double T, double *h,
    double *delta, double *room,
) noexcept nogil:
    cdef double weight = terms.weight(i)
    cdef double purity = lazy_loops(simd).solve_classes(
        u, stored, terms.K, <Py_ssize_t>terms.y[i], weight, T, delta, room
    )
    h[0] = weight * min(max(1 - purity, 0.0), 0.5)


@cython.final
cdef class ImplicitPart(Job):
    """Some of the columns, in Point-SAGA's steps. It finishes one step and begins the next.

    An order has the last step's 1/q and delta. The answer has a share of the next one's T q and u.
    """

    cdef Iterate iterate
    cdef Matrix X
    cdef Reader even, odd  # a row is read while the one before it is still needed
    cdef Row row, next_row
    cdef const int64_t *rows
    cdef const double *norms
    cdef Py_ssize_t K, done, begun, count
    cdef double length
    cdef double[::1] direct
    cdef bint skips  # a step that changes nothing, as most do under a hinge

    def __init__(self, Iterate iterate, const int64_t[::1] rows, const double[::1] norms, step):
        self.iterate, self.X, self.K = iterate, iterate.X, iterate.K
        self.even, self.odd = Reader(self.X), Reader(self.X)
        self.rows, self.count, self.norms, self.length = &rows[0], rows.shape[0], &norms[0], step
        self.order_size = self.answer_size = 1 + iterate.K
        self.direct = spaced_zeros(1, iterate.K)[0]
        self.skips = iterate.K == 1 and isinstance(iterate, Lazy)
        self.next_row = self.X.row(rows[0], self.even)
        iterate.begin(self.rows, &self.done)

    cdef inline bint work(self, const double *order, double *answer) noexcept nogil:
        cdef Py_ssize_t k
        cdef const double *delta = order + 1
        if self.begun:
            self.X.fetch_second_part(self.rows + self.done, self.count - self.done)
            for k in range(self.K):
                self.direct[k] = order[0] * delta[k]
            if delta[0] != 0 or not self.skips:
                self.iterate.push(self.row, delta, &self.direct[0])
        self.done = self.begun
        if self.done == self.count:
            self.iterate.end()
            return False
        self.row, self.begun = self.next_row, self.done + 1
        self.iterate.advance(self.length, self.X.n, True)
        answer[0] = self.iterate.arrive(
            self.row, 0 if self.X.part else self.norms[self.rows[self.done]], 1, answer + 1
        )
        return self.begun < self.count

    cdef inline void look_ahead(self) noexcept nogil:
        cdef const int64_t *rows = self.rows + self.begun
        if self.X.part:
            self.X.fetch_starts(rows, self.count - self.begun)
        self.X.fetch_first_part(rows - 1, self.count - self.done)
        if self.begun % 2:
            self.next_row = self.X.row(rows[0], self.odd)
        else:
            self.next_row = self.X.row(rows[0], self.even)
        if self.X.part:
            self.iterate.fetch(self.next_row)


def implicit_steps(
    Team team, Terms terms, iterates, const int64_t[::1] rows, double[:, ::1] table,
    double[::1] curvatures, *, double step, const double[::1] norms, const double[::1] q,
):
    """Run Point-SAGA on `rows`. A row's curvature may rise at once, but fall only to a third."""
    cdef Matrix X = (<Iterate?>iterates[0]).X
    cdef Py_ssize_t i, k, done, K = terms.K, count = rows.shape[0]
    cdef double[:, ::1] lines = spaced_zeros(3, 5 * whole_lines(K))
    cdef double *order = &lines[0, 0]
    cdef double *answer = &lines[1, 0]
    cdef double *delta = order + 1
    cdef double *u = answer + 1
    cdef double T, h, rate
    team.assign([ImplicitPart(iterate, rows, norms, step) for iterate in iterates])
    cdef ImplicitPart first = team.jobs[0]
    with nogil:
        begun = terms.begin_calls()
        for done in range(count):
            prefetch_ahead(X, terms, &rows[done], count - done, &table[0, 0])
            if done + AHEAD < count:
                i = rows[done + AHEAD]
                prefetch(&curvatures[i])
                prefetch(&norms[i])
                prefetch(&q[i])
            i = rows[done]
            rate = 1 / q[i]
            if K > 1:
                prefetch_bytes(<char *>&table[i, 0], 8 * K)
            if team.parts > 1:
                team.step(order, answer)
            elif first.work(order, answer):  # the same, but inlined
                first.look_ahead()
            T, h = rate * answer[0], curvatures[i]
            terms.add_offset(i, u)
            if K == 1:
                delta[0] = solve_scalar(terms, i, u[0], table[i, 0], T, &h)
            else:
                solve_multinomial(terms, i, u, &table[i, 0], T, &h, delta, &lines[2, 0])
            curvatures[i] = max(h, curvatures[i] / 3)
            for k in range(K):
                table[i, k] += delta[k]
            order[0] = rate
        team.step(order, answer)
        terms.end_calls(begun)


def review_pass(
    Py_ssize_t start, Py_ssize_t stop, const double[:, ::1] w, const double[:, ::1] before,
    const double[:, ::1] d, const double[:, ::1] center, const double[::1] units,
    double[:, ::1] move, double l2, Py_ssize_t n,
):
    """One visit to some columns after a pass. It sets `move` to w - before, in these `units`.

    Returns the three inner products of the new move and the old, and the tangent's gap under an L2
    penalty alone, with the gradient that d gives for centred columns.
    """
    cdef Py_ssize_t j, k, K = w.shape[1], p = w.shape[0] - 1
    cdef double step, excess, new = 0, both = 0, old = 0, gap = 0
    cdef double per_row = 1.0 / n, root = 1 / sqrt(2 * l2)  # before squaring, which can underflow
    with nogil:
        for j in range(start, stop):
            for k in range(K):
                step = (w[j, k] - before[j, k]) * units[j]
                excess = root * (l2 * w[j, k] + per_row * (d[j, k] - center[j, 0] * d[p, k]))
                new += step * step
                both += step * move[j, k]
                old += move[j, k] * move[j, k]
                gap += excess * excess
                move[j, k] = step
    return new, both, old, gap
