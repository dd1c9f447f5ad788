# Drawing rows. The stream is SplitMix64 (Steele, Lea and Flood 2014) started from a seed and a
# counter, so a saved run needs only those two integers to go on, under any version of NumPy.

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL


cdef inline uint64_t scramble(uint64_t z) noexcept nogil:
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef inline double uniform(uint64_t *stream) noexcept nogil:
    """A number in [0, 1) that stays below n when multiplied by n."""
    stream[0] += GOLDEN
    return <int64_t>(scramble(stream[0]) >> 12) * (1.0 / 4503599627370496.0)


def draw(uint64_t seed, uint64_t counter, Py_ssize_t n, int64_t[::1] rows):
    """Fill `rows` with independent uniform draws from range(n)."""
    cdef uint64_t stream = scramble(seed + scramble(counter))
    cdef Py_ssize_t r
    with nogil:
        for r in range(rows.shape[0]):
            rows[r] = <int64_t>(uniform(&stream) * n)


def resample(uint64_t seed, uint64_t counter, const double[::1] q, int64_t[::1] rows):
    """Fill `rows` so that row i appears q[i] times, rounded at random, in random order."""
    cdef uint64_t stream = scramble(~seed + scramble(counter))
    cdef Py_ssize_t i, r, other, n = rows.shape[0]
    cdef double reached = uniform(&stream)
    cdef int64_t row = 0
    with nogil:
        # Mark where each row's run ends, then add up the marks: no branch depends on q.
        for r in range(n):
            rows[r] = 0
        for i in range(n - 1):
            reached += q[i]
            if 0 <= reached < n:
                rows[<Py_ssize_t>reached] += 1
        for r in range(n):
            row += rows[r]
            other = <Py_ssize_t>(uniform(&stream) * (r + 1))
            rows[r] = rows[other]
            rows[other] = row
