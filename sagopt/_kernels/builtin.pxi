# The built-in losses. The context points to the loss's one parameter, if it has any.

from libc.math cimport exp, log1p


cdef double logistic_value(double u, double y, void *context) noexcept nogil:
    return max(-y * u, 0.0) + log1p(exp(-fabs(u)))

cdef double logistic_derivative(double u, double y, void *context) noexcept nogil:
    return -y / (1 + exp(y * u))

cdef double logistic_second(double u, double y, void *context) noexcept nogil:
    cdef double odds = exp(-fabs(u))
    return odds / ((1 + odds) * (1 + odds))

cdef double huber_value(double u, double y, void *delta) noexcept nogil:
    cdef double slope = huber_derivative(u, y, delta)
    return slope * (u - y - slope / 2)

cdef double huber_derivative(double u, double y, void *delta) noexcept nogil:
    return min(max(u - y, -(<double *>delta)[0]), (<double *>delta)[0])

cdef double huber_second(double u, double y, void *delta) noexcept nogil:
    return fabs(u - y) <= (<double *>delta)[0]

cdef double squared_value(double u, double y, void *context) noexcept nogil:
    return (u - y) * (u - y) / 2

cdef double squared_derivative(double u, double y, void *context) noexcept nogil:
    return u - y

cdef double squared_second(double u, double y, void *context) noexcept nogil:
    return 1

cdef double smoothed_hinge_value(double u, double y, void *gamma) noexcept nogil:
    cdef double slope = -y * smoothed_hinge_derivative(u, y, gamma)
    return slope * (1 - y * u - slope * (<double *>gamma)[0] / 2)

cdef double smoothed_hinge_derivative(double u, double y, void *gamma) noexcept nogil:
    return -y * min(max(1 - y * u, 0.0) / (<double *>gamma)[0], 1.0)

cdef double smoothed_hinge_second(double u, double y, void *gamma) noexcept nogil:
    cdef double width = (<double *>gamma)[0]
    return 1 / width if (y * u < 1) & (1 - y * u <= width) else 0

cdef double squared_hinge_value(double u, double y, void *context) noexcept nogil:
    return max(1 - y * u, 0.0) ** 2 / 2

cdef double squared_hinge_derivative(double u, double y, void *context) noexcept nogil:
    return -y * max(1 - y * u, 0.0)

cdef double squared_hinge_second(double u, double y, void *context) noexcept nogil:
    return y * u < 1

cdef double poisson_value(double u, double y, void *context) noexcept nogil:
    return exp(u) - y * u

cdef double poisson_derivative(double u, double y, void *context) noexcept nogil:
    return exp(u) - y

cdef double poisson_second(double u, double y, void *context) noexcept nogil:
    return exp(u)


# Array forms. The losses whose cost is in exp take a vector exp. In the others `each` becomes a
# loop with the function inlined, which the compiler vectorises.

cdef void logistic_values(Run run) noexcept nogil:
    for i in range(run.n):
        run.out[i] = -fabs(run.u[i])
    simd.exp(run.out, run.n)
    simd.log1p(run.out, run.n)
    for i in range(run.n):
        run.out[i] += max(-run.y[i] * run.u[i], 0.0)

cdef void logistic_derivatives(Run run) noexcept nogil:
    for i in range(run.n):
        run.out[i] = run.y[i] * run.u[i]
    simd.exp(run.out, run.n)
    for i in range(run.n):
        run.out[i] = -run.y[i] / (1 + run.out[i])

cdef void logistic_seconds(Run run) noexcept nogil:
    for i in range(run.n):
        run.out[i] = -fabs(run.u[i])
    simd.exp(run.out, run.n)
    for i in range(run.n):
        run.out[i] /= (1 + run.out[i]) * (1 + run.out[i])

cdef void poisson_values(Run run) noexcept nogil:
    poisson_seconds(run)
    for i in range(run.n):
        run.out[i] -= run.y[i] * run.u[i]

cdef void poisson_derivatives(Run run) noexcept nogil:
    poisson_seconds(run)
    for i in range(run.n):
        run.out[i] -= run.y[i]

cdef void poisson_seconds(Run run) noexcept nogil:
    for i in range(run.n):
        run.out[i] = run.u[i]
    simd.exp(run.out, run.n)

cdef inline void each(Scalar function, Run run) noexcept nogil:
    cdef double parameter = (<double *>run.context)[0]  # a copy, which no store can alias
    for i in range(run.n):
        run.out[i] = function(run.u[i], run.y[i], &parameter)

cdef void squared_values(Run run) noexcept nogil:
    each(squared_value, run)

cdef void squared_derivatives(Run run) noexcept nogil:
    each(squared_derivative, run)

cdef void squared_seconds(Run run) noexcept nogil:
    each(squared_second, run)

cdef void smoothed_hinge_values(Run run) noexcept nogil:
    each(smoothed_hinge_value, run)

cdef void smoothed_hinge_derivatives(Run run) noexcept nogil:
    each(smoothed_hinge_derivative, run)

cdef void smoothed_hinge_seconds(Run run) noexcept nogil:
    each(smoothed_hinge_second, run)


cdef class Builtin(Function):
    """The value (order 0) or a derivative (order 1 or 2) of a built-in loss."""

    cdef double parameter

    def __init__(self, str name, int order, double parameter=0.0):
        cdef Scalar[3] found
        cdef Vector[3] many = [NULL, NULL, NULL]
        if name == "logistic":
            found = [logistic_value, logistic_derivative, logistic_second]
            many = [logistic_values, logistic_derivatives, logistic_seconds]
        elif name == "squared":
            found = [squared_value, squared_derivative, squared_second]
            many = [squared_values, squared_derivatives, squared_seconds]
        elif name == "smoothed_hinge":
            found = [smoothed_hinge_value, smoothed_hinge_derivative, smoothed_hinge_second]
            many = [smoothed_hinge_values, smoothed_hinge_derivatives, smoothed_hinge_seconds]
        elif name == "squared_hinge":
            found = [squared_hinge_value, squared_hinge_derivative, squared_hinge_second]
        elif name == "huber":
            found = [huber_value, huber_derivative, huber_second]
        elif name == "poisson":
            found = [poisson_value, poisson_derivative, poisson_second]
            many = [poisson_values, poisson_derivatives, poisson_seconds]
        else:
            raise KeyError(name)
        self.parameter = parameter
        self.call.function, self.call.many = found[order], many[order]
        self.call.context = &self.parameter
