# The terms of the sum: each row's weighted loss as a function of its K predictions.
#
# The multinomial loss has a Hessian that is a sum over pairs of classes k > l, namely
# P_k P_l (e_k - e_l)(e_k - e_l)^T. A row's curvature is one number per pair; a scalar loss has one.

from libc.math cimport exp, isfinite, isnan, log, log1p
from libc.stdlib cimport free, malloc

cdef extern from "Python.h" nogil:
    ctypedef int PyGILState_STATE
    PyGILState_STATE PyGILState_Ensure()
    void PyGILState_Release(PyGILState_STATE state)


@cython.final
cdef class Terms:
    """Targets, weights with mean 1, offsets and a loss.

    K > 1 means the multinomial loss, whose target is the number of a class or K probabilities.
    """

    cdef readonly Py_ssize_t K, pairs
    # The first finite prediction at which the loss gave NaN, for the caller to report.
    cdef public Py_ssize_t nan_row
    cdef readonly double nan_u
    cdef public double kink_curvature  # what a row on a kink counts as having
    cdef object owners
    cdef const double *y  # the first column of `targets`
    cdef const double *targets
    cdef Py_ssize_t columns
    cdef const double *weights
    cdef const double *offsets
    cdef Call value_call, derivative_call, second_call, prox_call
    cdef double[::1] prox_arguments  # room for a row's targets and t
    cdef bint in_python, bounded
    cdef double step  # of the differences that stand in for a second derivative

    def __init__(
        self, y, weights, offsets, K, Function value, Function derivative, Function second,
        double step=1e-5, bint bounded=True, Function prox=None,
    ):
        first = y if y.ndim == 1 else y[:, 0].copy()
        self.owners = y, first, weights, offsets, value, derivative, second, prox
        self.y, self.targets = <const double *>address(first), <const double *>address(y)
        self.columns = 1 if y.ndim == 1 else y.shape[1]
        self.step, self.bounded = step, bounded
        self.weights = <const double *>address(weights)
        self.offsets = <const double *>address(offsets)
        self.K, self.pairs, self.nan_row = K, max(1, K * (K - 1) // 2), -1
        if value is not None:
            self.value_call = value.call
        if derivative is not None:
            self.derivative_call = derivative.call
        if second is not None:
            self.second_call = second.call
        if prox is not None:
            self.prox_call, self.prox_arguments = prox.call, np.empty(self.columns + 1)
        self.in_python = any([isinstance(f, Callback) for f in (value, derivative, second, prox)])

    # A loop that calls a Python loss keeps the GIL between these two. Python then shares it fairly,
    # whereas dropping it for an instant after each call starves other threads for the whole loop.

    cdef inline int begin_calls(self) noexcept nogil:
        return <int>PyGILState_Ensure() if self.in_python else 0

    cdef inline void end_calls(self, int begun) noexcept nogil:
        if self.in_python:
            PyGILState_Release(<PyGILState_STATE>begun)

    cdef inline void prefetch_row(self, Py_ssize_t i) noexcept nogil:
        prefetch(self.targets + i * self.columns)
        if self.weights != NULL:
            prefetch(self.weights + i)
        if self.offsets != NULL:
            prefetch(self.offsets + i * self.K)

    cdef inline double weight(self, Py_ssize_t i) noexcept nogil:
        return 1 if self.weights == NULL else self.weights[i]

    cdef inline void add_offset(self, Py_ssize_t i, double *u) noexcept nogil:
        cdef Py_ssize_t k
        if self.offsets != NULL:
            for k in range(self.K):
                u[k] += self.offsets[i * self.K + k]

    cdef inline double scalar(self, Call call, Py_ssize_t i, double u) noexcept nogil:
        cdef double result, weight = self.weight(i)
        if weight == 0:  # the row is left out, even if its loss overflows
            return 0
        result = call_once(&call, u, self.targets + i * self.columns)
        self.note_nan(i, u, result)
        return weight * result

    cdef inline double prox(self, Py_ssize_t i, double u, double t) noexcept nogil:
        """That of the weighted loss. Only one thread at a time may call it."""
        cdef Py_ssize_t k
        if self.weight(i) == 0:
            return u
        for k in range(self.columns):
            self.prox_arguments[k] = self.targets[i * self.columns + k]
        self.prox_arguments[self.columns] = t * self.weight(i)
        cdef double z = call_once(&self.prox_call, u, &self.prox_arguments[0])
        self.note_nan(i, u, z)
        return z

    cdef inline double curvature_from(self, Py_ssize_t i, double slope) noexcept nogil:
        """The curvature where the derivative is `slope`, if the loss has a formula for it."""
        cdef double weight = self.weight(i)
        if self.weights == NULL:
            return self.derivative_call.curvature_from(slope, self.y[i])
        if weight == 0:
            return 0
        return weight * self.derivative_call.curvature_from(slope / weight, self.y[i])

    cdef inline void note_nan(self, Py_ssize_t i, double u, double result) noexcept nogil:
        if result != result and fabs(u) < 1e100 and self.nan_row < 0:
            self.nan_row, self.nan_u = i, u

    cdef inline double value(self, Py_ssize_t i, const double *u, double *spare) noexcept nogil:
        cdef Py_ssize_t k
        if self.K == 1:
            return self.scalar(self.value_call, i, u[0])
        cdef double top, value = log(simd.softmax(u, self.K, spare, &top))
        if self.columns == 1:
            return self.weight(i) * (value + (top - u[<Py_ssize_t>self.y[i]]))
        for k in range(self.K):
            value += self.targets[i * self.K + k] * (top - u[k])
        return self.weight(i) * value

    cdef inline void add_target(self, Py_ssize_t i, double factor, double *out) noexcept nogil:
        """Add a multiple of the probabilities that the row's target gives the classes."""
        if self.columns == 1:
            out[<Py_ssize_t>self.y[i]] += factor
        else:
            simd.scatter(self.targets + i * self.K, NULL, self.K, &factor, 1, out)

    cdef inline void derivative(self, Py_ssize_t i, const double *u, double *out) noexcept nogil:
        cdef Py_ssize_t k
        if self.K == 1:
            out[0] = self.scalar(self.derivative_call, i, u[0])
            return
        cdef double top, weight = self.weight(i)
        simd.softmax(u, self.K, out, &top)
        self.add_target(i, -1, out)
        for k in range(0 if weight == 1 else self.K):
            out[k] *= weight

    cdef inline void curvature(
        self, Py_ssize_t i, const double *u, double *spare, double *out
    ) noexcept nogil:
        """The multinomial loss's."""
        cdef Py_ssize_t k, other
        cdef double top
        simd.softmax(u, self.K, spare, &top)
        for k in range(self.K):
            for other in range(k):
                out[k * (k - 1) // 2 + other] = self.weight(i) * spare[k] * spare[other]

    cdef void scalars(
        self, Call call, Py_ssize_t first, Py_ssize_t size, const double *u, double *out
    ) noexcept nogil:
        """`scalar` for consecutive rows."""
        cdef Py_ssize_t r
        cdef double squares = 0
        cdef const double *weights = NULL
        if self.weights != NULL:
            weights = self.weights + first
        if call.many == NULL:
            for r in range(size):
                out[r] = self.scalar(call, first + r, u[r])
            return
        call.many(Run(u, self.targets + first * self.columns, size, call.context, out, weights))
        if weights != NULL:
            for r in range(size):
                out[r] = out[r] * weights[r] if weights[r] else 0
        if self.in_python:
            simd.gather(out, NULL, size, out, 1, &squares)  # the quickest search for a NaN
            for r in range(size if isnan(squares) else 0):
                self.note_nan(first + r, u[r], out[r])

    cdef void differences(
        self, Py_ssize_t first, Py_ssize_t size, const double *u, const double *known, double *out
    ) noexcept nogil:
        """Curvatures from the derivative on either side of u, or above it if it is `known` at u.

        With no bound on the curvature, nothing says how short a step the derivative can register.
        Rows whose rise is lost in rounding then try one that is far longer.
        """
        cdef Py_ssize_t r
        cdef double *above = <double *>malloc(4 * size * sizeof(double))
        cdef double *below = above + size
        cdef double *high = below + size
        cdef const double *low = <const double *>high + size if known == NULL else known
        cdef double h, rise, step = self.step
        cdef bint again = False, lost, last = self.bounded
        for r in range(size):
            out[r] = -1 if above != NULL else NAN
        while above != NULL:
            for r in range(size):
                h = step + 1e-11 * fabs(u[r])
                above[r], below[r] = u[r] + h, u[r] - h * (known == NULL)
            self.scalars(self.derivative_call, first, size, above, high)
            if known == NULL:
                self.scalars(self.derivative_call, first, size, below, high + size)
            for r in range(size):
                rise = high[r] - low[r]
                lost = not last and fabs(rise) < 1e-12 * fabs(high[r])
                again |= lost
                if out[r] < 0 and not lost:
                    out[r] = max(rise / (above[r] - below[r]), 0.0)
            if last or not again:
                break
            step, last = max(1e3 * step, 1e-2), True
        free(above)

    cdef void evaluate_run(
        self, int order, Py_ssize_t first, Py_ssize_t size, const double *u, double *spare,
        double *out,
    ) noexcept nogil:
        """Values (order 0), derivatives (1), curvatures (2) or probabilities (3) of some rows."""
        cdef Py_ssize_t r, K = self.K
        cdef Call call = (
            self.value_call if order == 0 else
            self.derivative_call if order == 1 else self.second_call
        )
        cdef int begun = self.begin_calls()
        if call.function != NULL or call.wide != NULL:
            self.scalars(call, first, size, u, out)
        elif K == 1 and order == 2:
            self.differences(first, size, u, NULL, out)
        else:
            for r in range(size):
                if order == 0:
                    out[r] = self.value(first + r, u + r * K, spare)
                elif order == 1:
                    self.derivative(first + r, u + r * K, out + r * K)
                elif order == 2:
                    self.curvature(first + r, u + r * K, spare, out + r * self.pairs)
                else:
                    simd.softmax(u + r * K, K, out + r * K, spare)
        self.end_calls(begun)

    def evaluate(
        self, Py_ssize_t start, Py_ssize_t stop, const double[:, ::1] u, int order,
        double[:, ::1] out, const double[:, ::1] known=None,
    ):
        """`evaluate_run` for predictions that do not yet include the offsets.

        Given the `known` derivatives at u, it takes the curvatures by differences from those.
        """
        cdef Py_ssize_t size, k, K = self.K
        # NumPy code wants long arrays, but its temporaries should stay in the cache.
        cdef Py_ssize_t run_length = 12_000 if self.in_python else 1 + 255 // K
        cdef double[::1] shifted = np.empty(run_length * K), spare = np.empty(K)
        cdef const double *at
        with nogil:
            begun = self.begin_calls()
            while start < stop:
                size, at = min(run_length, stop - start), &u[start, 0]
                if self.offsets != NULL:
                    for k in range(size * K):
                        shifted[k] = at[k] + self.offsets[start * K + k]
                    at = &shifted[0]
                if known is None:
                    self.evaluate_run(order, start, size, at, &spare[0], &out[start, 0])
                else:
                    self.differences(start, size, at, &known[start, 0], &out[start, 0])
                start += size
            self.end_calls(begun)
