# Functions of a prediction and a target, wherever they come from, behind one C signature.

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, copysign, fabs

ctypedef double (*Scalar)(double u, double y, void *context) noexcept nogil

cdef struct Run:
    const double *u
    const double *y
    Py_ssize_t n
    void *context
    double *out

ctypedef void (*Vector)(Run run) noexcept nogil

cdef struct Call:
    Scalar function
    Vector many  # the same function on arrays, or NULL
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
