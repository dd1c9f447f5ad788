# What a quasi-Newton step needs of the rows, for one prediction a row, with nothing to allocate.

from libc.math cimport sqrt
from libc.string cimport memset

cdef enum:
    RUN = 256  # rows at most, which stay in cache between their prediction and their gradient

cdef enum:  # a line of sums. Each of the first three is followed by what its rounding has lost
    SLOPE = 0
    VALUE = 2
    PEARSON = 4
    SQUARES = 6
    GRADIENT = 7


cdef inline void add_up(const double *terms, Py_ssize_t size, double *total) noexcept nogil:
    """Kahan's sum, of the sums of runs."""
    cdef Py_ssize_t r, k
    cdef double[8] lanes = [0, 0, 0, 0, 0, 0, 0, 0]
    for r in range(size // 8):
        for k in range(8):
            lanes[k] += terms[8 * r + k]
    for r in range(size - size % 8, size):
        lanes[r % 8] += terms[r]
    cdef double before = total[0], more = total[1]
    for k in range(4):
        more += lanes[k] + lanes[k + 4]
    total[0] += more
    total[1] = more - (total[0] - before)


@cython.final
cdef class Trial:
    """The rows at the point w, whose last entry is the intercept. The caller moves w in place.

    `share(task)` calls task(part, start, stop) to cover the rows, as Workers.run does. The results
    are means over the rows. `product` is X x as of the last call of `gradient`.
    """

    cdef Matrix X
    cdef Terms terms
    cdef object share
    cdef list readers
    cdef const double[::1] w
    cdef double[:, ::1] product, slopes, sums
    cdef Py_ssize_t run_length

    def __init__(self, Matrix X, Terms terms, w, product, slopes, share, Py_ssize_t parts):
        self.X, self.terms, self.w, self.share = X, terms, w, share
        self.product, self.slopes = product, slopes
        self.readers = [Reader(X) for _ in range(parts)]
        self.sums = spaced_zeros(parts, GRADIENT + X.p)
        self.run_length = max(4, min(RUN, 2**13 * X.n // (X.start(X.n) + 1) // 4 * 4))

    def gradient(self, double[::1] out):
        """One visit to the rows."""
        cdef Py_ssize_t j
        self.visit(self._sweep)
        for j in range(self.X.p):
            out[j] = self.mean(GRADIENT + j)
        out[self.X.p] = self.mean(SLOPE)

    def shifted(self):
        """For another intercept, the derivative in it, and the rows' mean squared derivative."""
        self.visit(self._shift)
        return self.mean(SLOPE), self.mean(SQUARES)

    def values(self):
        """The loss, and the squared derivative over the curvature."""
        self.visit(self._evaluate)
        return self.mean(VALUE), self.mean(PEARSON)

    cdef int visit(self, task) except -1:
        memset(&self.sums[0, 0], 0, 8 * self.sums.shape[0] * self.sums.shape[1])
        self.share(task)
        return 0

    cdef double mean(self, Py_ssize_t place) noexcept:
        cdef Py_ssize_t part
        cdef double total = 0
        for part in range(self.sums.shape[0]):
            total += self.sums[part, place]
        return total / self.X.n

    cdef inline void predict(self, Py_ssize_t first, Py_ssize_t size, double *u) noexcept nogil:
        cdef Py_ssize_t r
        cdef double b = self.w[self.X.p]
        cdef const double *product = &self.product[first, 0]
        for r in range(size):
            u[r] = product[r] + b
        for r in range(size if self.terms.offsets != NULL else 0):
            u[r] += self.terms.offsets[first + r]

    cdef void derive(self, Py_ssize_t first, Py_ssize_t size, double *sums) noexcept nogil:
        cdef double[RUN] u
        cdef double squares
        cdef double *slopes = &self.slopes[first, 0]
        self.predict(first, size, u)
        self.terms.evaluate_run(1, first, size, u, NULL, slopes)
        add_up(slopes, size, sums + SLOPE)
        simd.gather(slopes, NULL, size, slopes, 1, &squares)
        sums[SQUARES] += squares

    def _sweep(self, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop):
        cdef Reader reader = self.readers[part]
        cdef double *sums = &self.sums[part, 0]
        cdef Py_ssize_t size
        with nogil:
            while start < stop:
                size = min(self.run_length, stop - start)
                self.X.gather_run(start, size, &self.w[0], 1, &self.product[start, 0], reader)
                self.derive(start, size, sums)
                self.X.scatter_run(start, size, &self.slopes[start, 0], 1, sums + GRADIENT, reader)
                start += size

    def _shift(self, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop):
        with nogil:
            while start < stop:
                self.derive(start, min(RUN, stop - start), &self.sums[part, 0])
                start += RUN

    def _evaluate(self, Py_ssize_t part, Py_ssize_t start, Py_ssize_t stop):
        cdef double[RUN] u, out
        cdef Py_ssize_t r, size
        cdef const double *slopes
        with nogil:
            while start < stop:
                size, slopes = min(RUN, stop - start), &self.slopes[start, 0]
                self.predict(start, size, u)
                self.terms.evaluate_run(0, start, size, u, NULL, out)
                add_up(out, size, &self.sums[part, VALUE])
                self.terms.evaluate_run(2, start, size, u, NULL, out)
                for r in range(size):
                    out[r] = slopes[r] / (out[r] + 1e-300) * slopes[r]
                add_up(out, size, &self.sums[part, PEARSON])
                start += size


def secant_update(double[:, ::1] H, const double[:, ::1] secant):
    """The update of Broyden, Fletcher, Goldfarb and Shanno, after which H step = change.

    Those are the lines of `secant`. Unless both H and the change curve along the step, H stays.
    """
    cdef Py_ssize_t i, size = secant.shape[1]
    cdef const double *step = &secant[0, 0]
    cdef const double *change = &secant[1, 0]
    cdef double[:, ::1] lines = np.empty((2, size))
    cdef double *old = &lines[0, 0]
    cdef double *new = &lines[1, 0]
    cdef double modelled, seen, factor
    simd.gather_run(&H[0, 0], size, size, step, old)
    simd.gather(old, NULL, size, step, 1, &modelled)
    simd.gather(change, NULL, size, step, 1, &seen)
    if not (0 < modelled < INFINITY and 0 < seen < INFINITY):
        return
    for i in range(size):
        old[i], new[i] = old[i] / sqrt(modelled), change[i] / sqrt(seen)
    for i in range(size):
        factor = -old[i]
        simd.scatter(new, NULL, size, new + i, 1, &H[i, 0])
        simd.scatter(old, NULL, size, &factor, 1, &H[i, 0])
