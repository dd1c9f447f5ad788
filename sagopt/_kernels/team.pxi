# Threads that share each step of a sequential method, where a step may last under a microsecond.
#
# A step is a fixed list of jobs, whose answers are added in order. The leader does the first, and
# any whose helper has not come or has been sent away. So no result depends on who did what.

from cpython.ref cimport PyObject

cdef extern from "team.h" nogil:
    const bint CAN_SPIN
    void signal_now(int64_t *place, int64_t value)
    int64_t signalled(const int64_t *place)
    double await_change(const int64_t *place, int64_t old)
    double seconds_now()
    int core_now()

cdef enum:
    APART = 2 * LINE  # bytes between what different threads write: lines are fetched in pairs
    GONE = -1  # the turn of a helper that is not there, or that should leave

cdef struct Mail:  # a short one is a single cache line
    int64_t turn
    PyObject *job
    double numbers[1]  # and as many more as there is room for


def current_core():
    """The core that this thread is on, or -1 if the system does not say."""
    return core_now()


cdef double[:, ::1] spaced_zeros(Py_ssize_t count, Py_ssize_t size):
    """Lines of at least this size, which share no cache line with each other or anything else."""
    return aligned_zeros((count + 2, whole_lines(size) + APART // 8))[1:count + 1]


cdef class Job:
    """One thread's part of each step."""

    cdef char padding[APART]
    cdef Py_ssize_t order_size, answer_size

    cdef bint work(self, const double *order, double *answer) noexcept nogil:
        """Returns whether to `look_ahead`. If so, the job must be given another step."""
        return False

    cdef void look_ahead(self) noexcept nogil:
        """Prepare for the next step, in time that would be spent waiting."""

    cdef inline void step(self, const double *order, double *answer) noexcept nogil:
        if self.work(order, answer):
            self.look_ahead()


@cython.final
cdef class Team:
    """It runs `parts` jobs at each step. Their orders and answers have at most `width` numbers."""

    cdef readonly Py_ssize_t parts
    cdef readonly Py_ssize_t delegated  # jobs that helpers did
    cdef readonly bint crowded  # the helpers were sent away, since they seemed to lack cores
    cdef bint dismissed
    cdef Py_ssize_t width
    cdef double started, waited
    cdef double[:, ::1] orders, answers, drafts  # one line for each part
    cdef double[::1] sent  # whether each part went to its helper in this step
    cdef list jobs

    def __init__(self, Py_ssize_t parts, Py_ssize_t width):
        cdef Py_ssize_t part
        self.parts, self.width, self.started = parts, width, seconds_now()
        self.orders, self.answers = spaced_zeros(parts, 2 + width), spaced_zeros(parts, 2 + width)
        self.drafts, self.sent = spaced_zeros(parts, width), spaced_zeros(1, parts)[0]
        for part in range(parts):
            self.answer(part).turn = GONE

    cdef inline Mail *order(self, Py_ssize_t part) noexcept nogil:
        return <Mail *>&self.orders[part, 0]

    cdef inline Mail *answer(self, Py_ssize_t part) noexcept nogil:
        return <Mail *>&self.answers[part, 0]

    def serve(self, Py_ssize_t part):
        """Be the helper for a part other than the first, until `dismiss` is called."""
        cdef Mail *order = self.order(part)
        cdef Mail *answer = self.answer(part)
        cdef double *draft = &self.drafts[part, 0]
        cdef int64_t turn
        cdef bint goes_on
        if not CAN_SPIN:
            return
        with nogil:
            turn = 0
            signal_now(&answer.turn, turn)
            while True:
                await_change(&order.turn, turn)
                turn = signalled(&order.turn)
                if turn == GONE:
                    break
                # The leader watches the answer's line, so that is written all at once.
                goes_on = (<Job>order.job).work(order.numbers, draft)
                copy_numbers(answer.numbers, draft, (<Job>order.job).answer_size)
                signal_now(&answer.turn, turn)
                if goes_on:
                    (<Job>order.job).look_ahead()
            signal_now(&answer.turn, GONE)

    cpdef void dismiss(self) noexcept nogil:
        cdef Py_ssize_t part
        self.dismissed = True
        for part in range(1, self.parts):
            signal_now(&self.order(part).turn, GONE)

    cdef int assign(self, list jobs) except -1:
        cdef Py_ssize_t part
        cdef Job job
        if len(jobs) != self.parts:
            raise ValueError(f"A team of {self.parts} cannot do {len(jobs)} jobs.")
        for part, job in enumerate(jobs):
            if max(job.order_size, job.answer_size) > self.width:
                raise ValueError("The team's mail is too small for the job.")
            self.order(part).job = <PyObject *>job
        self.jobs = jobs
        return 0

    cdef inline void step(self, const double *order, double *total) noexcept nogil:
        """Have each job work on the order, and add up the answers."""
        if self.parts == 1:
            (<Job>self.order(0).job).step(order, total)
        else:
            self.share(order, total)

    cdef void share(self, const double *order, double *total) noexcept nogil:
        cdef PyObject *first = self.order(0).job
        cdef Py_ssize_t part, k
        cdef double *draft = &self.drafts[0, 0]
        cdef const double *answer
        cdef double waited = 0
        cdef int64_t turn
        for part in range(1, self.parts):
            turn = signalled(&self.answer(part).turn)
            self.sent[part] = turn != GONE and not self.dismissed
            if self.sent[part]:
                copy_numbers(self.order(part).numbers, order, (<Job>first).order_size)
                signal_now(&self.order(part).turn, turn + 1)
        (<Job>first).step(order, total)
        for part in range(1, self.parts):
            if self.sent[part]:
                waited += await_change(&self.answer(part).turn, self.order(part).turn - 1)
                answer = self.answer(part).numbers
                self.delegated += 1
            else:
                (<Job>self.order(part).job).step(order, draft)
                answer = draft
            for k in range((<Job>first).answer_size):
                total[k] += answer[k]
        if waited:
            self.waited += waited
            # Past that, working alone would have been as quick. A stray millisecond proves nothing.
            if self.waited > 1e-3 + 0.4 * (seconds_now() - self.started):
                self.take_over()

    cdef void take_over(self) noexcept nogil:
        """Send the helpers away, and wait for them to let go of their jobs."""
        cdef Py_ssize_t part
        cdef int64_t turn
        self.crowded = True
        self.dismiss()
        for part in range(1, self.parts):
            turn = signalled(&self.answer(part).turn)
            if self.sent[part] and turn != GONE:
                await_change(&self.answer(part).turn, turn)


cdef inline void copy_numbers(double *to, const double *numbers, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        to[k] = numbers[k]
