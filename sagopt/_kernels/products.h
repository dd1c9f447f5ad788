/* Sparse loops to be inlined. No vector instruction helps with scattered entries. */

#ifdef __GNUC__
#define UNROLLED _Pragma("GCC unroll 17")
#else
#define UNROLLED
#endif

/* For rows in sequence, whose chains of adds the processor overlaps. */
static inline double short_dot(const double *a, const int32_t *j, ptrdiff_t n, const double *x) {
    double even = 0, odd = 0;
    ptrdiff_t k = 0;
    for (; k + 2 <= n; k += 2) {
        even += a[k] * x[j[k]];
        odd += a[k + 1] * x[j[k + 1]];
    }
    return (k < n ? even + a[k] * x[j[k]] : even) + odd;
}

static inline void short_add(const double *a, const int32_t *j, ptrdiff_t n, double factor,
                             double *x) {
    for (ptrdiff_t k = 0; k < n; k++) x[j[k]] += factor * a[k];
}

/* out += h (a.x + b) a for a row of float32 values. Returns h (a.x + b). */
#define CURVED_ROW(name, Column)                                                                \
    static inline double name(const float *a, const Column *j, ptrdiff_t n, const double *x,    \
                              double b, double h, double *out) {                                \
        double sums[4] = {b, 0, 0, 0};                                                          \
        ptrdiff_t k = 0, at[4];                                                                 \
        for (; k + 4 <= n; k += 4)                                                              \
            for (int r = 0; r < 4; r++) sums[r] += a[k + r] * x[j[k + r]];                      \
        for (; k < n; k++) sums[0] += a[k] * x[j[k]];                                           \
        double factor = h * ((sums[0] + sums[1]) + (sums[2] + sums[3]));                        \
        for (k = 0; k + 4 <= n; k += 4) {                                                       \
            for (int r = 0; r < 4; r++) at[r] = j[k + r];                                       \
            for (int r = 0; r < 4; r++) sums[r] = out[at[r]] + a[k + r] * factor;               \
            for (int r = 0; r < 4; r++) out[at[r]] = sums[r];                                   \
        }                                                                                       \
        for (; k < n; k++) out[j[k]] += a[k] * factor;                                          \
        return factor;                                                                          \
    }
CURVED_ROW(curved_row_16, uint16_t)
CURVED_ROW(curved_row_32, int32_t)

/* out += factor h a, entry by entry. For a sparse column, h may be NULL for ones. */
INLINED void add_column(const double *a, const int32_t *j, ptrdiff_t n, double factor,
                        const double *h, double *out) {
    double sums[4];
    ptrdiff_t k = 0, at[4];
    if (j == NULL) {
        for (; k < n; k++) out[k] += factor * a[k] * h[k];
        return;
    }
    for (; k + 4 <= n; k += 4) {
        for (int r = 0; r < 4; r++) at[r] = j[k + r];
        for (int r = 0; r < 4; r++) sums[r] = out[at[r]] + factor * a[k + r] * (h ? h[at[r]] : 1);
        for (int r = 0; r < 4; r++) out[at[r]] = sums[r];
    }
    for (; k < n; k++) out[j[k]] += factor * a[k] * (h ? h[j[k]] : 1);
}

/* The lower triangle of H += weight r r^T, for r = (a - center, 1) whose last entry is number p.
 * It does nothing and returns 0 unless the columns are in order.
 */
INLINED int outer_of(const int n, const double *a, const int32_t *j, const double *center,
                     double weight, ptrdiff_t p, ptrdiff_t stride, double *H) {
    double r[17];
    ptrdiff_t at[17];
    int ordered = 1;
    UNROLLED for (int k = 0; k < n; k++) at[k] = j[k], r[k] = a[k] - center[j[k]];
    at[n] = p, r[n] = 1;
    UNROLLED for (int k = 1; k < n; k++) ordered &= at[k - 1] < at[k];
    if (!ordered) return 0;
    UNROLLED for (int k = 0; k <= n; k++) {
        double *line = H + at[k] * stride, factor = weight * r[k], sums[17];
        UNROLLED for (int m = 0; m <= k; m++) sums[m] = line[at[m]] + factor * r[m];
        UNROLLED for (int m = 0; m <= k; m++) line[at[m]] = sums[m];
    }
    return 1;
}

/* A row of a few factors is mostly loop control, so each length has code of its own. */
static int short_outer(ptrdiff_t n, const double *a, const int32_t *j, const double *center,
                       double weight, ptrdiff_t p, ptrdiff_t stride, double *H) {
#define LENGTH(n) case n: return outer_of(n, a, j, center, weight, p, stride, H);
    switch (n) {
        LENGTH(1) LENGTH(2) LENGTH(3) LENGTH(4) LENGTH(5) LENGTH(6) LENGTH(7) LENGTH(8)
        LENGTH(9) LENGTH(10) LENGTH(11) LENGTH(12) LENGTH(13) LENGTH(14) LENGTH(15) LENGTH(16)
    }
#undef LENGTH
    return 0;
}
