# Cox's partial likelihood, by recurrences over the distinct event times of each stratum.
#
# Times run from the latest, so that each risk set holds the one before. Sums are kept as fractions
# of the current risk set's total D = sum of weight * exp(u), so nothing overflows or underflows.
# Efron's method gives d tied events d risk sets, where the k-th has lost k/d of each of those rows.

cdef enum:  # the columns of `table`, which has a line for each time
    CARRIED  # the last time's D over this one's, or 0 where a stratum begins
    LOG_TOTAL  # log D
    # Sums over the tied events of their mean weight times f^j / q^m. There f is the part that is
    # lost (0 for Breslow's method), and q is what that leaves of D.
    Q1, F_Q1, Q2, F_Q2, FF_Q2
    ODDS  # the sum of mean weight times q / (1 - f), for the duality gap
    TABLE_WIDTH


@cython.final
cdef class RiskSets:
    """`rows[starts[g]:starts[g + 1]]` join the risk set at time g, with its `tied` events first.

    `opens` marks the first time of each stratum. Rows that are not listed take no part.
    """

    cdef const int64_t[::1] rows, starts, tied
    cdef const unsigned char[::1] opens
    cdef const double[::1] weights
    cdef bint efron

    def __init__(self, rows, starts, tied, opens, weights, efron):
        self.rows, self.starts, self.tied, self.opens = rows, starts, tied, opens
        self.weights, self.efron = weights, efron

    def evaluate(self, const double[::1] u):
        """Minus the log partial likelihood, `table`, and for each row its `shares` and `expected`.

        A row's share is of the D that it first joins. `expected` is its expected number of events.
        """
        cdef Py_ssize_t g, r, i, k, d, count = self.tied.shape[0]
        arrays = np.empty((count, TABLE_WIDTH)), np.zeros(u.shape[0]), np.zeros(u.shape[0])
        cdef double[:, ::1] table = arrays[0]
        cdef double[::1] shares = arrays[1], expected = arrays[2], values = np.empty(count)
        cdef double top = 0, total = 0, before, earlier, events, part, rest, f, q, mean, hazard = 0
        cdef double *line
        with nogil:
            for g in range(count):
                line, d, before = &table[g, 0], self.tied[g], top
                if self.opens[g]:
                    top, total = -INFINITY, 0
                for r in range(self.starts[g], self.starts[g + 1]):
                    top = max(top, u[self.rows[r]])
                earlier = total if top == before or total == 0 else total * exp(before - top)
                events, part, rest, values[g] = 0, 0, earlier, 0
                for r in range(self.starts[g], self.starts[g + 1]):
                    i = self.rows[r]
                    shares[i] = self.weights[i] * exp(u[i] - top)
                    if r < self.starts[g] + d:
                        events, part = events + self.weights[i], part + shares[i]
                        values[g] += self.weights[i] * (top - u[i])
                    else:
                        rest += shares[i]
                total, mean = part + rest, events / d
                for r in range(self.starts[g], self.starts[g + 1]):
                    shares[self.rows[r]] /= total
                line[CARRIED], line[LOG_TOTAL] = earlier / total, log(total)
                values[g] += events * line[LOG_TOTAL]
                line[LOG_TOTAL] += top
                for k in range(Q1, TABLE_WIDTH):
                    line[k] = 0
                for k in range(d):
                    f = self.efron * <double>k / d
                    q = 1 - f * part / total
                    values[g] += mean * log(q) if f else 0
                    line[Q1] += mean / q
                    line[F_Q1] += mean * f / q
                    line[Q2] += mean / (q * q)
                    line[F_Q2] += mean * f / (q * q)
                    line[FF_Q2] += mean * f * f / (q * q)
                    line[ODDS] += mean * q / (1 - f)
            for g in range(count - 1, -1, -1):
                hazard += table[g, Q1]
                for r in range(self.starts[g], self.starts[g + 1]):
                    i, part = self.rows[r], table[g, F_Q1] * (r < self.starts[g] + self.tied[g])
                    expected[i] = shares[i] * (hazard - part)
                hazard *= table[g, CARRIED]
        return np.sum(values), *arrays

    def couple(self, const double[:, ::1] table, const double[::1] shares, const double[:, ::1] v):
        """The Hessian is diag(expected) less a coupling, and this is the coupling times v.

        Also, for each time, the mean of v over the risk set, summed over the weights of its events.
        """
        cdef Py_ssize_t g, r, i, k, count = self.tied.shape[0], K = v.shape[1]
        arrays = np.zeros((v.shape[0], K)), np.empty((count, K))
        cdef double[:, ::1] out = arrays[0], means = arrays[1], events = np.zeros((count, K))
        cdef double[::1] running = np.zeros(K), own = np.empty(K)
        cdef const double *line
        cdef double share, is_tied
        with nogil:
            for g in range(count):
                for k in range(K):
                    running[k] *= table[g, CARRIED]
                for r in range(self.starts[g], self.starts[g + 1]):
                    i = self.rows[r]
                    share, is_tied = shares[i], r < self.starts[g] + self.tied[g]
                    for k in range(K):
                        running[k] += share * v[i, k]
                        events[g, k] += is_tied * share * v[i, k]
                means[g, :] = running
            running[:] = 0
            for g in range(count - 1, -1, -1):
                line = &table[g, 0]
                for k in range(K):
                    running[k] += line[Q2] * means[g, k] - line[F_Q2] * events[g, k]
                    own[k] = line[F_Q2] * means[g, k] - line[FF_Q2] * events[g, k]
                    means[g, k] = line[Q1] * means[g, k] - line[F_Q1] * events[g, k]
                for r in range(self.starts[g], self.starts[g + 1]):
                    i = self.rows[r]
                    share, is_tied = shares[i], r < self.starts[g] + self.tied[g]
                    for k in range(K):
                        out[i, k] = share * (running[k] - is_tied * own[k])
                for k in range(K):
                    running[k] *= line[CARRIED]
        return arrays

    @staticmethod
    def columns(table):
        """The logarithms of the baseline hazard's jumps, and the `ODDS`."""
        return np.log(table[:, <int>Q1]) - table[:, <int>LOG_TOTAL], table[:, <int>ODDS]


def concordant_pairs(
    const int64_t[::1] ranks, const double[::1] weights, const int64_t[::1] starts,
    const unsigned char[::1] events,
):
    """The weight of the pairs of a row of `events` and an earlier block's row that ranks lower.

    Equal ranks count half. Also the weight of all such pairs. A Fenwick tree holds the sums.
    """
    cdef Py_ssize_t block, i, k, n = ranks.shape[0]
    cdef double[::1] tree = np.zeros(n + 1), at = np.zeros(n)
    cdef double lower, concordant = 0, pairs = 0, seen = 0
    with nogil:
        for block in range(starts.shape[0] - 1):
            for i in range(starts[block], starts[block + 1]):
                lower, k = at[ranks[i]] / 2, ranks[i]
                while k > 0:
                    lower, k = lower + tree[k], k - (k & -k)
                concordant += events[i] * weights[i] * lower
                pairs += events[i] * weights[i] * seen
            for i in range(starts[block], starts[block + 1]):
                at[ranks[i]] += weights[i]
                seen, k = seen + weights[i], ranks[i] + 1
                while k <= n:
                    tree[k] += weights[i]
                    k += k & -k
    return concordant, pairs
