# A primal active-set method for a quadratic under an L1 penalty and bounds (Nocedal and Wright
# 2006, section 16.5).
#
# A penalty table has a line for each entry of x: its ridge, lasso, lower bound and upper bound.

from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt


cdef inline double prox_entry(
    double x, double slope, double curvature, const double *penalty
) noexcept nogil:
    """ElasticNet.prox for one entry."""
    cdef double shrunk = shrink(curvature * x - slope, penalty[1])
    if curvature + penalty[0] <= 0:  # the model is straight, and has a minimum only on a kink
        return min(max(0.0, penalty[2]), penalty[3]) if fabs(slope) < penalty[1] else x
    return min(max(shrunk / (curvature + penalty[0]), penalty[2]), penalty[3])


cdef inline bint is_free(double x, const double *penalty) noexcept nogil:
    return (x != 0 or penalty[1] == 0) and penalty[2] < x < penalty[3]


def absolute_slope(const double[::1] x, const double[::1] direction):
    """The one-sided slope of |x|_1."""
    cdef Py_ssize_t j
    cdef double total = 0
    for j in range(x.shape[0]):
        if direction[j] != 0:
            total += fabs(direction[j]) if x[j] == 0 else copysign(1, x[j]) * direction[j]
    return total


def snap_to_zero(double[::1] x, const double[::1] step):
    """Zero the entries of x that are only the rounding error of the step that led there."""
    cdef Py_ssize_t j
    for j in range(x.shape[0]):
        x[j] = 0 if fabs(x[j]) < 4 * DBL_EPSILON * fabs(step[j]) else x[j]


@cython.final
cdef class ActiveSet:
    """Minimises a penalty table plus the quadratic with Hessian A and this gradient at x.

    x and the gradient change in place. `members` are the free entries, at no kink or bound, and L
    is the Cholesky factor of their Hessian, which follows as they come and go.
    """

    cdef const double[:, ::1] A, penalty
    cdef double[:, ::1] L
    cdef double[::1] x, gradient, slope, move, clipped, change, other
    cdef int64_t[::1] members
    cdef uint8_t[::1] is_member
    cdef Py_ssize_t size, count

    def __init__(self, A, penalty, x, gradient):
        self.A, self.penalty, self.x, self.gradient = A, penalty, x, gradient
        self.size, self.count = len(x), 0
        self.L = np.empty((self.size, self.size))
        self.slope, self.move, self.clipped, self.change, self.other = np.empty((5, self.size))
        self.members, self.is_member = np.empty(self.size, np.int64), np.zeros(self.size, np.uint8)

    def descend(self, int epochs):
        """Cyclic coordinate descent."""
        cdef Py_ssize_t j
        cdef double new, move
        with nogil:
            for _ in range(epochs):
                for j in range(self.size):
                    new = prox_entry(self.x[j], self.gradient[j], self.A[j, j], &self.penalty[j, 0])
                    move = new - self.x[j]
                    if move != 0:
                        self.x[j] = new
                        simd.scatter(&self.A[j, 0], NULL, self.size, &move, 1, &self.gradient[0])

    def follow(self):
        """Update L for x. If a new factor would be cheaper, return the Hessian to make it from."""
        cdef Py_ssize_t i, j, changes = 0, free = 0
        for j in range(self.size):
            free += is_free(self.x[j], &self.penalty[j, 0])
            changes += is_free(self.x[j], &self.penalty[j, 0]) != self.is_member[j]
        if changes <= min(4 + free // 40, 40) or free <= 64:
            for i in range(self.count - 1, -1, -1):
                if not is_free(self.x[self.members[i]], &self.penalty[self.members[i], 0]):
                    self.remove(i)
            for j in range(self.size):
                if is_free(self.x[j], &self.penalty[j, 0]) and not self.is_member[j]:
                    self.append(j)
            return None
        self.count = 0
        for j in range(self.size):
            self.is_member[j] = is_free(self.x[j], &self.penalty[j, 0])
            self.members[self.count] = j
            self.count += self.is_member[j]
        cdef double[:, ::1] block = np.empty((self.count, self.count))
        for i in range(self.count):
            for j in range(self.count):
                block[i, j] = self.A[self.members[i], self.members[j]]
            block[i, i] += self.penalty[self.members[i], 0]
        return block.base

    def load(self, factor):
        self.L.base[:self.count, :self.count] = factor

    cdef inline double curvature(self, Py_ssize_t j) noexcept:
        return self.A[j, j] + self.penalty[j, 0]

    cdef void solve_lower(self, double *b) noexcept:
        cdef Py_ssize_t i
        cdef double known
        for i in range(self.count):
            simd.gather(&self.L[i, 0], NULL, i, b, 1, &known)
            b[i] = (b[i] - known) / self.L[i, i]

    cdef void append(self, Py_ssize_t j) noexcept:
        cdef Py_ssize_t i
        cdef double known
        cdef double *line = &self.L[self.count, 0]
        for i in range(self.count):
            line[i] = self.A[j, self.members[i]]
        self.solve_lower(line)
        simd.gather(line, NULL, self.count, line, 1, &known)
        line[self.count] = sqrt(max(fabs(self.curvature(j) - known), 1e-13 * self.curvature(j)))
        self.members[self.count], self.is_member[j] = j, True
        self.count += 1

    cdef void remove(self, Py_ssize_t place) noexcept:
        """The later lines move up, and rotations take away what then lies above the diagonal."""
        cdef Py_ssize_t i, k
        cdef double carried, following
        cdef double *cosines = &self.change[0]
        cdef double *sines = &self.other[0]
        self.is_member[self.members[place]] = False
        self.count -= 1
        for i in range(place, self.count):
            self.members[i] = self.members[i + 1]
            memcpy(&self.L[i, 0], &self.L[i + 1, 0], 8 * place)
            carried = self.L[i + 1, place]
            for k in range(place, i):
                following = self.L[i + 1, k + 1]
                self.L[i, k] = cosines[k] * carried + sines[k] * following
                carried = cosines[k] * following - sines[k] * carried
            following = self.L[i + 1, i + 1]
            self.L[i, i] = sqrt(carried * carried + following * following)
            cosines[i], sines[i] = carried / self.L[i, i], following / self.L[i, i]

    cdef double curvature_along(self, const double *move, double *change) noexcept:
        """The curvature along a move of the members, and the change in the gradient."""
        cdef Py_ssize_t i, j
        cdef double total = 0
        memset(change, 0, 8 * self.size)
        for i in range(self.count):
            simd.scatter(&self.A[self.members[i], 0], NULL, self.size, &move[i], 1, change)
        for i in range(self.count):
            j = self.members[i]
            total += move[i] * (change[j] + self.penalty[j, 0] * move[i])
        return total

    cdef inline double stop(self, Py_ssize_t j, double move) noexcept:
        """Where an entry ends, if no kink or bound can be passed."""
        cdef double end = self.x[j] + move
        if self.penalty[j, 1] > 0 and (end < 0) != (self.x[j] < 0):
            end = 0
        return min(max(end, self.penalty[j, 2]), self.penalty[j, 3])

    def step(self):
        """Go towards the best point with the same kinks and signs. True if nothing was in the way.

        Otherwise it holds every entry at the kink that it meets, or stops where the first one does.
        """
        cdef Py_ssize_t i, j, first = -1, met = 0
        cdef double *move = &self.move[0]
        cdef double *change = &self.change[0]
        cdef double factor, end, slope = 0, clipped_slope = 0, t = 1
        for i in range(self.count):
            j = self.members[i]
            self.slope[i] = self.gradient[j] + self.penalty[j, 0] * self.x[j]
            self.slope[i] += copysign(self.penalty[j, 1], self.x[j])
            move[i] = -self.slope[i]
        self.solve_lower(move)
        for i in range(self.count - 1, -1, -1):
            move[i] /= self.L[i, i]
            factor = -move[i]
            simd.scatter(&self.L[i, 0], NULL, i, &factor, 1, move)
            slope += self.slope[i] * move[i]
        cdef double curvature = self.curvature_along(move, change)
        if not (slope < 0 and isfinite(curvature)):
            return True
        if curvature > -1.5 * slope:  # rounding has spoilt the factor
            t = -slope / curvature
        cdef double whole = t
        for i in range(self.count):
            j = self.members[i]
            end = self.stop(j, whole * move[i])
            self.clipped[i] = end - self.x[j]
            clipped_slope += self.slope[i] * self.clipped[i]
            if end != self.x[j] + whole * move[i]:
                met += 1
                if first < 0 or self.clipped[i] / move[i] < t:
                    first, t = i, self.clipped[i] / move[i]
        cdef bint clip = met > 0 and (
            clipped_slope + self.curvature_along(&self.clipped[0], &self.other[0]) / 2
            < t * (slope + t * curvature / 2)
        )
        for i in range(self.count):
            j = self.members[i]
            self.x[j] = self.stop(j, (whole if clip or i == first else t) * move[i])
        if clip:
            change, t = &self.other[0], 1
        simd.scatter(change, NULL, self.size, &t, 1, &self.gradient[0])
        return met == 0

    def is_optimal(self):
        """Whether no entry wants to leave its kink."""
        cdef Py_ssize_t j
        cdef double slope, lasso, x
        for j in range(self.size):
            x, lasso = self.x[j], self.penalty[j, 1]
            slope = self.gradient[j] + self.penalty[j, 0] * x
            if not is_free(x, &self.penalty[j, 0]) and (
                x < self.penalty[j, 3] and slope < (lasso if x < 0 else -lasso * (1 + 1e-12))
                or x > self.penalty[j, 2] and slope > (-lasso if x > 0 else lasso * (1 + 1e-12))
            ):
                return False
        return True

    def least_pivot(self):
        """The least part of a member's curvature that the earlier members do not explain."""
        cdef Py_ssize_t i
        cdef double least = 1
        for i in range(self.count):
            least = min(least, self.L[i, i] * self.L[i, i] / self.curvature(self.members[i]))
        return least
