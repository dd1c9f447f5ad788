# The penalty's part of the duality gap: that of the elastic net where it has no factors or bounds,
# and that of the group lasso. _penalty/elastic_net.py has the elastic net's general form.

from libc.math cimport sqrt


cpdef double widened(double gap, double rounding) noexcept:
    """Gaps are squared distances, so their roots add."""
    if not gap + rounding < INFINITY:
        return INFINITY
    return gap + rounding + 2 * sqrt(max(gap, 0.0)) * sqrt(rounding)


cdef double ridge_gap(const double *x, const double *r, Py_ssize_t size, double l2) noexcept:
    """|r + l2 x|^2 / (2 l2)."""
    cdef Py_ssize_t j, k
    cdef double slope, scale = sqrt(0.5) / sqrt(l2)  # 1 / l2 could overflow
    cdef double[4] sums = [0, 0, 0, 0]
    for j in range(0, size - 3, 4):
        for k in range(4):
            slope = scale * (r[j + k] + l2 * x[j + k])
            sums[k] += slope * slope
    for j in range(size - size % 4, size):
        slope = scale * (r[j] + l2 * x[j])
        sums[0] += slope * slope
    return sums[0] + sums[1] + sums[2] + sums[3]


cdef double lasso_gap(
    const double *x, const double *r, Py_ssize_t size, double t, double l2, double l1
) noexcept:
    """The sum of ElasticNet.coordinate_gaps at t times the gradient."""
    cdef Py_ssize_t j
    cdef double dual, z, moved, total = 0, root = sqrt(l2) * sqrt(0.5)  # l2 / 2 could underflow
    for j in range(size):
        dual = -t * r[j]
        if fabs(dual) <= l1:
            if x[j] == 0:
                continue
            z = 0
        elif l2 == 0 or dual != dual:
            return INFINITY
        else:
            z, dual = shrink(dual, l1) / l2, copysign(l1, dual)
        moved = root * (x[j] - z)
        total += l1 * fabs(x[j]) - dual * x[j] + moved * moved
    return total


def elastic_net_gap(point, gradient, double t, double l2, double l1):
    """At t times the gradient. With no l1, t must be 1."""
    cdef const double *x
    cdef const double *r
    cdef Py_ssize_t size, other
    point, gradient = flat(point, &x, &size), flat(gradient, &r, &other)
    if size != other:
        raise ValueError(f"A point of {size} entries cannot have a gradient of {other}.")
    if l1 > 0:
        return lasso_gap(x, r, size, t, l2, l1)
    return ridge_gap(x, r, size, l2) if l2 > 0 else INFINITY


cdef inline double norm_gap(double norm, double dual, double ridge, double lasso) noexcept:
    """The gap of one coefficient >= 0, whose gradient is -dual."""
    cdef double moved = norm
    if not fabs(dual) <= lasso:
        if ridge == 0 or dual != dual:
            return INFINITY
        moved, dual = norm - shrink(dual, lasso) / ridge, copysign(lasso, dual)
    moved *= sqrt(ridge) * sqrt(0.5)
    return (lasso - dual) * norm + moved * moved


def group_gaps(
    const double[:, :] z, const double[:, :] r, const double[:, :] errors,
    const int64_t[::1] groups, const double[::1] weights, double l2, double l1,
):
    """For each group, under weight * ((l2/2) |z|^2 + l1 |z|), for any gradient within errors of r.

    It is the gap of the group's norm, plus a part for its angle with -r, so that nothing cancels.
    """
    cdef Py_ssize_t g, j, k, K = z.shape[1], count = weights.shape[0]
    cdef double[::1] norms = np.zeros(count), dual_norms = np.zeros(count)
    cdef double[::1] slacks = np.zeros(count), chords = np.zeros(count)
    cdef double chord, most, least, exact = 1 - 2.0**-52
    for j in range(z.shape[0]):
        g = groups[j]
        slacks[g] += K * errors[j, 0] * errors[j, 0]
        for k in range(K):
            norms[g] += z[j, k] * z[j, k]
            dual_norms[g] += r[j, k] * r[j, k]
    for g in range(count):
        norms[g], dual_norms[g], slacks[g] = sqrt(norms[g]), sqrt(dual_norms[g]), sqrt(slacks[g])
    for j in range(z.shape[0]):
        g = groups[j]
        for k in range(K if norms[g] > 0 and dual_norms[g] > 0 else 0):
            chord = z[j, k] / norms[g] + r[j, k] / dual_norms[g]
            chords[g] += chord * chord
    for g in range(count):
        most, least = exact * (dual_norms[g] + slacks[g]), exact * (dual_norms[g] - slacks[g])
        chord = 2.0
        if dual_norms[g] > 0:
            chord = min(sqrt(chords[g]) + 2 * slacks[g] / dual_norms[g], chord)
        chords[g] = norms[g] * most * chord * chord / 2 + max(
            norm_gap(norms[g], most, l2 * weights[g], l1 * weights[g]),
            norm_gap(norms[g], least, l2 * weights[g], l1 * weights[g]),
        )
    return np.asarray(chords)
