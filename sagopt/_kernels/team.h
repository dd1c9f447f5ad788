/* Signals between threads that wait by spinning, since waking one takes a hundred times as long. */
#include <stdint.h>
#include <time.h>

#if defined(__GNUC__) && !defined(_WIN32)
#include <sched.h>

#define CAN_SPIN 1
#define signal_now(place, value) __atomic_store_n(place, value, __ATOMIC_RELEASE)
#define count_up(place) __atomic_fetch_add(place, 1, __ATOMIC_RELEASE)
#define signalled(place) __atomic_load_n(place, __ATOMIC_ACQUIRE)
#if defined(__x86_64__) || defined(__i386__)
#define relax() __builtin_ia32_pause()
#elif defined(__aarch64__)
#define relax() __asm__ volatile("isb")
#else
#define relax() ((void)0)
#endif

static double seconds_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + 1e-9 * now.tv_nsec;
}

#else /* no helper joins, so the leader does every part */
#define CAN_SPIN 0
#define signal_now(place, value) (*(place) = (value))
#define count_up(place) (++*(place))
#define signalled(place) (*(place))
#define relax() ((void)0)
#define sched_yield() ((void)0)
#define seconds_now() 0.0
#endif

#ifdef __linux__
#define core_now sched_getcpu
#else
#define core_now() (-1)
#endif

static inline int changes_within(int spins, const int64_t *place, int64_t old) {
    for (; spins > 0 && signalled(place) == old; spins--) relax();
    return spins > 0;
}

/* Wait until *place differs from `old`. After some microseconds the other thread is taken to lack a
 * core, and is offered this one. Returns the seconds waited if it came to that, or else 0. */
static inline double await_change(const int64_t *place, int64_t old) {
    if (changes_within(100, place, old)) return 0; /* most waits are too short to read the clock */
    double start = seconds_now();
    if (changes_within(900, place, old)) return 0;
    while (signalled(place) == old) sched_yield();
    return seconds_now() - start;
}
