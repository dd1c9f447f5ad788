# The gap that one gradient proves under a penalty with no factors or bounds. docs/certificate.md
# derives it, and _problem/tangent.py has the general form.

from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt


cpdef double widened(double gap, double rounding) noexcept:
    """Gaps are squared distances, so their roots add."""
    if not gap + rounding < INFINITY:
        return INFINITY
    return gap + rounding + 2 * sqrt(max(gap, 0.0)) * sqrt(rounding)


cpdef double shrinking_cost(double t, double fall, double pearson) noexcept:
    """Of taking t times the derivatives for the dual point. The loss can `fall` so far at most."""
    return (1 - t) * (min(fall, (1 - t) * pearson) if pearson < INFINITY else fall)


cdef double ridge_shares(const double *x, const double *r, Py_ssize_t size, double l2) noexcept:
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


cdef double lasso_shares(
    const double *x, const double *r, Py_ssize_t size, double t, double l2, double l1
) noexcept:
    """The sum of Penalty.shares at t times the gradient."""
    cdef Py_ssize_t j
    cdef double pull, z, moved, total = 0, root = sqrt(l2) * sqrt(0.5)  # l2 / 2 could underflow
    for j in range(size):
        pull = -t * r[j]
        if fabs(pull) <= l1:
            if x[j] == 0:
                continue
            z = 0
        elif l2 == 0 or pull != pull:
            return INFINITY
        else:
            z, pull = shrink(pull, l1) / l2, copysign(l1, pull)
        moved = root * (x[j] - z)
        total += l1 * fabs(x[j]) - pull * x[j] + moved * moved
    return total


def plain_gap(point, gradient, double l2, double l1, double slack, double fall, double pearson):
    """The better of the L2 and the L1 term's bounds, give or take `slack` in the gradient's norm.

    `fall` and `pearson` are those of `shrinking_cost`, or infinite if unknown.
    """
    cdef const double *x
    cdef const double *r
    cdef Py_ssize_t size, other
    cdef double t, most, squares, shrunk, gap = INFINITY
    point, gradient = flat(point, &x, &size), flat(gradient, &r, &other)
    if size != other:
        raise ValueError(f"A point of {size} entries cannot have a gradient of {other}.")
    if l2 > 0:
        gap = lasso_shares(x, r, size, 1, l2, l1) if l1 > 0 else ridge_shares(x, r, size, l2)
        gap = widened(gap, (slack / sqrt(2 * l2)) ** 2)
    if l1 > 0 and fall < INFINITY:
        most = largest_of(r, size) + slack
        t = l1 / most if most > l1 else 1
        shrunk = lasso_shares(x, r, size, t * (1 - DBL_EPSILON), l2, l1)
        if slack != 0:
            simd.gather(x, NULL, size, x, 1, &squares)
            shrunk += slack * sqrt(squares)
        shrunk += shrinking_cost(t, fall, pearson)
        gap = shrunk if shrunk < gap else gap
    return gap
