# Point-SAGA on dense rows with many classes, a block of rows at a time.
#
# A holds a block's rows (a, 1), with each column times the root of its step, so that every step
# is 1. w and d are in those units too, and have a line for each class.
#
# 1. The mean gradient and the penalty move w for the whole block at once.
# 2. One product gives the predictions, and a small one the Gram matrix G = A A^T.
# 3. The rows take their implicit steps in order. A step by delta in row j lowers the predictions of
#    a later row i by G[i, j] delta, so each row meets just what it would if w had moved.
# 4. One product, delta^T A, gives the change in both w and d.
#
# Only the products are in the type `real`. All that is summed over blocks is in float64.
# BLAS reads arrays by columns, so it sees each of them transposed.

from scipy.linalg.cython_blas cimport dgemm, dgemv, sgemm, sgemv

ctypedef fused real:
    float
    double

cdef extern from "blocks.h" nogil:
    void pack_row(const Simd *, const double *, const double *, ptrdiff_t, void *, int)
    void move_block(const Simd *, double *, double *, void *, const double *, ptrdiff_t, ptrdiff_t,
                    double, double, double, int)
    void keep_delta(const Simd *, const double *, ptrdiff_t, double *, void *, int)

cdef extern from "small_products.h" nogil:
    ctypedef struct SmallProducts:
        void (*dots)(const void *, ptrdiff_t, const void *, ptrdiff_t, ptrdiff_t,
                     void *) noexcept nogil
        void (*combine)(const void *, ptrdiff_t, ptrdiff_t, const void *, ptrdiff_t,
                        void *) noexcept nogil
    const SmallProducts *small_products(const Simd *, ptrdiff_t, ptrdiff_t, int)


cdef inline void gemm(
    char *flips, int m, int n, int k, real *A, int a_stride, real *B, int b_stride, real *C
) noexcept nogil:
    """C = A B, where `flips` says which of the two are transposed."""
    cdef real one = 1, zero = 0
    if real is float:
        sgemm(flips, flips + 1, &m, &n, &k, &one, A, &a_stride, B, &b_stride, &zero, C, &m)
    else:
        dgemm(flips, flips + 1, &m, &n, &k, &one, A, &a_stride, B, &b_stride, &zero, C, &m)


cdef inline void gemv(int m, int n, real factor, real *A, real *x, real *y) noexcept nogil:
    """y += factor A x."""
    cdef real one = 1
    cdef int stride = 1
    if real is float:
        sgemv("N", &m, &n, &factor, A, &m, x, &stride, &one, y, &stride)
    else:
        dgemv("N", &m, &n, &factor, A, &m, x, &stride, &one, y, &stride)


def block_steps(
    Matrix X, Terms terms, const int64_t[::1] rows, double[:, ::1] w, double[:, ::1] d,
    double[:, ::1] table, double[::1] curvatures, real[:, ::1] U, *, const double[::1] roots,
    const double[::1] ridges, const double[::1] q,
):
    """`implicit_steps` on w and d in place. Their lines are padded to a multiple of 16 entries.

    U is room for a block's predictions, each of which gives way to its delta. The rows of a block
    share one `q`, their mean, or step 4 would take two products.
    """
    cdef Reader reader = Reader(X)
    cdef int size = 0, K = terms.K, width = w.shape[1], longest = U.shape[0]
    cdef Py_ssize_t r, i, k, done = 0, count = rows.shape[0]
    cdef bint single = real is float
    cdef const SmallProducts *small = small_products(simd, K, width, single)
    dtype, doubles = np.asarray(U).dtype, width * sizeof(real) // 8
    cdef real[:, ::1] A = aligned_zeros((longest, doubles)).view(dtype)
    cdef real[:, ::1] W = aligned_zeros((K, doubles)).view(dtype)
    cdef real[:, ::1] G = np.empty((longest, longest), dtype)
    cdef double[:, ::1] lines = aligned_lines(3, 5 * whole_lines(K))
    cdef double *u = &lines[0, 0]
    cdef double *delta = &lines[1, 0]
    cdef double *stored
    cdef real *own
    cdef double h, rate = 0
    with nogil:
        begun = terms.begin_calls()
        while True:
            done += size
            size = min(longest, count - done)
            move_block(
                simd, &w[0, 0], &d[0, 0], &W[0, 0], &ridges[0], width, K, rate, size, X.n, single
            )
            if not size:
                break
            rate = 0
            for r in range(size):
                X.fetch_first_part(&rows[done + r], count - done - r)
                pack_row(simd, X.row(rows[done + r], reader).a, &roots[0], X.p, &A[r, 0], single)
                rate += q[rows[done + r]]
            rate = size / rate
            if small != NULL:
                small.dots(&A[0, 0], size, &W[0, 0], K, width, &U[0, 0])
                small.dots(&A[0, 0], size, &A[0, 0], size, width, &G[0, 0])
            else:
                gemm(b"TN", K, size, width, &W[0, 0], width, &A[0, 0], width, &U[0, 0])
                gemm(b"TN", size, size, width, &A[0, 0], width, &A[0, 0], width, &G[0, 0])
            for r in range(size):
                i, own, products = rows[done + r], &U[r, 0], &G[0, 0] + r * size
                h, stored = curvatures[i], &table[i, 0]
                if done + r + 2 < count:
                    prefetch_bytes(<char *>&table[rows[done + r + 2], 0], 8 * K)
                if done + size + r < count:
                    X.fetch_row(rows[done + size + r])
                gemv(K, r, <real>-rate, &U[0, 0], products, own)
                for k in range(K):
                    u[k] = own[k]
                terms.add_offset(i, u)
                solve_row(terms, i, u, stored, rate * products[r], &h, delta, &lines[2, 0])
                curvatures[i] = max(h, curvatures[i] / 3)
                keep_delta(simd, delta, K, stored, own, single)
            if small != NULL:
                small.combine(&U[0, 0], size, K, &A[0, 0], width, &W[0, 0])
            else:
                gemm(b"NT", width, K, size, &A[0, 0], width, &U[0, 0], K, &W[0, 0])
        terms.end_calls(begun)
