/* The loops between the matrix products of blocks.pxi, compiled for each instruction set of simd.h,
 * which must be included first. Their `void *` arrays hold floats if `single`, and else doubles.
 */
#define READ(array, at) (single ? ((float *)(array))[at] : ((double *)(array))[at])
#define WRITE(array, at, value) \
    if (single) ((float *)(array))[at] = (float)(value); else ((double *)(array))[at] = (value)

/* out = (a, 1) * roots, for a row of p entries. */
INLINED void pack_row_of(const double *a, const double *roots, ptrdiff_t p, void *out, int single) {
    for (ptrdiff_t j = 0; j < p; j++) { WRITE(out, j, a[j] * roots[j]); }
    WRITE(out, p, roots[p]);
}

/* End one block and begin the next, in one visit to w and d.
 *
 * W brings delta^T A, of which w takes `rate` times. Then w steps along d / n and its `ridges`,
 * once for each of `size` rows, and W takes it away.
 */
INLINED void move_block_of(double *w, double *d, void *W, const double *ridges, ptrdiff_t width,
                           ptrdiff_t K, double rate, double size, double n, int single) {
    double drift = size / n;
    for (ptrdiff_t first = 0; first < K * width; first += width)
        for (ptrdiff_t j = 0, at = first; j < width; j++, at++) {
            double change = READ(W, at), x = w[at] - rate * change, sum = d[at] + change;
            x -= drift * sum + size * ridges[j] * x;
            w[at] = x, d[at] = sum;
            WRITE(W, at, x);
        }
}

/* Round a row's delta into `out`, without subnormal numbers, which are slow, and store the same. */
INLINED void keep_delta_of(const double *delta, ptrdiff_t K, double *stored, void *out,
                           int single) {
    for (ptrdiff_t k = 0; k < K; k++) {
        WRITE(out, k, fabs(delta[k]) < (single ? 1e-25 : 1e-200) ? 0 : delta[k]);
        stored[k] += READ(out, k);
    }
}

/* A function `name` that runs `name_of` with the chosen instructions, and a constant `single`. */
#define LIST(...) __VA_ARGS__
#define VARIANT(name, isa, target, parameters, arguments)            \
    target static void name##_##isa(LIST parameters, int single) {   \
        if (single) name##_of(LIST arguments, 1);                    \
        else name##_of(LIST arguments, 0);                           \
    }
#if defined(__GNUC__) && defined(__x86_64__)
#define DISPATCH(name, parameters, arguments)                                        \
    VARIANT(name, portable, , parameters, arguments)                                 \
    VARIANT(name, avx2, TARGET_AVX2, parameters, arguments)                          \
    VARIANT(name, avx512, TARGET_AVX512, parameters, arguments)                      \
    static void name(const Simd *chosen, LIST parameters, int single) {              \
        (chosen == &simd_avx512 ? name##_avx512                                      \
         : chosen == &simd_avx2 ? name##_avx2 : name##_portable)(LIST arguments, single); \
    }
#else
#define DISPATCH(name, parameters, arguments)                            \
    VARIANT(name, portable, , parameters, arguments)                     \
    static void name(const Simd *chosen, LIST parameters, int single) {  \
        name##_portable(LIST arguments, single);                         \
    }
#endif

DISPATCH(pack_row, (const double *a, const double *roots, ptrdiff_t p, void *out),
         (a, roots, p, out))
DISPATCH(keep_delta, (const double *delta, ptrdiff_t K, double *stored, void *out),
         (delta, K, stored, out))
DISPATCH(move_block,
         (double *w, double *d, void *W, const double *ridges, ptrdiff_t width, ptrdiff_t K,
          double rate, double size, double n),
         (w, d, W, ridges, width, K, rate, size, n))

#undef READ
#undef WRITE
#undef LIST
