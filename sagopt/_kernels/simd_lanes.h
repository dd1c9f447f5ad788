/* The functions of `Simd` for vectors of LANES doubles. simd.h includes this file once per ISA. */
#define JOIN_(name, isa) name##_##isa
#define JOIN(name, isa) JOIN_(name, isa)
#define QUOTE_(isa) #isa
#define QUOTE(isa) QUOTE_(isa)
#define FOR_ISA(name) JOIN(name, ISA)
#define vec FOR_ISA(vec)
#define bits FOR_ISA(bits)
#define pair FOR_ISA(pair)
#define AT(pointer) (*(vec *)(pointer))

#if LANES > 1
typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef uint64_t bits __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));
#else
typedef double vec;
typedef uint64_t bits;
#endif

TARGET static inline double FOR_ISA(total)(vec v) {
#if LANES == 1
    return v;
#elif LANES == 2
    return v[0] + v[1];
#elif LANES == 4
    pair sum = (pair){v[0], v[1]} + (pair){v[2], v[3]};
    return sum[0] + sum[1];
#else
    typedef double half __attribute__((vector_size(32)));
    half four = (half){v[0], v[1], v[2], v[3]} + (half){v[4], v[5], v[6], v[7]};
    pair sum = (pair){four[0], four[1]} + (pair){four[2], four[3]};
    return sum[0] + sum[1];
#endif
}

/* The n % LANES entries that whole vectors leave over, as the last lanes of a vector of zeros.
 * It reads the last LANES entries, so n must be at least that. */
TARGET static inline vec FOR_ISA(rest)(const double *a, ptrdiff_t n) {
    bits lanes;
    vec v;
    memcpy(&lanes, a + n - LANES, sizeof lanes);
    lanes &= *(const bits *)(LAST_LANES + 8 - LANES + (n & (LANES - 1)));
    memcpy(&v, &lanes, sizeof v);
    return v;
}

/* Sums are split over several accumulators here and below: one alone waits on its own adds. */
TARGET static inline double FOR_ISA(dot)(const double *a, const double *x, ptrdiff_t n) {
    ptrdiff_t k = 0;
    if (n < LANES) {
        double sum = 0;
        for (; k < n; k++) sum += a[k] * x[k];
        return sum;
    }
    vec even = {0}, odd = FOR_ISA(rest)(a, n) * FOR_ISA(rest)(x, n);
    for (; k + 2 * LANES <= n; k += 2 * LANES) {
        even += AT(a + k) * AT(x + k);
        odd += AT(a + k + LANES) * AT(x + k + LANES);
    }
    if (k + LANES <= n) even += AT(a + k) * AT(x + k);
    return FOR_ISA(total)(even + odd);
}

/* The last vector overlaps the one before it, so it is computed from x as it was. */
TARGET static inline void FOR_ISA(axpy)(double factor, const double *a, ptrdiff_t n, double *x) {
    if (n < LANES) {
        for (ptrdiff_t k = 0; k < n; k++) x[k] += factor * a[k];
        return;
    }
    vec last = AT(x + n - LANES) + factor * AT(a + n - LANES);
    for (ptrdiff_t k = 0; k + LANES < n; k += LANES) AT(x + k) += factor * AT(a + k);
    AT(x + n - LANES) = last;
}

TARGET static void FOR_ISA(gather)(const double *a, const int32_t *j, ptrdiff_t n,
                                   const double *table, ptrdiff_t width, double *out) {
    ptrdiff_t k = 0;
    if (j == NULL) {
        for (ptrdiff_t c = 0; c < width; c++) out[c] = FOR_ISA(dot)(a, table + c * n, n);
    } else if (width == 1) {
        double sum[4] = {0};
        for (; k + 4 <= n; k += 4)
            for (int lane = 0; lane < 4; lane++) sum[lane] += a[k + lane] * table[j[k + lane]];
        for (; k < n; k++) sum[0] += a[k] * table[j[k]];
        out[0] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
#if LANES > 1
    } else if (width == 2) {
        const pair *pairs = (const pair *)table;
        pair sum[4] = {0};
        for (; k + 4 <= n; k += 4)
            for (int lane = 0; lane < 4; lane++) sum[lane] += a[k + lane] * pairs[j[k + lane]];
        for (; k < n; k++) sum[0] += a[k] * pairs[j[k]];
        *(pair *)out = (sum[0] + sum[1]) + (sum[2] + sum[3]);
#endif
    } else {
        /* A vector of classes at a time, in registers. The last may overlap the one before. */
        for (ptrdiff_t next = 0; next < width && width >= LANES; next += LANES) {
            ptrdiff_t c = next + LANES <= width ? next : width - LANES;
            vec even = {0}, odd = {0};
            for (k = 0; k + 2 <= n; k += 2) {
                even += a[k] * AT(table + j[k] * width + c);
                odd += a[k + 1] * AT(table + j[k + 1] * width + c);
            }
            if (k < n) even += a[k] * AT(table + j[k] * width + c);
            AT(out + c) = even + odd;
        }
        for (ptrdiff_t c = 0; c < width && width < LANES; c++) {
            double even = 0, odd = 0;
            for (k = 0; k + 2 <= n; k += 2) {
                even += a[k] * table[j[k] * width + c];
                odd += a[k + 1] * table[j[k + 1] * width + c];
            }
            out[c] = even + odd + (k < n ? a[k] * table[j[k] * width + c] : 0);
        }
    }
}

/* No column repeats in a row, so four entries can be read before any is written back. */
#define SCATTER(type, factor)                                                          \
    do {                                                                               \
        type *places = (type *)table, sums[4];                                         \
        ptrdiff_t k = 0, at[4];                                                        \
        for (; k + 4 <= n; k += 4) {                                                   \
            for (int r = 0; r < 4; r++) at[r] = j[k + r];                              \
            for (int r = 0; r < 4; r++) sums[r] = places[at[r]] + a[k + r] * (factor); \
            for (int r = 0; r < 4; r++) places[at[r]] = sums[r];                       \
        }                                                                              \
        for (; k < n; k++) places[j[k]] += a[k] * (factor);                            \
    } while (0)

TARGET static void FOR_ISA(scatter)(const double *a, const int32_t *j, ptrdiff_t n,
                                    const double *factor, ptrdiff_t width, double *table) {
    if (j == NULL) {
        for (ptrdiff_t c = 0; c < width; c++) FOR_ISA(axpy)(factor[c], a, n, table + c * n);
    } else if (width == 1) {
        double single = factor[0];
        SCATTER(double, single);
#if LANES > 1
    } else if (width == 2) {
        pair both = {factor[0], factor[1]};
        SCATTER(pair, both);
#endif
    } else {
        for (ptrdiff_t k = 0; k < n; k++) {
            if (width > 8 && k + 8 < n)
                for (ptrdiff_t c = 0; c < width + 7; c += 8) prefetch(table + j[k + 8] * width + c);
            FOR_ISA(axpy)(a[k], factor, width, table + j[k] * width);
        }
    }
}

/* Four short rows side by side hide from the processor that they are one stream. */
TARGET static inline void FOR_ISA(read_ahead)(const double *place, ptrdiff_t n) {
    if (n <= 256)
        for (int k = 0; k < 4 * LANES; k += 8) prefetch(place + 1024 + k);
}

/* Four rows at a time share each load of x, and each store. */
TARGET static void FOR_ISA(gather_run)(const double *A, ptrdiff_t rows, ptrdiff_t n,
                                       const double *x, double *out) {
    for (; rows >= 4 && n >= LANES; rows -= 4, A += 4 * n, out += 4) {
        vec sum[4], rest = FOR_ISA(rest)(x, n);
        for (int r = 0; r < 4; r++) sum[r] = AT(A + r * n + n - LANES) * rest;
        FOR_ISA(read_ahead)(A + 4 * (n - LANES), n);
        for (ptrdiff_t k = 0; k + LANES <= n; k += LANES) {
            FOR_ISA(read_ahead)(A + 4 * k, n);
            for (int r = 0; r < 4; r++) sum[r] += AT(A + r * n + k) * AT(x + k);
        }
        for (int r = 0; r < 4; r++) out[r] = FOR_ISA(total)(sum[r]);
    }
    for (ptrdiff_t r = 0; r < rows; r++) out[r] = FOR_ISA(dot)(A + r * n, x, n);
}

TARGET INLINED vec FOR_ISA(blend)(const double *A, ptrdiff_t n, const double *f, int squared) {
    vec a[4];
    for (int r = 0; r < 4; r++) a[r] = AT(A + r * n);
    for (int r = 0; r < 4 * squared; r++) a[r] *= a[r];
    return (f[0] * a[0] + f[1] * a[1]) + (f[2] * a[2] + f[3] * a[3]);
}

/* The last vector's sum stays in a register, because its place overlaps the one before it. */
TARGET INLINED void FOR_ISA(add_rows)(const double *A, ptrdiff_t rows, ptrdiff_t n,
                                      const double *factor, double *x, int squared) {
    if (n >= LANES) {
        vec last = {0};
        for (; rows >= 4; rows -= 4, A += 4 * n, factor += 4) {
            const double f[4] = {factor[0], factor[1], factor[2], factor[3]};
            for (ptrdiff_t k = 0; k + LANES <= n; k += LANES) {
                FOR_ISA(read_ahead)(A + 4 * k, n);
                AT(x + k) += FOR_ISA(blend)(A + k, n, f, squared);
            }
            FOR_ISA(read_ahead)(A + 4 * (n - LANES), n);
            last += FOR_ISA(blend)(A + n - LANES, n, f, squared);
        }
        for (ptrdiff_t k = n - n % LANES; k < n; k++) x[k] += ((double *)&last)[k - n + LANES];
    }
    for (; rows > 0; rows--, A += n, factor++) {
        if (!squared) FOR_ISA(axpy)(*factor, A, n, x);
        for (ptrdiff_t k = 0; squared && k < n; k++) x[k] += *factor * (A[k] * A[k]);
    }
}

TARGET static void FOR_ISA(scatter_run)(const double *A, ptrdiff_t rows, ptrdiff_t n,
                                        const double *factor, double *x) {
    FOR_ISA(add_rows)(A, rows, n, factor, x, 0);
}

TARGET static void FOR_ISA(squares_run)(const double *A, ptrdiff_t rows, ptrdiff_t n,
                                        const double *factor, double *x) {
    FOR_ISA(add_rows)(A, rows, n, factor, x, 1);
}

/* The largest of sign * a, for at least LANES entries. */
TARGET INLINED double FOR_ISA(top)(const double *a, ptrdiff_t n, double sign) {
    double tops[LANES], top;
    for (int l = 0; l < LANES; l++) tops[l] = sign * a[n - LANES + l];
    for (ptrdiff_t k = 0; k + LANES <= n; k += LANES)
        for (int l = 0; l < LANES; l++)
            tops[l] = tops[l] > sign * a[k + l] ? tops[l] : sign * a[k + l];
    top = tops[0];
    for (int l = 1; l < LANES; l++) top = top > tops[l] ? top : tops[l];
    return top;
}

TARGET static double FOR_ISA(softmax)(const double *u, ptrdiff_t K, double *P, double *top) {
    ptrdiff_t k;
    double most = K < LANES ? u[0] : FOR_ISA(top)(u, K, 1), total;
    vec sums = {0};
    for (k = 1; k < K && K < LANES; k++) most = most > u[k] ? most : u[k];
    for (k = 0; k < K; k++) P[k] = lane_exp(u[k] - most);
    for (k = 0; k + LANES <= K; k += LANES) sums += AT(P + k);
    for (total = FOR_ISA(total)(sums); k < K; k++) total += P[k];
    double inverse = 1 / total;
    for (k = 0; k < K; k++) P[k] *= inverse;
    *top = most;
    return total;
}

TARGET static void FOR_ISA(subtract)(const double *a, const double *b, ptrdiff_t n, double *out) {
    ptrdiff_t k = 0;
    for (; k + LANES <= n; k += LANES) AT(out + k) = AT(a + k) - AT(b + k);
    for (; k < n; k++) out[k] = a[k] - b[k];
}

TARGET static void FOR_ISA(widen)(const float *from, ptrdiff_t n, double *to) {
    for (ptrdiff_t k = 0; k < n; k++) to[k] = from[k];
}

/* An entry's share of the checksum, from its bits and its column: numbers or vectors of them. */
#define LOW_PRODUCT(a, b) (((a) & 0xFFFFFFFFu) * ((b) & 0xFFFFFFFFu))
#define DIGEST(value, key) LOW_PRODUCT((value) ^ (value) >> 32, key)
#define KEY 0x9E3779B1u /* a column's key is this times its number from 1 */

TARGET static inline bits FOR_ISA(digests)(vec v, bits keys) {
    bits value;
    v += 0.0; /* turns -0 into 0 */
    memcpy(&value, &v, sizeof value);
    /* GCC would spend three multiplications on the product. */
#if LANES == 4
    return (bits)_mm256_mul_epu32((__m256i)(value ^ value >> 32), (__m256i)keys);
#elif LANES == 8
    return (bits)_mm512_mul_epu32((__m512i)(value ^ value >> 32), (__m512i)keys);
#else
    return DIGEST(value, keys);
#endif
}

TARGET INLINED double FOR_ISA(measure)(const double *a, const int32_t *j, ptrdiff_t n,
                                       uint64_t *checksum) {
    static const uint64_t first_keys[8] = {1ull * KEY, 2ull * KEY, 3ull * KEY, 4ull * KEY,
                                           5ull * KEY, 6ull * KEY, 7ull * KEY, 8ull * KEY};
    uint64_t sum = 0;
    if (j == NULL && n >= LANES) {
        bits keys = *(const bits *)first_keys;
        bits sums = FOR_ISA(digests)(FOR_ISA(rest)(a, n), keys + (uint64_t)(n - LANES) * KEY);
        for (ptrdiff_t k = 0; k + LANES <= n; k += LANES, keys += (uint64_t)LANES * KEY) {
            prefetch(a + k + 512);
            sums += FOR_ISA(digests)(AT(a + k), keys);
        }
        for (int lane = 0; lane < LANES; lane++) sum += ((uint64_t *)&sums)[lane];
    } else {
        for (ptrdiff_t k = 0; k < n; k++) {
            uint64_t value;
            double entry = a[k] + 0.0;
            memcpy(&value, &entry, sizeof value);
            sum += DIGEST(value, (uint64_t)(((uint32_t)(j == NULL ? k : j[k]) + 1u) * KEY));
        }
    }
    *checksum = sum;
    return FOR_ISA(dot)(a, a, n);
}

TARGET static void FOR_ISA(measure_run)(const double *A, ptrdiff_t rows, ptrdiff_t n, double *norms,
                                        uint64_t *checksums) {
    for (ptrdiff_t r = 0; r < rows; r++)
        norms[r] = FOR_ISA(measure)(A + r * n, NULL, n, checksums + r);
}

TARGET static int FOR_ISA(inspect)(const int32_t *j, ptrdiff_t n, ptrdiff_t p) {
    int unsorted = 0;
    if (n == 0) return 0;
    for (ptrdiff_t k = 1; k < n; k++) unsorted |= j[k] <= j[k - 1];
    if (!unsorted) return j[0] < 0 || j[n - 1] >= p ? 2 : 0;
    for (ptrdiff_t k = 0; k < n; k++)
        if (j[k] < 0 || j[k] >= p) return 2;
    return 1;
}

/* A Gram buffer is laid out [panel][row][PANEL], so that `gram` reads it in order. */
TARGET static void FOR_ISA(pack)(const double *a, ptrdiff_t rows, const double *center, ptrdiff_t p,
                                 const double *weights, double *plain, double *weighted) {
    for (ptrdiff_t r = 0; r < rows; r++, a += p) {
        double weight = weights[r];
        ptrdiff_t k = 0, at = r * PANEL;
        for (; k + PANEL <= p; k += PANEL, at += PANEL_SIZE)
            for (int c = 0; c < PANEL; c += LANES) {
                vec entry = AT(a + k + c) - AT(center + k + c);
                AT(plain + at + c) = entry;
                AT(weighted + at + c) = weight * entry;
            }
        for (int c = 0; c < PANEL - 1 && k < p; c++, k++, at++) {
            double entry = a[k] - center[k];
            plain[at] = entry, weighted[at] = weight * entry;
        }
        plain[at] = 1, weighted[at] = weight;
    }
}

/* Each tile is LANES rows of one panel: eight vectors, which stay in registers. */
TARGET static void FOR_ISA(gram)(const double *plain, const double *weighted, ptrdiff_t rows,
                                 ptrdiff_t size, ptrdiff_t stride, double *H) {
    for (ptrdiff_t top = 0; top < size; top += LANES) {
        const double *left = weighted + top / PANEL * PANEL_SIZE + top % PANEL;
        for (ptrdiff_t first = 0; first <= top; first += PANEL) {
            const double *right = plain + first / PANEL * PANEL_SIZE;
            double *corner = H + top * stride + first;
            vec tile[LANES][PANEL / LANES];
            for (int i = 0; i < LANES; i++) {
                prefetch(corner + i * stride + PANEL);
                for (int c = 0; c < PANEL / LANES; c++)
                    tile[i][c] = AT(corner + i * stride + c * LANES);
            }
            for (ptrdiff_t r = 0; r < rows; r++)
                for (int i = 0; i < LANES; i++)
                    for (int c = 0; c < PANEL / LANES; c++)
                        tile[i][c] += left[r * PANEL + i] * AT(right + r * PANEL + c * LANES);
            for (int i = 0; i < LANES; i++)
                for (int c = 0; c < PANEL / LANES; c++)
                    AT(corner + i * stride + c * LANES) = tile[i][c];
        }
    }
}

static const Simd FOR_ISA(simd) = {
    QUOTE(ISA),           FOR_ISA(gather),      FOR_ISA(scatter), FOR_ISA(gather_run),
    FOR_ISA(scatter_run), FOR_ISA(squares_run), FOR_ISA(softmax), FOR_ISA(widen),
    FOR_ISA(subtract),    FOR_ISA(measure),     FOR_ISA(measure_run), FOR_ISA(inspect),
    FOR_ISA(pack),        FOR_ISA(gram),
};

#undef LANES
#undef ISA
#undef TARGET
#undef vec
#undef bits
#undef pair
