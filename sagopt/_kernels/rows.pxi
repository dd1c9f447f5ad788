# Access to the rows of X, in place, whatever its storage.
#
# `Matrix.row` presents every row as float64 values and int32 columns. Other types are converted
# one row at a time in a `Reader`, which stays in cache, so each kernel is written and built once.

cimport cython
from cpython.buffer cimport PyBUF_ANY_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint64_t

import math

import numpy as np

cdef extern from "simd.h" nogil:
    enum:
        PANEL
        PANEL_ROWS
        PANEL_SIZE
    ctypedef struct Simd:
        const char *name
        void (*gather)(const double *, const int32_t *, ptrdiff_t, const double *, ptrdiff_t,
                       double *) noexcept nogil
        void (*scatter)(const double *, const int32_t *, ptrdiff_t, const double *, ptrdiff_t,
                        double *) noexcept nogil
        void (*gather_run)(const double *, ptrdiff_t, ptrdiff_t, const double *,
                           double *) noexcept nogil
        void (*scatter_run)(const double *, ptrdiff_t, ptrdiff_t, const double *,
                            double *) noexcept nogil
        void (*squares_run)(const double *, ptrdiff_t, ptrdiff_t, const double *,
                            double *) noexcept nogil
        double (*softmax)(const double *, ptrdiff_t, double *, double *) noexcept nogil
        void (*widen)(const float *, ptrdiff_t, double *) noexcept nogil
        void (*subtract)(const double *, const double *, ptrdiff_t, double *) noexcept nogil
        double (*measure)(const double *, const int32_t *, ptrdiff_t, uint64_t *) noexcept nogil
        void (*measure_run)(const double *, ptrdiff_t, ptrdiff_t, double *,
                            uint64_t *) noexcept nogil
        int (*inspect)(const int32_t *, ptrdiff_t, ptrdiff_t) noexcept nogil
        void (*pack)(const double *, ptrdiff_t, const double *, ptrdiff_t, const double *,
                     double *, double *) noexcept nogil
        void (*gram)(const double *, const double *, ptrdiff_t, ptrdiff_t, ptrdiff_t,
                     double *) noexcept nogil
    const Simd *simd_level(int level)
    void prefetch(const void *address)

cdef extern from "products.h" nogil:
    double short_dot(const double *, const int32_t *, ptrdiff_t, const double *)
    void short_add(const double *, const int32_t *, ptrdiff_t, double, double *)

cdef extern from * nogil:
    """
    #ifdef __GNUC__
    #define prefetch_once(at) do { __builtin_prefetch(at, 0, 0); __asm__ volatile(""); } while (0)
    #else
    #define prefetch_once(at) ((void)(at))
    #endif
    """
    # For a line that is read once, and should not push others out of the outer caches.
    void prefetch_once(const void *address)

cdef enum:
    AHEAD = 10  # rows between a prefetch and its use
    LINE = 64  # bytes in a cache line
    PREFETCH_BYTES = 2048  # further into a row, the processor's own prefetcher has caught on
    CACHE_BYTES = 8 << 20  # values that may stay in the outermost cache from pass to pass

cdef struct Row:
    const double *a
    const int32_t *j  # NULL for a dense row
    Py_ssize_t size

cdef const Simd *simd


def instruction_sets():
    """The names of the instruction sets that run here, from the portable one to the widest."""
    return [simd_level(level).name.decode() for level in range(3) if simd_level(level) != NULL]


def use_instruction_set(name):
    global simd
    simd = simd_level(instruction_sets().index(name))


use_instruction_set(instruction_sets().pop())


cdef void *address(array) except? NULL:
    """Where a contiguous array starts, or NULL for None. The caller keeps the array alive."""
    cdef Py_buffer view
    if array is None:
        return NULL
    PyObject_GetBuffer(array, &view, PyBUF_ANY_CONTIGUOUS)
    cdef void *start = view.buf
    PyBuffer_Release(&view)
    return start


cdef Py_ssize_t whole_lines(Py_ssize_t size):
    """A count of doubles, rounded up to fill cache lines."""
    return (size * 8 + LINE - 1) // LINE * (LINE // 8)


cdef aligned_zeros(shape):
    """Zeros that start on a cache line, so that no vector in them straddles two."""
    size = math.prod(shape)
    room = np.zeros(size + LINE // 8)
    first = (-<size_t>address(room)) % LINE // 8
    return room[first:first + size].reshape(shape)


cdef double[:, ::1] aligned_lines(Py_ssize_t count, Py_ssize_t size):
    """Vectors of zeros, of at least this size, that each start on a cache line."""
    return aligned_zeros((count, whole_lines(size)))


cdef inline void stream_bytes(const char *start, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t at = 0
    size = min(size, <Py_ssize_t>PREFETCH_BYTES)
    while at < size:
        prefetch_once(start + at)
        at += LINE
    prefetch_once(start + size)


cdef inline void prefetch_bytes(const char *start, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t at = 0
    size = min(size, <Py_ssize_t>PREFETCH_BYTES)
    while at < size:
        prefetch(start + at)
        at += LINE
    prefetch(start + size)


@cython.final
cdef class Matrix:
    """A C-ordered array, or the three arrays of a CSR matrix whose row starts are valid.

    `center`, if given, is taken off each stored entry as it is read. Its columns must be in range.
    """

    cdef readonly Py_ssize_t n, p, longest
    cdef object arrays
    cdef const char *values
    cdef const char *columns
    cdef const char *starts
    cdef const double *center
    cdef bint plain  # dense, and readable as it lies
    cdef bint short_rows  # sparse, readable as they lie, and too short to be worth a call each
    cdef bint streamed  # sparse, and too large to stay in cache
    cdef Py_ssize_t lead  # rows between the fetch of a whole row and its use
    cdef Py_ssize_t value_size, column_size, start_size

    def __init__(self, n, p, longest, values, columns=None, starts=None, center=None):
        self.n, self.p, self.longest = n, p, longest
        self.arrays = values, columns, starts, center
        self.center = <const double *>address(center)
        self.plain = starts is None and center is None and values.itemsize == 8
        self.values, self.value_size = <const char *>address(values), values.itemsize
        self.streamed = starts is not None and values.nbytes > CACHE_BYTES
        # Far enough ahead to hide the wait, and near enough for the row to be in cache at its turn.
        self.lead = max(2, min(PREFETCH_BYTES * n // max(values.nbytes, 1), AHEAD // 2))
        if starts is not None:
            self.columns, self.column_size = <const char *>address(columns), columns.itemsize
            self.starts, self.start_size = <const char *>address(starts), starts.itemsize
            self.short_rows = values.itemsize == 8 and columns.itemsize == 4 and center is None
            self.short_rows &= len(values) < 32 * n

    cdef inline Py_ssize_t start(self, Py_ssize_t i) noexcept nogil:
        if self.starts == NULL:
            return i * self.p
        if self.start_size == 4:
            return (<const int32_t *>self.starts)[i]
        return (<const int64_t *>self.starts)[i]

    cdef inline Py_ssize_t size(self, Py_ssize_t i) noexcept nogil:
        return self.p if self.starts == NULL else self.start(i + 1) - self.start(i)

    cdef inline Row row(self, Py_ssize_t i, Reader reader) noexcept nogil:
        return self.entries(self.start(i), self.size(i), reader)

    cdef inline Row entries(self, Py_ssize_t first, Py_ssize_t size, Reader reader) noexcept nogil:
        """Consecutive entries of one row, by their place in the arrays."""
        cdef Py_ssize_t k
        cdef uint64_t column
        cdef Row row
        row.size = size
        if self.value_size == 8:
            row.a = <const double *>self.values + first
        else:
            simd.widen(<const float *>self.values + first, row.size, reader.a)
            row.a = reader.a
        if self.starts == NULL:
            row.j = NULL
        elif self.column_size == 4:
            row.j = <const int32_t *>self.columns + first
        elif self.column_size == 2:
            for k in range(row.size):
                reader.j[k] = (<const uint16_t *>self.columns)[first + k]
            row.j = reader.j
        else:
            for k in range(row.size):
                # A column out of range must stay out of range, for `scan` to find.
                column = (<const uint64_t *>self.columns)[first + k]
                reader.j[k] = <int32_t>column if column < <uint64_t>self.p else -1
            row.j = reader.j
        if self.center != NULL:
            if row.j == NULL:
                simd.subtract(row.a, self.center, row.size, reader.a)
            else:
                for k in range(row.size):
                    reader.a[k] = row.a[k] - self.center[row.j[k]]
            row.a = reader.a
        return row

    cdef inline Row stored_row(self, Py_ssize_t i) noexcept nogil:
        """`row`, if the matrix has `short_rows`."""
        cdef Py_ssize_t first = self.start(i)
        return Row(
            <const double *>self.values + first, <const int32_t *>self.columns + first,
            self.start(i + 1) - first,
        )

    cdef void gather_run(
        self, Py_ssize_t first, Py_ssize_t size, const double *x, Py_ssize_t K, double *u,
        Reader reader,
    ) noexcept nogil:
        """u = X[first:first + size] x."""
        cdef Py_ssize_t r
        cdef Row row
        if self.plain and K == 1:
            simd.gather_run(self.row(first, reader).a, size, self.p, x, u)
            return
        if self.short_rows and K == 1:
            for r in range(size):
                row = self.stored_row(first + r)
                u[r] = short_dot(row.a, row.j, row.size, x)
            return
        for r in range(size):
            row = self.row(first + r, reader)
            simd.gather(row.a, row.j, row.size, x, K, u + r * K)

    cdef void scatter_run(
        self, Py_ssize_t first, Py_ssize_t size, const double *factors, Py_ssize_t K, double *x,
        Reader reader,
    ) noexcept nogil:
        """x += X[first:first + size]^T factors."""
        cdef Py_ssize_t r
        cdef Row row
        if self.plain and K == 1:
            simd.scatter_run(self.row(first, reader).a, size, self.p, factors, x)
            return
        if self.short_rows and K == 1:
            for r in range(size):
                row = self.stored_row(first + r)
                short_add(row.a, row.j, row.size, factors[r], x)
            return
        for r in range(size):
            row = self.row(first + r, reader)
            simd.scatter(row.a, row.j, row.size, factors + r * K, K, x)

    cdef inline void fetch_row(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t first = self.start(i), size = self.size(i)
        prefetch_bytes(self.values + first * self.value_size, size * self.value_size)
        if self.starts != NULL:
            prefetch_bytes(self.columns + first * self.column_size, size * self.column_size)

    # A row is fetched in stages, each some rows before the next. The processor can wait for only a
    # few cache lines at once, so the two long stages go where a step does arithmetic, not reading.
    # Each takes the rows still to be run.

    cdef inline void fetch_starts(self, const int64_t *rows, Py_ssize_t left) noexcept nogil:
        cdef Py_ssize_t first
        if left > 2 * AHEAD and self.starts != NULL:
            prefetch(self.starts + rows[2 * AHEAD] * self.start_size)
        if left > AHEAD:
            first = self.start(rows[AHEAD])
            prefetch(self.values + first * self.value_size)
            if self.starts != NULL:
                prefetch(self.columns + first * self.column_size)

    cdef inline void fetch_first_part(self, const int64_t *rows, Py_ssize_t left) noexcept nogil:
        if self.starts == NULL:
            self.fetch(rows, left, self.values, self.value_size)
        else:
            self.fetch(rows, left, self.columns, self.column_size)

    cdef inline void fetch_second_part(self, const int64_t *rows, Py_ssize_t left) noexcept nogil:
        if self.starts != NULL:
            self.fetch(rows, left, self.values, self.value_size)

    cdef inline void fetch(
        self, const int64_t *rows, Py_ssize_t left, const char *array, Py_ssize_t size
    ) noexcept nogil:
        if left <= self.lead:
            return
        cdef Py_ssize_t first = self.start(rows[self.lead]), count = self.size(rows[self.lead])
        if self.streamed:
            stream_bytes(array + first * size, count * size)
        else:
            prefetch_bytes(array + first * size, count * size)


@cython.final
cdef class Reader:
    """Room for one converted row. Each kernel call has its own."""

    cdef object arrays
    cdef double *a
    cdef int32_t *j

    def __init__(self, Matrix X):
        self.arrays = np.empty(X.longest + 16), np.empty(X.longest + 32, np.int32)  # a gap after
        self.a = <double *>address(self.arrays[0])
        self.j = <int32_t *>address(self.arrays[1])
