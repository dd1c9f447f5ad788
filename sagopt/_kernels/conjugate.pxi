# Conjugate gradients on the Hessian of some rows. _methods/newton/conjugate.py has the iteration.
#
# Vectors are shaped like w. In a product each job takes some rows, and otherwise some columns.

from libc.string cimport memset

cdef extern from "products.h" nogil:
    double curved_row_16(const float *, const uint16_t *, ptrdiff_t, const double *, double, double,
                         double *)
    double curved_row_32(const float *, const int32_t *, ptrdiff_t, const double *, double, double,
                         double *)

cdef enum Stage:
    MULTIPLY, COLLECT, ADVANCE, TURN


def compact_rows(
    Py_ssize_t start, Py_ssize_t stop, Matrix X, const int32_t[::1] numbers, float[::1] values,
    columns,
):
    """Copy sparse rows as float32, with new column numbers in int32 or uint16."""
    cdef Reader reader = Reader(X)
    cdef Py_ssize_t i, k, at
    cdef void *out = address(columns)
    cdef bint short_numbers = columns.itemsize == 2
    cdef Row row
    with nogil:
        for i in range(start, stop):
            row, at = X.row(i, reader), X.start(i)
            for k in range(row.size):
                values[at + k] = <float>row.a[k]
                if short_numbers:
                    (<uint16_t *>out)[at + k] = <uint16_t>numbers[row.j[k]]
                else:
                    (<int32_t *>out)[at + k] = numbers[row.j[k]]


cdef double compact_product(
    Matrix X, const int64_t *rows, Py_ssize_t count, const double *h, const double *x, double b,
    double *out,
) noexcept nogil:
    """`curved_product` for float32 rows as they lie. Returns the intercept's part."""
    cdef Py_ssize_t r, first, size
    cdef const float *a
    cdef double total = 0
    cdef bint leaps = X.start(X.n) > 32 * X.n  # over shorter rows the processor still sees a stream
    for r in range(count):
        if leaps and r + 2 < count and rows[r + 2] != rows[r + 1] + 1:
            first = X.start(rows[r + 2])
            size = min(X.start(rows[r + 2] + 1) - first, 96)
            prefetch_bytes(X.values + 4 * first, 4 * size)
            prefetch_bytes(X.columns + X.column_size * first, X.column_size * size)
        first = X.start(rows[r])
        a, size = <const float *>X.values + first, X.start(rows[r] + 1) - first
        if X.column_size == 2:
            total += curved_row_16(a, <uint16_t *>X.columns + first, size, x, b, h[rows[r]], out)
        else:
            total += curved_row_32(a, <int32_t *>X.columns + first, size, x, b, h[rows[r]], out)
    return total


cdef void curved_product(
    Matrix X, Reader reader, const int64_t *rows, Py_ssize_t count, const double *h,
    const double *P, Py_ssize_t K, const double *x, const double *b, double *out, double *b_out,
    double *v,
) noexcept nogil:
    """out += X^T H (X x + b) over the listed rows, each read once. Bends describes h and P."""
    cdef Py_ssize_t r, i, k
    cdef double mean
    cdef Row row
    if K == 1 and X.value_size == 4 and X.column_size in (2, 4) and X.center == NULL:
        b_out[0] += compact_product(X, rows, count, h, x, b[0], out)
        return
    for r in range(count):
        X.fetch_first_part(&rows[r], count - r)
        X.fetch_second_part(&rows[r], count - r)
        i = rows[r]
        row = X.row(i, reader)
        simd.gather(row.a, row.j, row.size, x, K, v)
        if K == 1:
            v[0] = h[i] * (v[0] + b[0])
            b_out[0] += v[0]
        else:
            mean = 0
            for k in range(K):
                v[k] += b[k]
                mean += P[i * K + k] * v[k]
            for k in range(K):
                v[k] = h[i] * P[i * K + k] * (v[k] - mean)
                b_out[k] += v[k]
        simd.scatter(row.a, row.j, row.size, v, K, out)


@cython.final
cdef class Conjugate:
    """The vectors for solving (H + ridge) step = residual, where H is the Hessian of `rows`.

    The preconditioner takes `means` off the columns, and then multiplies by `inverse`. `residual`
    is overwritten. Orders and answers have 3 + K numbers at most.
    """

    cdef readonly object step, way
    cdef Matrix X
    cdef Team team
    cdef Py_ssize_t p, K
    cdef const int64_t[::1] rows
    cdef const double[::1] h, ridge
    cdef const double[:, ::1] P, means, inverse
    cdef double[:, ::1] steps, ways, residual
    cdef double[:, ::1] product  # and then the preconditioned residual
    cdef double[:, ::1] tables  # as simd.h lays them out: each job's sums, and then `way`
    cdef bint planes  # that layout is not the vectors'
    cdef double[::1] order, answer

    def __init__(self, Team team, Matrix X, rows, h, P, ridge, means, inverse, residual):
        self.team, self.X, self.rows, self.h, self.P = team, X, rows, h, P
        self.ridge, self.means, self.inverse, self.residual = ridge, means, inverse, residual
        self.p, self.K = X.p, self.residual.shape[1]
        self.step, self.way = np.zeros_like(residual), np.zeros_like(residual)
        self.steps, self.ways, self.product = self.step, self.way, np.zeros_like(residual)
        self.planes = X.starts == NULL and self.K > 1
        self.tables = spaced_zeros(team.parts + self.planes, residual.size)
        self.order, self.answer = spaced_zeros(2, 3 + self.K)
        team.assign([ConjugatePart(self, part) for part in range(team.parts)])

    cdef double run(self, Stage stage, double first, double second) noexcept:
        self.order[0], self.order[1], self.order[2] = <int>stage, first, second
        with nogil:
            self.team.step(&self.order[0], &self.answer[0])
        return self.answer[self.K]

    def multiply(self, Py_ssize_t start, Py_ssize_t stop):
        """Add some of the rows to the product with `way`, which begins afresh at the first."""
        self.run(MULTIPLY, start, stop)

    def bend(self):
        """Finish the product, and return its inner product with `way`."""
        cdef Py_ssize_t k, part, p = self.p
        cdef double total = self.run(COLLECT, 0, 0)
        for k in range(self.K):
            self.product[p, k] = 0
            for part in range(self.team.parts):
                self.product[p, k] += self.tables[part, p * self.K + k]
            total += self.product[p, k] * self.ways[p, k]
        return total

    def advance(self, double length):
        """Go so far along `way`. Returns the new residual times its preconditioned form."""
        cdef Py_ssize_t k, p = self.p, K = self.K
        cdef double energy, mean = 0
        for k in range(K):
            self.steps[p, k] += length * self.ways[p, k]
            self.residual[p, k] -= length * self.product[p, k]
        energy = self.run(ADVANCE, length, 0)
        for k in range(K):
            self.product[p, k] = self.residual[p, k] * self.inverse[p, k] - self.answer[k]
            mean += self.product[p, k] / K
        for k in range(K):
            if K > 1:  # the loss cannot see a shift common to all classes
                self.product[p, k] -= mean
            energy += self.residual[p, k] * self.product[p, k]
        return energy

    def turn(self, double share):
        """The next `way` is the preconditioned residual, plus this share of the last."""
        cdef Py_ssize_t k, p = self.p
        self.run(TURN, share, 0)
        for k in range(self.K):
            self.ways[p, k] = self.product[p, k] + share * self.ways[p, k]


@cython.final
cdef class ConjugatePart(Job):
    """Its answer is a sum for each class, and an inner product."""

    cdef PyObject *owner  # which outlives each step
    cdef Reader reader
    cdef Py_ssize_t part, first, last
    cdef double[::1] room

    def __init__(self, Conjugate owner, Py_ssize_t part):
        parts = owner.team.parts
        self.owner, self.part, self.reader = <PyObject *>owner, part, Reader(owner.X)
        self.first, self.last = owner.p * part // parts, owner.p * (part + 1) // parts
        self.order_size, self.answer_size = 3, owner.K + 1
        self.room = spaced_zeros(1, owner.K)[0]

    cdef bint work(self, const double *order, double *answer) noexcept nogil:
        cdef int stage = <int>order[0]
        memset(answer, 0, 8 * self.answer_size)
        if stage == MULTIPLY:
            self.multiply(<Conjugate>self.owner, <Py_ssize_t>order[1], <Py_ssize_t>order[2])
        elif stage == COLLECT:
            self.collect(<Conjugate>self.owner, answer)
        elif stage == ADVANCE:
            self.advance(<Conjugate>self.owner, order[1], answer)
        else:
            self.turn(<Conjugate>self.owner, order[1])
        return False

    cdef void multiply(self, Conjugate c, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t parts = c.team.parts, size = c.p * c.K
        cdef Py_ssize_t first = start + (stop - start) * self.part // parts
        cdef Py_ssize_t last = start + (stop - start) * (self.part + 1) // parts
        cdef double *sums = &c.tables[self.part, 0]
        cdef const double *P = NULL
        if c.K > 1:
            P = &c.P[0, 0]
        if start == 0:
            memset(sums, 0, 8 * (size + c.K))
        curved_product(
            c.X, self.reader, &c.rows[first], last - first, &c.h[0],
            P, c.K,
            &c.tables[parts, 0] if c.planes else &c.ways[0, 0], &c.ways[c.p, 0], sums, sums + size,
            &self.room[0],
        )

    cdef void collect(self, Conjugate c, double *answer) noexcept nogil:
        cdef Py_ssize_t j, k, part, K = c.K, first = self.first, count = self.last - self.first
        cdef const double *way = &c.ways[first, 0]
        cdef const double *ridge = &c.ridge[first]
        cdef double *product = &c.product[first, 0]
        cdef double one = 1
        if K == 1:
            for j in range(count):
                product[j] = ridge[j] * way[j]
        else:
            for j in range(count):
                for k in range(K):
                    product[j * K + k] = ridge[j] * way[j * K + k]
        for part in range(c.team.parts):
            if not c.planes:
                simd.scatter(&c.tables[part, first * K], NULL, count * K, &one, 1, product)
                continue
            for k in range(K):
                for j in range(count):
                    product[j * K + k] += c.tables[part, k * c.p + first + j]
        simd.gather(way, NULL, count * K, product, 1, answer + K)

    cdef void advance(self, Conjugate c, double length, double *answer) noexcept nogil:
        cdef Py_ssize_t j, k, K = c.K, first = self.first, size = (self.last - self.first) * K
        cdef const double *means = &c.means[first, 0]
        cdef const double *inverse = &c.inverse[first, 0]
        cdef const double *b = &c.residual[c.p, 0]
        cdef double *r = &c.residual[first, 0]
        cdef double *z = &c.product[first, 0]
        cdef double only = b[0]
        simd.scatter(&c.ways[first, 0], NULL, size, &length, 1, &c.steps[first, 0])
        if K == 1:
            for j in range(size):
                r[j] -= length * z[j]
                z[j] = inverse[j] * (r[j] - means[j] * only)
            simd.gather(means, NULL, size, z, 1, answer)
        else:
            for j in range(self.last - self.first):
                for k in range(K):
                    r[j * K + k] -= length * z[j * K + k]
                    z[j * K + k] = inverse[j * K + k] * (r[j * K + k] - means[j * K + k] * b[k])
                    answer[k] += means[j * K + k] * z[j * K + k]
        simd.gather(r, NULL, size, z, 1, answer + K)

    cdef void turn(self, Conjugate c, double share) noexcept nogil:
        cdef Py_ssize_t j, k, K = c.K
        cdef const double *z = &c.product[0, 0]
        cdef double *way = &c.ways[0, 0]
        for j in range(self.first * K, self.last * K):
            way[j] = z[j] + share * way[j]
        for k in range(K if c.planes else 0):
            for j in range(self.first, self.last):
                c.tables[c.team.parts, k * c.p + j] = way[j * K + k]
