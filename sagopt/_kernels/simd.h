/* Row arithmetic, compiled once for each instruction set and chosen at run time.
 *
 * A row is `n` values `a` with column numbers `j`; `j` is NULL for a dense row. A table holds
 * `width` numbers for each column. Beside sparse rows those numbers lie together, so that one
 * cache line serves an entry. Beside dense rows they lie in `width` planes of length `n`.
 */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include "elementary.h"

#define PANEL 8       /* columns in one panel of a Gram buffer */
#define PANEL_ROWS 64 /* rows in a Gram buffer */
#define PANEL_SIZE (PANEL * (PANEL_ROWS + 1)) /* a power of two would crowd a few cache sets */

#define ONES 0xFFFFFFFFFFFFFFFFu
static const uint64_t LAST_LANES[16] = {0,    0,    0,    0,    0,    0,    0,    0,
                                        ONES, ONES, ONES, ONES, ONES, ONES, ONES, ONES};

typedef struct {
    const char *name;
    /* out[c] = sum_k a[k] table[j[k], c] */
    void (*gather)(const double *a, const int32_t *j, ptrdiff_t n, const double *table,
                   ptrdiff_t width, double *out);
    /* table[j[k], c] += a[k] factor[c] */
    void (*scatter)(const double *a, const int32_t *j, ptrdiff_t n, const double *factor,
                    ptrdiff_t width, double *table);
    /* out = A x and x += A^T factor, for `rows` consecutive dense rows A of length n. */
    void (*gather_run)(const double *A, ptrdiff_t rows, ptrdiff_t n, const double *x, double *out);
    void (*scatter_run)(const double *A, ptrdiff_t rows, ptrdiff_t n, const double *factor,
                        double *x);
    /* `scatter_run` for the squares of A's entries. */
    void (*squares_run)(const double *A, ptrdiff_t rows, ptrdiff_t n, const double *factor,
                        double *x);
    /* Fill P with the probabilities and `top` with the largest u. Returns its P, inverted. */
    double (*softmax)(const double *u, ptrdiff_t K, double *P, double *top);
    void (*widen)(const float *from, ptrdiff_t n, double *to);
    /* out = a - b. `out` may be `a`. */
    void (*subtract)(const double *a, const double *b, ptrdiff_t n, double *out);
    /* The squared norm of a row, and a checksum that ignores zeros and the order of entries. */
    double (*measure)(const double *a, const int32_t *j, ptrdiff_t n, uint64_t *checksum);
    void (*measure_run)(const double *A, ptrdiff_t rows, ptrdiff_t n, double *norms,
                        uint64_t *checksums);
    /* 0: increasing columns in [0, p); 1: in range but not increasing; 2: out of range. */
    int (*inspect)(const int32_t *j, ptrdiff_t n, ptrdiff_t p);
    /* Write (a - center, 1) for consecutive dense rows to a Gram buffer, plain and weighted. */
    void (*pack)(const double *a, ptrdiff_t rows, const double *center, ptrdiff_t p,
                 const double *weights, double *plain, double *weighted);
    /* The lower triangle of H += weighted^T plain, for H of order `size` in rows of `stride`. */
    void (*gram)(const double *plain, const double *weighted, ptrdiff_t rows, ptrdiff_t size,
                 ptrdiff_t stride, double *H);
} Simd;

#ifdef __GNUC__
/* Without the empty asm, GCC finds that a function which only prefetches has no effect. */
#define prefetch(address) do { __builtin_prefetch(address); __asm__ volatile(""); } while (0)
#define LANES 2
#else
#define prefetch(address) ((void)(address))
#define LANES 1
#endif

#define ISA portable
#define TARGET
#include "simd_lanes.h"

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>

#define TARGET_AVX2 __attribute__((target("avx2,fma")))
#define TARGET_AVX512 __attribute__((target("avx512f,avx2,fma")))

#define LANES 4
#define ISA avx2
#define TARGET TARGET_AVX2
#include "simd_lanes.h"

#define LANES 8
#define ISA avx512
#define TARGET TARGET_AVX512
#include "simd_lanes.h"
#endif

/* Level 0 is portable and higher levels are wider. NULL if this processor lacks the level. */
static const Simd *simd_level(int level) {
#if defined(__GNUC__) && defined(__x86_64__)
    int has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    if (level == 1 && has_avx2) return &simd_avx2;
    if (level == 2 && has_avx2 && __builtin_cpu_supports("avx512f")) return &simd_avx512;
#endif
    return level == 0 ? &simd_portable : NULL;
}
