# Coordinate descent on a quadratic with an L1 penalty.


def descend_coordinates(
    const double[:, ::1] H, const double[::1] l1, double[::1] x, double[::1] gradient, int sweeps
):
    """Lower a quadratic with Hessian H, plus sum(l1 |x|), keeping x and its gradient in step."""
    cdef Py_ssize_t j, size = x.shape[0]
    cdef double new, move
    with nogil:
        for _ in range(sweeps):
            for j in range(size):
                new = shrink(x[j] - gradient[j] / H[j, j], l1[j] / H[j, j])
                move = new - x[j]
                if move != 0:
                    x[j] = new
                    simd.scatter(&H[j, 0], NULL, size, &move, 1, &gradient[0])
