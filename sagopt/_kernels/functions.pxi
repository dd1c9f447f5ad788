# Functions of a prediction and a target, wherever they come from, behind one C signature.

from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_GetName, PyCapsule_GetPointer
from libc.math cimport INFINITY, NAN, copysign, fabs
from libc.string cimport memcpy

cdef extern from "family_forms.h" nogil:
    ctypedef double (*Scalar)(double u, double y, void *context) noexcept
    ctypedef struct Run:
        const double *u
        const double *y
        Py_ssize_t n
        void *context
        double *out
        const double *weights
    ctypedef void (*Vector)(Run run) noexcept

ctypedef double (*Wide)(double u, const double *y, void *context) noexcept nogil
ctypedef double (*FromDerivative)(double slope, double y) noexcept nogil

cdef struct Call:
    Scalar function
    Wide wide  # in its place, for a loss with several target columns
    Vector many  # the same function on arrays, or NULL
    FromDerivative curvature_from  # or NULL. See families.h
    void *context


cdef inline double call_once(const Call *call, double u, const double *y) noexcept nogil:
    if call.wide == NULL:
        return call.function(u, y[0], call.context)
    return call.wide(u, y, call.context)


cdef class Function:
    """A compiled function of (u, y). Subclasses keep alive whatever `call` points to."""

    cdef Call call
    cdef readonly Py_ssize_t columns
    cdef public object error

    def __cinit__(self):
        self.columns = 1

    def at(self, double u, double y):
        if self.columns != 1:
            raise TypeError(f"The loss takes {self.columns} targets.")
        return call_once(&self.call, u, &y)

    def map(self, const double[::1] u, const double[::1] y, double[::1] out):
        """y holds the targets row after row."""
        cdef Py_ssize_t i, n = out.shape[0]
        if u.shape[0] != n or y.shape[0] != n * self.columns:
            raise TypeError(f"The loss takes {self.columns} targets for each prediction.")
        with nogil:
            if self.call.many == NULL:
                for i in range(n):
                    out[i] = call_once(&self.call, u[i], &y[i * self.columns])
            elif n:
                self.call.many(Run(&u[0], &y[0], n, self.call.context, &out[0], NULL))


cdef class Pointer(Function):
    """The function inside a `scipy.LowLevelCallable`."""

    cdef object owner

    def __init__(self, low_level, Py_ssize_t columns=1):
        capsule = tuple.__getitem__(low_level, 0)
        cdef void *function = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))
        self.owner, self.columns = low_level, columns
        if columns == 1:
            self.call.function = <Scalar>function
        else:
            self.call.wide = <Wide>function
        self.call.context = PyCapsule_GetContext(capsule)


cdef class Callback(Function):
    """A Python callable. Its first exception waits in `error` until the kernel returns.

    `rescue(error, u)` gives a number to go on with in place of an exception, or else None.
    """

    cdef object on_floats, on_arrays, rescue

    def __init__(self, method, rescue, Py_ssize_t columns=1):
        self.on_floats, self.rescue, self.columns = method, rescue, columns
        if columns == 1:
            self.call.function = call_python
        else:
            self.call.wide = call_python_wide
        self.call.context = <void *>self

    def use(self, on_floats, on_arrays):
        """`on_arrays(u, *y)` is given arrays of its own, and returns a float64 vector."""
        self.on_floats, self.on_arrays = on_floats, on_arrays
        self.call.many = NULL
        if on_arrays is not None:
            self.call.many = call_python_many

    cdef double failed(self, error, double u) noexcept:
        substitute = self.rescue(error, u)
        if substitute is not None:
            return substitute
        self.error = error
        return NAN

    cdef fill(self, Run run):
        cdef Py_ssize_t i, k, count = run.n
        cdef double[::1] part
        if run.weights != NULL:
            for i in range(run.n):
                count -= run.weights[i] == 0
        if count == run.n:
            run.weights = NULL
        arguments = [np.empty(count) for _ in range(1 + self.columns)]
        for k in range(1 + self.columns if count else 0):
            part = arguments[k]
            if k == 0:
                pick(run, run.u, 1, &part[0])
            else:
                pick(run, run.y + k - 1, self.columns, &part[0])
        cdef const double[::1] found = self.on_arrays(*arguments) if count else arguments[0]
        if count == run.n > 0:
            memcpy(run.out, &found[0], count * sizeof(double))
            return
        k = 0
        for i in range(run.n):
            if run.weights[i] != 0:
                run.out[i] = found[k]
                k += 1
            else:
                run.out[i] = 0


cdef inline void pick(Run run, const double *source, Py_ssize_t stride, double *to) noexcept:
    """Copy the entries of the rows that count."""
    cdef Py_ssize_t i
    if run.weights == NULL:
        for i in range(run.n):
            to[i] = source[i * stride]
        return
    for i in range(run.n):
        if run.weights[i] != 0:
            to[0] = source[i * stride]
            to += 1


cdef double call_python(double u, double y, void *context) noexcept with gil:
    cdef Callback callback = <Callback>context
    if callback.error is not None:
        return NAN
    try:
        return callback.on_floats(u, y)
    except BaseException as error:
        return callback.failed(error, u)


cdef double call_python_wide(double u, const double *y, void *context) noexcept with gil:
    cdef Callback callback = <Callback>context
    if callback.error is not None:
        return NAN
    try:
        return callback.on_floats(u, *[y[k] for k in range(callback.columns)])
    except BaseException as error:
        return callback.failed(error, u)


cdef void call_python_many(Run run) noexcept with gil:
    cdef Callback callback = <Callback>run.context
    cdef Py_ssize_t i
    if callback.error is None:
        try:
            callback.fill(run)
            return
        except BaseException as error:
            callback.failed(error, 0)
    # One row's overflow must not spoil the others. After any other error these calls give NaN.
    for i in range(run.n):
        if run.weights == NULL or run.weights[i] != 0:
            run.out[i] = call_once(&callback.call, run.u[i], run.y + i * callback.columns)
