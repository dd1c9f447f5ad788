/* The functions of `LazyLoops` for vectors of LANES doubles. lazy.h includes this once per ISA. */
#define vec FOR_ISA(vec)
#define PER_LINE (8 / LANES) /* vectors in a cache line */

/* One class of `dense`. The flags are constants, so each use compiles to a loop without tests. */
TARGET INLINE double FOR_ISA(plane)(int pushing, int predicting, const double *pushed, double to_z,
                                    double to_d, const double *a, double s, ptrdiff_t n, double *z,
                                    double *d, const char *coming, ptrdiff_t pace) {
    vec on_z[PER_LINE] = {0}, on_d[PER_LINE] = {0};
    double rest = 0;
    ptrdiff_t k = 0;
#define UPDATE(at, sum)                                          \
    do {                                                         \
        vec new_z = AT(z + (at)), new_d = AT(d + (at));          \
        vec entry = predicting ? AT(a + (at)) : (vec){0};        \
        if (pushing) {                                           \
            vec old = AT(pushed + (at));                         \
            AT(z + (at)) = new_z += to_z * old;                  \
            AT(d + (at)) = new_d += to_d * old;                  \
        }                                                        \
        on_z[sum] += entry * new_z, on_d[sum] += entry * new_d;  \
    } while (0)
    for (; k + 8 <= n; k += 8, coming += pace) {
        if (predicting) prefetch(coming);
        for (int v = 0; v < PER_LINE; v++) UPDATE(k + v * LANES, v);
    }
    for (; k + LANES <= n; k += LANES) UPDATE(k, 0);
#undef UPDATE
    for (; k < n; k++) {
        double new_z = z[k], new_d = d[k];
        if (pushing) {
            double old = pushed[k];
            z[k] = new_z += to_z * old;
            d[k] = new_d += to_d * old;
        }
        if (predicting) rest += a[k] * (new_z - s * new_d);
    }
    if (!predicting) return 0;
    prefetch(coming);
    for (int v = 1; v < PER_LINE; v++) on_z[0] += on_z[v], on_d[0] += on_d[v];
    return FOR_ISA(total)(on_z[0] - s * on_d[0]) + rest;
}

TARGET static void FOR_ISA(dense)(const double *pushed, const double *factors, const double *a,
                                  double s, ptrdiff_t n, ptrdiff_t K, double *zd, ptrdiff_t stride,
                                  const char *coming, ptrdiff_t entry_size, double *out) {
    ptrdiff_t pace = K == 1 ? 8 * entry_size : (int)(8 * entry_size + K - 1) / (int)K;
    if (a != NULL) prefetch(coming + n * entry_size - 1);
    for (ptrdiff_t c = 0; c < K; c++, coming += n / 8 * pace) {
        double *z = zd + c * stride, *d = z + K * stride, to_z = factors[c], to_d = factors[K + c];
        if (a == NULL)
            FOR_ISA(plane)(1, 0, pushed, to_z, to_d, a, s, n, z, d, coming, pace);
        else if (pushed == NULL)
            out[c] = FOR_ISA(plane)(0, 1, pushed, to_z, to_d, a, s, n, z, d, coming, pace);
        else
            out[c] = FOR_ISA(plane)(1, 1, pushed, to_z, to_d, a, s, n, z, d, coming, pace);
    }
}

/* Four entries share each load and store of `out`, while the next four's lines are fetched. */
TARGET static void FOR_ISA(gather_wide)(const double *a, const int32_t *j, ptrdiff_t n,
                                        const double *zd, ptrdiff_t width, double *out) {
    ptrdiff_t k = 0;
    memset(out, 0, width * sizeof *out);
    for (; k + 4 <= n; k += 4) {
        const double *now[4], *next[4], f[4] = {a[k], a[k + 1], a[k + 2], a[k + 3]};
        for (int r = 0; r < 4; r++) {
            now[r] = zd + j[k + r] * width;
            next[r] = zd + j[k + 4 + r < n ? k + 4 + r : n - 1] * width;
        }
        for (ptrdiff_t line = 0; line < width; line += 8) {
            for (int r = 0; r < 4; r++) prefetch(next[r] + line);
            for (ptrdiff_t c = line; c < line + 8; c += LANES)
                AT(out + c) += (f[0] * AT(now[0] + c) + f[1] * AT(now[1] + c)) +
                               (f[2] * AT(now[2] + c) + f[3] * AT(now[3] + c));
        }
    }
    for (; k < n; k++) {
        const double *now = zd + j[k] * width, entry = a[k];
        for (ptrdiff_t c = 0; c < width; c += LANES) AT(out + c) += entry * AT(now + c);
    }
}

/* Backwards, because the entries that were gathered last are still in the nearest cache. Four of
 * them share each load of the factors. */
TARGET static void FOR_ISA(scatter_wide)(const double *a, const int32_t *j, ptrdiff_t n,
                                         const double *factors, ptrdiff_t width, double *zd) {
    for (; n >= 4; n -= 4) {
        double *now[4], f[4];
        for (int r = 0; r < 4; r++) now[r] = zd + j[n - 1 - r] * width, f[r] = a[n - 1 - r];
        for (ptrdiff_t c = 0; c < width; c += LANES) {
            vec factor = AT(factors + c), sums[4];
            for (int r = 0; r < 4; r++) sums[r] = AT(now[r] + c) + f[r] * factor;
            for (int r = 0; r < 4; r++) AT(now[r] + c) = sums[r];
        }
    }
    while (n--) {
        double *now = zd + j[n] * width, entry = a[n];
        for (ptrdiff_t c = 0; c < width; c += LANES) AT(now + c) += entry * AT(factors + c);
    }
}

/* Newton's method, damped as suits a loss whose third derivative its second bounds. */
TARGET static double FOR_ISA(solve_classes)(double *u, ptrdiff_t K, double weight, double T,
                                            double *delta, double *room) {
    ptrdiff_t k, n = (K + LANES - 1) / LANES * LANES;
    double *goal = room, *P = goal + n, *move = P + n, *inverse = move + n, *real = inverse + n;
    double c = T * weight;
    for (k = 0; k < n; k++) real[k] = 1, delta[k] = 0;
    for (k = K; k < n; k++) real[k] = goal[k] = 0;
    for (int attempt = 0; attempt < 50; attempt++) {
        for (k = K; k < n; k++) u[k] = u[0];
        double top = FOR_ISA(top)(u, n, 1);
        for (k = 0; k < n; k++) P[k] = lane_exp(u[k] - top);
        double normaliser = 1 / FOR_ISA(dot)(P, real, n);
        /* Solve (I + c (diag(P) - P P^T)) move = residual by the Sherman-Morrison formula. */
        vec above = {0}, below = {0};
        for (k = 0; k < n; k += LANES) {
            vec chance = AT(P + k) = AT(P + k) * AT(real + k) * normaliser;
            vec factor = AT(inverse + k) = 1 / (1 + c * chance);
            AT(move + k) = (weight * chance - AT(goal + k) - AT(delta + k)) * factor;
            above += chance * AT(move + k), below += chance * factor;
        }
        double common = c * FOR_ISA(total)(above) / FOR_ISA(total)(below);
        for (k = 0; k < n; k += LANES) AT(move + k) += common * AT(P + k) * AT(inverse + k);
        double range = T * (FOR_ISA(top)(move, n, 1) + FOR_ISA(top)(move, n, -1));
        double damping = range > 0.3 ? log1p(range) / range : 1;
        for (k = 0; k < n; k += LANES) {
            AT(delta + k) += damping * AT(move + k);
            AT(u + k) -= T * damping * AT(move + k);
        }
        if (!(range > 0.3)) break;
    }
    return FOR_ISA(dot)(P, P, n);
}

static const LazyLoops FOR_ISA(lazy) = {FOR_ISA(dense), FOR_ISA(gather_wide),
                                        FOR_ISA(scatter_wide), FOR_ISA(solve_classes)};

#undef LANES
#undef ISA
#undef TARGET
#undef PER_LINE
#undef vec
