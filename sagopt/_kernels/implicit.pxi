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
    cdef double here = terms.scalar(terms.derivative_call, i, u), explicit = here - stored
    cdef double curvature, damping, move
    if terms.derivative_call.curvature_from != NULL and explicit != 0:
        # A step waits on each call of the loss, and Newton's step needs no second one. Its error is
        # the loss's part of the damping, times about half of the move.
        curvature = terms.curvature_from(i, here)
        damping, move = 1 + T * curvature, T * fabs(explicit)  # the move is this over the damping
        if move < 0.5 * damping and T * curvature * move < 0.1 * damping * damping:
            h[0] = curvature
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


cdef inline double solve_by_prox(
    Terms terms, Py_ssize_t i, double u, double stored, double T, double *h
) noexcept nogil:
    """delta, exactly. A kink has no curvature, so `h` only tells whether the row met one."""
    cdef double start = u + T * stored, move = u - terms.prox(i, start, T)
    if fabs(move) <= 4e-16 * (fabs(u) + fabs(start)):
        h[0] = 0
        return 0
    h[0] = terms.weight(i) * terms.kink_curvature
    return move / T


cdef inline void solve_row(
    Terms terms, Py_ssize_t i, double *u, const double *stored, double T, double *h,
    double *delta, double *room,
) noexcept nogil:
    """`solve_scalar` for any number of predictions, with the room that lazy.h asks for."""
    if terms.prox_call.wide != NULL:  # for an empty row any T will do
        delta[0] = solve_by_prox(terms, i, u[0], stored[0], T or 1 / terms.kink_curvature, h)
        return
    if terms.K == 1:
        delta[0] = solve_scalar(terms, i, u[0], stored[0], T, h)
        return
    cdef double weight = terms.weight(i)
    memcpy(room, stored, 8 * terms.K)
    terms.add_target(i, weight, room)
    cdef double purity = lazy_loops(simd).solve_classes(u, terms.K, weight, T, delta, room)
    h[0] = weight * min(max(1 - purity, 0.0), 0.5)


def implicit_steps(
    Terms terms, Iterate iterate, const int64_t[::1] rows, double[:, ::1] table,
    double[::1] curvatures, *, double step, const double[::1] norms, const double[::1] q,
):
    """Run Point-SAGA on `rows`. A row's curvature may rise at once, but fall only to a third."""
    cdef Matrix X = iterate.X
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i, k, done = 0, K = terms.K, count = rows.shape[0]
    cdef double[:, ::1] lines = aligned_lines(3, 5 * whole_lines(K))
    cdef double *u = &lines[0, 0]
    cdef double *delta = &lines[1, 0]
    cdef double *room = &lines[2, 0]
    cdef double T, h, rate
    cdef bint fetching
    cdef Row row
    iterate.begin(&rows[0], &done)
    with nogil:
        begun = terms.begin_calls()
        while done < count:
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
            terms.add_offset(i, u)
            solve_row(terms, i, u, &table[i, 0], rate * T, &h, delta, room)
            curvatures[i] = max(h, curvatures[i] / 3)
            for k in range(K):
                table[i, k] += delta[k]
                room[k] = rate * delta[k]
            X.fetch_second_part(&rows[done], count - done)
            if K > 1 or delta[0] != 0 or iterate.defers:  # most rows under a hinge change nothing
                iterate.push(row, delta, room)
            done += 1
        iterate.end()
        terms.end_calls(begun)


def review_pass(
    Py_ssize_t start, Py_ssize_t stop, const double[:, ::1] w, const double[:, ::1] before,
    const double[:, ::1] d, const double[:, ::1] means, const double[::1] units,
    double[:, ::1] move, double l2, Py_ssize_t n,
):
    """One visit to some columns after a pass. It sets `move` to w - before, in these `units`.

    Returns the three inner products of the new move and the old, and the duality gap under an L2
    penalty alone, with the gradient that d gives for columns less their `means`.
    """
    cdef Py_ssize_t j, k, K = w.shape[1], p = w.shape[0] - 1
    cdef double step, excess, new = 0, both = 0, old = 0, gap = 0
    cdef double per_row = 1.0 / n, root = 1 / sqrt(2 * l2)  # before squaring, which can underflow
    with nogil:
        for j in range(start, stop):
            for k in range(K):
                step = (w[j, k] - before[j, k]) * units[j]
                excess = root * (l2 * w[j, k] + per_row * (d[j, k] - means[j, 0] * d[p, k]))
                new += step * step
                both += step * move[j, k]
                old += move[j, k] * move[j, k]
                gap += excess * excess
                move[j, k] = step
    return new, both, old, gap
