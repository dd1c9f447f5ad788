# Sums over whole arrays, with no temporary array and none of BLAS's threads.
#
# They keep the GIL: Python loops call them at every step, and most arrays are short.

from cpython.buffer cimport (
    PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_IsContiguous, PyObject_CheckBuffer
)

cdef object float64 = np.float64


cdef object flat(array, const double **start, Py_ssize_t *size):
    """Find the entries in C order as float64. Returns their owner, which is a copy if need be."""
    cdef Py_buffer view
    cdef bint plain = False
    if PyObject_CheckBuffer(array):
        PyObject_GetBuffer(array, &view, PyBUF_STRIDES | PyBUF_FORMAT)
        plain = view.format[0] == b"d" and PyBuffer_IsContiguous(&view, b"C")
        start[0], size[0] = <const double *>view.buf, view.len // 8
        PyBuffer_Release(&view)
    return array if plain else flat(np.array(array, float64, order="C"), start, size)


def dot(first, second):
    """The inner product of two arrays of one shape."""
    cdef const double *a
    cdef const double *b
    cdef Py_ssize_t size, other
    cdef double total = 0
    first, second = flat(first, &a, &size), flat(second, &b, &other)
    if size != other:
        raise ValueError(f"Cannot multiply vectors of {size} and {other} entries.")
    simd.gather(a, NULL, size, b, 1, &total)
    return float64(total)


def add_scaled(double[:, ::1] y, double factor, const double[:, ::1] x):
    """y += factor x, in place."""
    simd.scatter(&x[0, 0], NULL, y.shape[0] * y.shape[1], &factor, 1, &y[0, 0])


def absolute_sum(array):
    cdef const double *a
    cdef Py_ssize_t i, k, size
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    array = flat(array, &a, &size)
    for i in range(size // 8):
        for k in range(8):
            sums[k] += fabs(a[8 * i + k])
    for i in range(size - size % 8, size):
        sums[0] += fabs(a[i])
    for k in range(1, 8):
        sums[0] += sums[k]
    return float64(sums[0])


cdef double largest_of(const double *a, Py_ssize_t size) noexcept:
    cdef Py_ssize_t i
    cdef uint64_t bits, most = 0
    cdef double value
    for i in range(size):  # without the sign, the bits are in the order of the values, NaN last
        memcpy(&bits, a + i, 8)
        most = max(most, bits << 1)
    most >>= 1
    memcpy(&value, &most, 8)
    return value


def largest(array):
    """The largest absolute value, or NaN if there is one, or 0 if there are no entries."""
    cdef const double *a
    cdef Py_ssize_t size
    array = flat(array, &a, &size)
    return float64(largest_of(a, size))


def checksum(const double[::1] values):
    """A checksum that depends on each value and its place."""
    cdef const uint64_t *bits = <const uint64_t *>&values[0]
    cdef uint64_t total = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(values.shape[0]):
            total += scramble(bits[i] + GOLDEN * <uint64_t>i)
    return total
