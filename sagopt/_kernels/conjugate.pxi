# Conjugate gradients on a Hessian of hessians.pxi. The iteration and its end are left to Python.
#
# Vectors are shaped like w. In a product each job takes some rows, and otherwise some columns.

from libc.string cimport memset

cdef enum Stage:
    MULTIPLY, COLLECT, ADVANCE, TURN


@cython.final
cdef class Conjugate:
    """The vectors for solving (H + ridge) step = residual, where each thread has a part of H.

    The preconditioner takes `means` off the columns, and then multiplies by `inverse`. `residual`
    is overwritten. Orders and answers have 3 + K numbers at most.
    """

    cdef readonly object step, way
    cdef Team team
    cdef Py_ssize_t p, K
    cdef const double[::1] ridge
    cdef const double[:, ::1] means, inverse
    cdef double[:, ::1] steps, ways, residual
    cdef double[:, ::1] product  # and then the preconditioned residual
    cdef double[:, ::1] tables  # as H lays them out: each job's sums, and then `way`
    cdef bint planes  # that layout is not the vectors'
    cdef double[::1] order, answer

    def __init__(self, Team team, hessians, ridge, means, inverse, residual):
        cdef Hessian first = hessians[0]
        self.team, self.planes = team, first.planes
        self.ridge, self.means, self.inverse, self.residual = ridge, means, inverse, residual
        self.p, self.K = len(ridge), first.K
        self.step, self.way = np.zeros_like(residual), np.zeros_like(residual)
        self.steps, self.ways, self.product = self.step, self.way, np.zeros_like(residual)
        self.tables = spaced_zeros(team.parts + self.planes, residual.size)
        self.order, self.answer = spaced_zeros(2, 3 + self.K)
        team.assign([ConjugatePart(self, part, one) for part, one in enumerate(hessians)])

    cdef double run(self, Stage stage, double first, double second) noexcept:
        self.order[0], self.order[1], self.order[2] = <int>stage, first, second
        with nogil:
            self.team.step(&self.order[0], &self.answer[0])
        return self.answer[self.K]

    def multiply(self, Py_ssize_t start, Py_ssize_t stop):
        """Add some of H's items to the product with `way`, which begins afresh at the first."""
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
    cdef Hessian hessian
    cdef Py_ssize_t part, first, last

    def __init__(self, Conjugate owner, Py_ssize_t part, Hessian hessian):
        parts = owner.team.parts
        self.owner, self.part, self.hessian = <PyObject *>owner, part, hessian
        self.first, self.last = owner.p * part // parts, owner.p * (part + 1) // parts
        self.order_size, self.answer_size = 3, owner.K + 1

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
        cdef Py_ssize_t size = c.p * c.K
        cdef double *sums = &c.tables[self.part, 0]
        cdef const double *x = &c.tables[c.team.parts, 0] if c.planes else &c.ways[0, 0]
        if start == 0:
            memset(sums, 0, 8 * (size + c.K))
        self.hessian.multiply(start, stop, x, &c.ways[c.p, 0], sums, sums + size)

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
