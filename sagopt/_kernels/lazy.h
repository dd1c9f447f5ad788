/* The inner loops of the lazy iterate, compiled for each instruction set of simd.h, which must be
 * included first. z and d are its two tables, with K numbers for each column.
 */
#include <math.h>

#ifdef __GNUC__
#define INLINE static inline __attribute__((always_inline))
#else
#define INLINE static inline
#endif

typedef struct {
    /* For dense rows of n entries, with z and d in 2 K planes that lie `stride` apart:
     *     (z, d) += pushed * factors,   then   out = a . (z - s d),
     * in one sweep. Either row may be NULL. Meanwhile it fetches the row at `coming`, whose entries
     * have `entry_size` bytes: a line at a time, because a burst of fetches stalls the core. */
    void (*dense)(const double *pushed, const double *factors, const double *a, double s,
                  ptrdiff_t n, ptrdiff_t K, double *zd, ptrdiff_t stride, const char *coming,
                  ptrdiff_t entry_size, double *out);
    /* Simd's `gather` and `scatter` for a sparse row, and a width that is a multiple of 8. */
    void (*gather_wide)(const double *a, const int32_t *j, ptrdiff_t n, const double *zd,
                        ptrdiff_t width, double *out);
    void (*scatter_wide)(const double *a, const int32_t *j, ptrdiff_t n, const double *factors,
                         ptrdiff_t width, double *zd);
    /* Point-SAGA's delta, as implicit.pxi defines it. Returns the sum of the squared probabilities.
     * `u` and `delta` have room for K rounded up to a multiple of 8, and `room` for five times it.
     * `room` begins with the stored derivative plus `weight` times the target's probabilities. */
    double (*solve_classes)(double *u, ptrdiff_t K, double weight, double T, double *delta,
                            double *room);
} LazyLoops;

#ifdef __GNUC__
#define LANES 2
#else
#define LANES 1
#endif
#define ISA portable
#define TARGET
#include "lazy_lanes.h"

#if defined(__GNUC__) && defined(__x86_64__)
#define LANES 4
#define ISA avx2
#define TARGET __attribute__((target("avx2,fma")))
#include "lazy_lanes.h"

#define LANES 8
#define ISA avx512
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#include "lazy_lanes.h"
#endif

static const LazyLoops *lazy_loops(const Simd *chosen) {
#if defined(__GNUC__) && defined(__x86_64__)
    if (chosen == &simd_avx2) return &lazy_avx2;
    if (chosen == &simd_avx512) return &lazy_avx512;
#endif
    return &lazy_portable;
}
