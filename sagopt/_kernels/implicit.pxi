# Point-SAGA: steps that take a row's derivative at the point where the step ends.
#
# A step that changes the row's stored derivative by delta lowers its prediction by T delta, so
#
#     delta = derivative(u - T delta) - stored.

from libc.math cimport sqrt
from libc.string cimport memset


cdef inline double solve_scalar(
    Terms terms, Py_ssize_t i, double u, double stored, double T, double *h
) noexcept nogil:
    """delta, to about 5%. `h` brings a guess of the curvature and takes away the one met."""
    cdef double here = terms.scalar(terms.derivative_call, i, u), explicit = here - stored
    cdef double bend, damping, move
    if terms.derivative_call.bend != NULL and explicit != 0:
        # A step waits on each call of the loss, and Newton's step needs no second one. Its error is
        # the loss's share of the damping, times about half of the move.
        bend = terms.bend(i, here)
        damping, move = 1 + T * bend, T * fabs(explicit)  # the move is this over the damping
        if move < 0.5 * damping and T * bend * move < 0.1 * damping * damping:
            h[0] = bend
            return explicit / damping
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
        if attempt == 0 and fabs(residual) < 1e-12 * t:  # the loss is a parabola, and h is right
            return sign * t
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
cdef class Trailing(Job):
    """A helper's columns in Point-SAGA's steps, a block of rows at a time.

    An order brings the steps of the block that the leader has just run, and asks for predictions
    `lag` blocks past its next. The steps that those lack are zero at the optimum, so it stays put.

    For each row, an order has 1/q and delta, and an answer has a share of T q and of u.
    """

    cdef Iterate iterate
    cdef Matrix X
    cdef Reader reader
    cdef const int64_t *rows
    cdef Py_ssize_t count, block, lag, done, turn
    cdef double length
    cdef double[::1] direct

    def __init__(self, Iterate iterate, const int64_t[::1] rows, block, lag, double step):
        self.iterate, self.X, self.reader = iterate, iterate.X, Reader(iterate.X)
        self.rows, self.count, self.block, self.length = &rows[0], rows.shape[0], block, step
        self.order_size = self.answer_size = block * (1 + iterate.K)
        self.lag = lag
        self.direct = spaced_zeros(1, iterate.K)[0]
        iterate.begin(self.rows, &self.done)

    cdef bint work(self, const double *order, double *answer) noexcept nogil:
        cdef Py_ssize_t r, block = self.block, count = self.count, K = self.iterate.K
        cdef Py_ssize_t first = self.turn * block
        cdef Row row
        self.turn += 1
        prefetch_bytes(<const char *>order, 8 * block * (1 + K) - 1)
        for r in range(first, first + block):
            self.X.fetch_starts(self.rows + r, count - r)
            self.X.fetch_second_part(self.rows + r, count - r)
            if 0 <= r - (self.lag + 1) * block < count:
                row = self.X.row(self.rows[self.done], self.reader)
                self.iterate.recall(row)
                push_implicit(self.iterate, row, order[0], order + 1, &self.direct[0])
                self.done += 1
            if r < count:
                row = self.X.row(self.rows[r], self.reader)
                if not self.iterate.expect(self.rows + r, count - r):
                    self.X.fetch_first_part(self.rows + r, count - r)
                self.iterate.advance(self.length, self.X.n, True)
                answer[0] = self.iterate.arrive(row, 0, 1, answer + 1)
            order, answer = order + 1 + K, answer + 1 + K
        if self.done == count:
            self.iterate.end()
        return False


cdef inline void push_implicit(
    Iterate iterate, Row row, double rate, const double *delta, double *direct
) noexcept nogil:
    cdef Py_ssize_t k
    if iterate.K == 1 and delta[0] == 0 and not iterate.defers:  # as for most rows under a hinge
        return
    for k in range(iterate.K):
        direct[k] = rate * delta[k]
    iterate.push(row, delta, direct)


def implicit_steps(
    Team team, Terms terms, iterates, const int64_t[::1] rows, double[:, ::1] table,
    double[::1] curvatures, *, double step, const double[::1] norms, const double[::1] q,
    Py_ssize_t block, Py_ssize_t lag,
):
    """Run Point-SAGA on `rows`. A row's curvature may rise at once, but fall only to a third.

    The first iterate has the intercept. The others are `Trailing`, with a `lag` below SLOTS.
    """
    cdef Iterate iterate = iterates[0]
    cdef Matrix X = iterate.X
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i, k, at = 0, done = 0, K = terms.K, count = rows.shape[0]
    cdef Py_ssize_t width = block * (1 + K)
    cdef double[:, ::1] lines = spaced_zeros(5, width + 5 * whole_lines(K))
    cdef double *order = &lines[0, 0]
    cdef double *answer = &lines[1, 0]
    cdef double *u = &lines[2, 0]
    cdef double *delta = &lines[3, 0]
    cdef double *room = &lines[4, 0]
    cdef double T, h, rate
    cdef bint fetching, shared = team.parts > 1
    cdef Row row
    cdef Job lead = Job()
    lead.order_size = lead.answer_size = width
    team.assign([lead, *[Trailing(other, rows, block, lag, step) for other in iterates[1:]]])
    iterate.begin(&rows[0], &done)
    with nogil:
        begun = terms.begin_calls()
        for k in range(lag):
            team.post(order)
        while done < count:
            if shared and at == 0:
                team.post(order)
            prefetch_ahead(X, terms, &rows[done], count - done, &table[0, 0])
            if <size_t>(count - done) % BURST == 0:
                for k in range(done + AHEAD, min(done + AHEAD + BURST, count)):
                    prefetch(&curvatures[rows[k]])
                    prefetch(&norms[rows[k]])
                    prefetch(&q[rows[k]])
            if K > 1 and done + 1 < count:
                prefetch_bytes(<char *>&table[rows[done + 1], 0], 8 * K)
            i = rows[done]
            row, rate, h = X.row(i, reader), 1 / q[i], curvatures[i]
            fetching = not iterate.expect(&rows[done], count - done)
            iterate.advance(step, X.n, True)
            T = iterate.arrive(row, norms[i], 1, u)
            if fetching:
                X.fetch_first_part(&rows[done], count - done)
            if shared:
                if at == 0:  # as late as it can be, so that the messages travel meanwhile
                    memset(answer, 0, 8 * width)
                    team.collect(answer)
                T += answer[at]
                for k in range(K):
                    u[k] += answer[at + 1 + k]
            terms.add_offset(i, u)
            if K == 1:
                delta[0] = solve_scalar(terms, i, u[0], table[i, 0], rate * T, &h)
            else:
                solve_multinomial(terms, i, u, &table[i, 0], rate * T, &h, delta, room)
            curvatures[i] = max(h, curvatures[i] / 3)
            for k in range(K):
                table[i, k] += delta[k]
            X.fetch_second_part(&rows[done], count - done)
            push_implicit(iterate, row, rate, delta, room)
            if shared:
                order[at] = rate
                copy_numbers(order + at + 1, delta, K)
                at = at + 1 + K if at + 1 + K < width else 0
            done += 1
        iterate.end()
        team.post(order)
        for k in range(lag + 1):
            team.collect(answer)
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
