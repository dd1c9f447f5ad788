# Functions of a prediction and a target, wherever they come from, behind one C signature.

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, copysign, exp, fabs, log1p

ctypedef double (*Scalar)(double u, double y, void *context) noexcept nogil

cdef struct Call:
    Scalar function
    void *context


cdef class Function:
    """A compiled function of (u, y). Subclasses keep alive whatever `call` points to."""

    cdef Call call
    cdef public object error

    def at(self, double u, double y):
        return self.call.function(u, y, self.call.context)

    def map(self, const double[::1] u, const double[::1] y, double[::1] out):
        cdef Py_ssize_t i
        with nogil:
            for i in range(out.shape[0]):
                out[i] = self.call.function(u[i], y[i], self.call.context)


cdef class Pointer(Function):
    """The function inside a `scipy.LowLevelCallable`."""

    cdef object owner

    def __init__(self, low_level):
        capsule = tuple.__getitem__(low_level, 0)
        self.owner = low_level
        self.call.function = <Scalar>PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
        self.call.context = PyCapsule_GetContext(capsule)


cdef class Callback(Function):
    """A Python callable. Its first exception waits in `error` until the kernel returns."""

    cdef object method
    cdef bint may_overflow, odd

    def __init__(self, method, bint may_overflow, bint odd):
        self.method, self.may_overflow, self.odd = method, may_overflow, odd
        self.call.function = call_python
        self.call.context = <void *>self


cdef double call_python(double u, double y, void *context) noexcept with gil:
    cdef Callback callback = <Callback>context
    if callback.error is not None:
        return NAN
    try:
        return callback.method(u, y)
    except BaseException as error:
        # Searches probe far along an unbounded loss, where math.exp raises and C's exp gives inf.
        if callback.may_overflow and isinstance(error, OverflowError) and fabs(u) > 100:
            return copysign(INFINITY, u) if callback.odd else INFINITY
        callback.error = error
        return NAN


# The built-in losses. The context points to the loss's one parameter, if it has any.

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
    return ((y * u < 1) & (1 - y * u <= (<double *>gamma)[0])) / (<double *>gamma)[0]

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


cdef class Builtin(Function):
    """The value (order 0) or a derivative (order 1 or 2) of a built-in loss."""

    cdef double parameter

    def __init__(self, str name, int order, double parameter=0.0):
        cdef Scalar[3] found
        if name == "logistic":
            found = [logistic_value, logistic_derivative, logistic_second]
        elif name == "squared":
            found = [squared_value, squared_derivative, squared_second]
        elif name == "smoothed_hinge":
            found = [smoothed_hinge_value, smoothed_hinge_derivative, smoothed_hinge_second]
        elif name == "squared_hinge":
            found = [squared_hinge_value, squared_hinge_derivative, squared_hinge_second]
        elif name == "huber":
            found = [huber_value, huber_derivative, huber_second]
        elif name == "poisson":
            found = [poisson_value, poisson_derivative, poisson_second]
        else:
            raise KeyError(name)
        self.parameter = parameter
        self.call.function = found[order]
        self.call.context = &self.parameter
