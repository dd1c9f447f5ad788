# The terms of the sum: each row's weighted loss as a function of its K predictions.
#
# The multinomial loss has a Hessian that is a sum over pairs of classes k > l, namely
# P_k P_l (e_k - e_l)(e_k - e_l)^T. A row's curvature is one number per pair; a scalar loss has one.

from libc.math cimport isfinite, log

cdef extern from "Python.h" nogil:
    ctypedef int PyGILState_STATE
    PyGILState_STATE PyGILState_Ensure()
    void PyGILState_Release(PyGILState_STATE state)


cdef inline double softmax(const double *u, Py_ssize_t K, double *P) noexcept nogil:
    """Fill P with the probabilities, and return the largest u's, inverted."""
    cdef Py_ssize_t k
    cdef double top = u[0], total = 0, inverse
    for k in range(1, K):
        top = max(top, u[k])
    for k in range(K):
        P[k] = u[k] - top
    simd.exp(P, K)
    for k in range(K):
        total += P[k]
    inverse = 1 / total
    for k in range(K):
        P[k] *= inverse
    return total


@cython.final
cdef class Terms:
    """Targets, weights with mean 1, offsets and a loss. K > 1 means the multinomial loss."""

    cdef readonly Py_ssize_t K, pairs
    # The first finite prediction at which the loss gave NaN, for the caller to report.
    cdef public Py_ssize_t nan_row
    cdef readonly double nan_u
    cdef object owners
    cdef const double *y
    cdef const double *weights
    cdef const double *offsets
    cdef Call value_call, derivative_call, second_call
    cdef bint in_python

    def __init__(
        self, y, weights, offsets, K, Function value, Function derivative, Function second
    ):
        self.owners = y, weights, offsets, value, derivative, second
        self.y = <const double *>address(y)
        self.weights = <const double *>address(weights)
        self.offsets = <const double *>address(offsets)
        self.K, self.pairs, self.nan_row = K, max(1, K * (K - 1) // 2), -1
        if value is not None:
            self.value_call = value.call
        if derivative is not None:
            self.derivative_call = derivative.call
        if second is not None:
            self.second_call = second.call
        self.in_python = isinstance(derivative, Callback)

    # A loop that calls a Python loss keeps the GIL between these two. Python then shares it fairly,
    # whereas dropping it for an instant after each call starves other threads for the whole loop.

    cdef inline int begin_calls(self) noexcept nogil:
        return <int>PyGILState_Ensure() if self.in_python else 0

    cdef inline void end_calls(self, int begun) noexcept nogil:
        if self.in_python:
            PyGILState_Release(<PyGILState_STATE>begun)

    cdef inline void prefetch_row(self, Py_ssize_t i) noexcept nogil:
        prefetch(self.y + i)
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
        result = call.function(u, self.y[i], call.context)
        if result != result and fabs(u) < 1e100 and self.nan_row < 0:
            self.nan_row, self.nan_u = i, u
        return weight * result

    cdef inline double value(self, Py_ssize_t i, const double *u, double *spare) noexcept nogil:
        cdef Py_ssize_t k
        if self.K == 1:
            return self.scalar(self.value_call, i, u[0])
        cdef double top = u[0], own = u[<Py_ssize_t>self.y[i]]
        for k in range(1, self.K):
            top = max(top, u[k])
        return self.weight(i) * (log(softmax(u, self.K, spare)) + (top - own))

    cdef inline void derivative(self, Py_ssize_t i, const double *u, double *out) noexcept nogil:
        cdef Py_ssize_t k
        if self.K == 1:
            out[0] = self.scalar(self.derivative_call, i, u[0])
            return
        softmax(u, self.K, out)
        out[<Py_ssize_t>self.y[i]] -= 1
        for k in range(self.K):
            out[k] *= self.weight(i)

    cdef inline void curvature(
        self, Py_ssize_t i, const double *u, double *spare, double *out
    ) noexcept nogil:
        cdef Py_ssize_t k, other
        cdef double rise, h
        if self.K > 1:
            softmax(u, self.K, spare)
            for k in range(self.K):
                for other in range(k):
                    out[k * (k - 1) // 2 + other] = self.weight(i) * spare[k] * spare[other]
        else:  # the loss has no second derivative
            h = 1e-5 + 1e-10 * fabs(u[0])
            rise = self.scalar(self.derivative_call, i, u[0] + h)
            rise -= self.scalar(self.derivative_call, i, u[0] - h)
            out[0] = max(rise / (2 * h), 0.0)

    cdef void evaluate_run(
        self, int order, Py_ssize_t first, Py_ssize_t size, const double *u, double *spare,
        double *out,
    ) noexcept nogil:
        """Values (order 0), derivatives (1) or curvatures (2) of consecutive rows."""
        cdef Py_ssize_t r, K = self.K
        cdef Call call = (
            self.value_call if order == 0 else
            self.derivative_call if order == 1 else self.second_call
        )
        cdef int begun = self.begin_calls()
        if call.many != NULL:
            call.many(Run(u, self.y + first, size, call.context, out))
            if self.weights != NULL:
                for r in range(size):
                    out[r] = out[r] * self.weights[first + r] if self.weights[first + r] else 0
        elif call.function != NULL:
            for r in range(size):
                out[r] = self.scalar(call, first + r, u[r])
        else:
            for r in range(size):
                if order == 0:
                    out[r] = self.value(first + r, u + r * K, spare)
                elif order == 1:
                    self.derivative(first + r, u + r * K, out + r * K)
                else:
                    self.curvature(first + r, u + r * K, spare, out + r * self.pairs)
        self.end_calls(begun)

    def evaluate(
        self, Py_ssize_t start, Py_ssize_t stop, const double[:, ::1] u, int order,
        double[:, ::1] out, const int64_t[::1] rows=None,
    ):
        """`evaluate_run` for predictions that do not yet include the offsets."""
        cdef Py_ssize_t first, size, k, K = self.K
        cdef bint listed = rows is not None
        cdef Py_ssize_t run_length = 1 if listed else 1 + 255 // K
        cdef double[::1] shifted = np.empty(run_length * K), spare = np.empty(K)
        cdef const double *at
        with nogil:
            begun = self.begin_calls()
            while start < stop:
                first, size = rows[start] if listed else start, min(run_length, stop - start)
                at = &u[start, 0]
                if self.offsets != NULL:
                    for k in range(size * K):
                        shifted[k] = at[k] + self.offsets[first * K + k]
                    at = &shifted[0]
                self.evaluate_run(order, first, size, at, &spare[0], &out[start, 0])
                start += size
            self.end_calls(begun)
