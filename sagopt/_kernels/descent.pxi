# Coordinate descent on the rows' quadratic models (Friedman, Hastie and Tibshirani 2010).

cdef extern from "products.h" nogil:
    void add_column(const double *, const int32_t *, ptrdiff_t, double, const double *, double *)


def descend_columns(
    Matrix T, const int64_t[::1] slots, const int64_t[::1] listed, const double[::1] h,
    const double[::1] sums, const double[::1] means, const double[::1] curvatures,
    const double[:, ::1] penalty, double[::1] x, double[::1] derivatives, double total,
    bint uniform,
):
    """One epoch over the listed columns. Column j is row slots[j] of T.

    `derivatives` holds each model's derivative and `total` their sum; both follow x. A column
    counts as less its entry of `means`, so the intercept is always at its best. If `uniform`, every
    h is the same. Returns the new total, and twice the decrease in the model.
    """
    cdef Reader reader = Reader(T)
    cdef Py_ssize_t at, j, count = listed.shape[0]
    cdef double gradient, old, move, decrease = 0
    cdef Row column
    with nogil:
        for at in range(count):
            j = listed[at]
            if at + 1 < count:
                T.fetch_row(slots[listed[at + 1]])
            column = T.row(slots[j], reader)
            simd.gather(column.a, column.j, column.size, &derivatives[0], 1, &gradient)
            old = x[j]
            x[j] = prox_entry(old, gradient - means[j] * total, curvatures[j], &penalty[j, 0])
            move = x[j] - old
            if move == 0:
                continue
            total += move * sums[j]
            decrease += move * move * (curvatures[j] + penalty[j, 0])
            if not uniform:
                add_column(column.a, column.j, column.size, move, &h[0], &derivatives[0])
            elif column.j != NULL:
                add_column(column.a, column.j, column.size, move * h[0], NULL, &derivatives[0])
            else:
                move *= h[0]
                simd.scatter(column.a, NULL, column.size, &move, 1, &derivatives[0])
    return total, decrease
