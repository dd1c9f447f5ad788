/* Products of matrices that fit in cache, for x86-64. simd.h must be included first.
 *
 * On these BLAS spends a third of its time in copying its arguments, and its threads slow it down.
 * Rows of A, B and W have `width` entries, a multiple of 16 that is at least 32. Each tile of a
 * result stays in registers, and one that would cross an edge repeats the last line.
 */
#define AT_MOST(i, last) ((i) < (last) ? (i) : (last))

typedef struct {
    /* C = A B^T, of m by n entries. If A is B, only the lower triangle is sure to be set. */
    void (*dots)(const void *A, ptrdiff_t m, const void *B, ptrdiff_t n, ptrdiff_t width, void *C);
    /* W = U^T A, for U of m by K entries. */
    void (*combine)(const void *U, ptrdiff_t m, ptrdiff_t K, const void *A, ptrdiff_t width,
                    void *W);
} SmallProducts;

#define SMALL_PRODUCTS(name, real, TARGET, BYTES, total)                                          \
    typedef real name##_vec __attribute__((vector_size(BYTES), aligned(4), may_alias));           \
    TARGET static void name##_dots(const void *A, ptrdiff_t m, const void *B, ptrdiff_t n,        \
                                   ptrdiff_t width, void *C) {                                    \
        ptrdiff_t length = width * sizeof(real) / BYTES;                                          \
        for (ptrdiff_t j = 0; j < n; j += 4)                                                      \
            for (ptrdiff_t i = A == B ? j : 0; i < m; i += 3) {                                   \
                const name##_vec *a[3], *b[4];                                                    \
                name##_vec sums[3][4] = {0};                                                      \
                for (int r = 0; r < 3; r++)                                                       \
                    a[r] = (name##_vec *)A + AT_MOST(i + r, m - 1) * length;                      \
                for (int c = 0; c < 4; c++)                                                       \
                    b[c] = (name##_vec *)B + AT_MOST(j + c, n - 1) * length;                      \
                for (ptrdiff_t k = 0; k < length; k++)                                            \
                    for (int c = 0; c < 4; c++)                                                   \
                        for (int r = 0; r < 3; r++) sums[r][c] += a[r][k] * b[c][k];              \
                _Pragma("GCC unroll 12") for (int t = 0; t < 12; t++)                             \
                    ((real *)C)[AT_MOST(i + t / 4, m - 1) * n + AT_MOST(j + t % 4, n - 1)] =      \
                        total(sums[t / 4][t % 4]);                                                \
            }                                                                                     \
    }                                                                                             \
    TARGET static void name##_combine(const void *U, ptrdiff_t m, ptrdiff_t K, const void *A,     \
                                      ptrdiff_t width, void *W) {                                 \
        ptrdiff_t length = width * sizeof(real) / BYTES;                                          \
        for (ptrdiff_t next = 0; next < length; next += 2)                                        \
            for (ptrdiff_t k = 0, j = AT_MOST(next, length - 2); k < K; k += 5) {                 \
                ptrdiff_t first = AT_MOST(k, K - 5);                                              \
                const real *u = (const real *)U + first;                                          \
                const name##_vec *a = (const name##_vec *)A + j;                                  \
                name##_vec sums[5][2] = {0}, *w = (name##_vec *)W + first * length + j;           \
                for (ptrdiff_t i = 0; i < m; i++, u += K, a += length)                            \
                    for (int c = 0; c < 5; c++)                                                   \
                        for (int v = 0; v < 2; v++) sums[c][v] += u[c] * a[v];                    \
                _Pragma("GCC unroll 10") for (int t = 0; t < 10; t++)                             \
                    w[t / 2 * length + t % 2] = sums[t / 2][t % 2];                               \
            }                                                                                     \
    }                                                                                             \
    static const SmallProducts name = {name##_dots, name##_combine};

#if defined(__GNUC__) && defined(__x86_64__)
TARGET_AVX2 INLINED float total_of_eight(__m256 v) {
    __m128 four = _mm256_castps256_ps128(v) + _mm256_extractf128_ps(v, 1);
    four += _mm_movehl_ps(four, four);
    return four[0] + four[1];
}

SMALL_PRODUCTS(floats_avx2, float, TARGET_AVX2, 32, total_of_eight)
SMALL_PRODUCTS(doubles_avx2, double, TARGET_AVX2, 32, total_avx2)
SMALL_PRODUCTS(floats_avx512, float, TARGET_AVX512, 64, _mm512_reduce_add_ps)
SMALL_PRODUCTS(doubles_avx512, double, TARGET_AVX512, 64, total_avx512)
#endif

/* NULL if BLAS should take the products of K classes, as it does where there is none of these. */
static const SmallProducts *small_products(const Simd *chosen, ptrdiff_t K, ptrdiff_t width,
                                           int single) {
#if defined(__GNUC__) && defined(__x86_64__)
    if (K >= 5 && K * width <= 1 << 17 && width >= 32) {
        if (chosen == &simd_avx2) return single ? &floats_avx2 : &doubles_avx2;
        if (chosen == &simd_avx512) return single ? &floats_avx512 : &doubles_avx512;
    }
#endif
    return NULL;
}
