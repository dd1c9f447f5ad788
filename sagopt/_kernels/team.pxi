# Threads that share each step of a sequential method, where a step may last under a microsecond.
#
# A step is a fixed list of jobs, whose answers are added in order. The leader does the first, and
# any whose helper has not come or has been sent away. So no result depends on who did what.
# Orders are numbered by turn, and the leader may post a few before it collects their answers.

from cpython.ref cimport PyObject

cdef extern from "team.h" nogil:
    const bint CAN_SPIN
    void signal_now(int64_t *place, int64_t value)
    void count_up(int64_t *place)
    int64_t signalled(const int64_t *place)
    double await_change(const int64_t *place, int64_t old)
    double seconds_now()
    int core_now()
    void sched_yield()

cdef enum:
    APART = 2 * LINE  # bytes between what different threads write: lines are fetched in pairs
    SLOTS = 4  # orders that may await their answers
    GONE = -1  # in a seat or an order, it sends the helper away

cdef double patience = 5e-3  # seconds of `arrears` that a team bears: one stall proves nothing
PATIENCE = patience

cdef struct Mail:  # a short one is a single cache line
    int64_t turn
    PyObject *job
    double numbers[1]  # and as many more as there is room for


def current_core():
    """The core that this thread is on, or -1 if the system does not say."""
    return core_now()


@cython.final
cdef class Bell:
    """It lets a thread stay awake for a while, without the GIL, in case more work comes."""

    cdef int64_t rings

    def ring(self):
        count_up(&self.rings)

    def linger(self, double seconds, Bell other=None):
        """Until the next ring, at the latest. It rings `other` once the GIL is free."""
        cdef int64_t heard = self.rings
        cdef double end = seconds_now() + seconds
        with nogil:
            if other is not None:
                count_up(&other.rings)
            while CAN_SPIN and signalled(&self.rings) == heard and seconds_now() < end:
                sched_yield()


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


@cython.final
cdef class Team:
    """It runs `parts` jobs at each step. Their orders and answers have at most `width` numbers."""

    cdef readonly Py_ssize_t parts
    cdef readonly Py_ssize_t delegated  # jobs that helpers did
    cdef readonly bint crowded  # the helpers were sent away, since they seemed to lack cores
    cdef bint dismissed
    cdef Py_ssize_t width
    cdef double started
    cdef public double waited  # seconds, which may begin at the `arrears` of the team before
    cdef int64_t posted, collected  # the latest turns. The slots begin with turns below SLOTS
    cdef double[:, ::1] orders, answers  # SLOTS lines for each part
    cdef double[:, ::1] drafts, seats  # one line for each
    cdef list jobs
    cdef Job first

    def __init__(self, Py_ssize_t parts, Py_ssize_t width):
        cdef Py_ssize_t part, turn
        self.parts, self.width, self.started = parts, width, seconds_now()
        self.orders = spaced_zeros(parts * SLOTS, 2 + width)
        self.answers = spaced_zeros(parts * SLOTS, 2 + width)
        self.drafts, self.seats = spaced_zeros(parts, width), spaced_zeros(parts, 2)
        self.posted = self.collected = SLOTS - 1
        for part in range(parts):
            for turn in range(SLOTS):
                self.order(part, turn).turn = self.answer(part, turn).turn = turn

    cdef inline Mail *order(self, Py_ssize_t part, uint64_t turn) noexcept nogil:
        return <Mail *>&self.orders[part * SLOTS + turn % SLOTS, 0]

    cdef inline Mail *answer(self, Py_ssize_t part, uint64_t turn) noexcept nogil:
        return <Mail *>&self.answers[part * SLOTS + turn % SLOTS, 0]

    cdef inline int64_t *seat(self, Py_ssize_t part) noexcept nogil:
        """Two words: whether the helper is there, and the first turn that the leader gave it."""
        return <int64_t *>&self.seats[part, 0]

    def serve(self, Py_ssize_t part):
        """Be the helper for a part other than the first, until `dismiss` is called."""
        cdef double *draft = &self.drafts[part, 0]
        cdef Mail *orders[SLOTS]  # so that it reads no line that the leader keeps changing
        cdef Mail *answers[SLOTS]
        cdef Mail *order
        cdef int64_t turn
        if not CAN_SPIN:
            return
        for turn in range(SLOTS):
            orders[turn], answers[turn] = self.order(part, turn), self.answer(part, turn)
        with nogil:
            signal_now(self.seat(part), 1)
            await_change(self.seat(part) + 1, 0)
            turn = signalled(self.seat(part) + 1)
            while turn != GONE:
                order = orders[turn % SLOTS]
                await_change(&order.turn, turn - SLOTS)
                if signalled(&order.turn) == GONE:
                    break
                fill(order, answers[turn % SLOTS], turn, draft)
                turn += 1
            signal_now(self.seat(part), 0)

    cpdef void dismiss(self) noexcept nogil:
        """Every order must have its answer by now."""
        cdef Py_ssize_t part, turn
        self.dismissed = True
        for part in range(1, self.parts):
            signal_now(self.seat(part) + 1, GONE)
            for turn in range(SLOTS):
                signal_now(&self.order(part, turn).turn, GONE)

    cdef int assign(self, list jobs) except -1:
        cdef Py_ssize_t part, turn
        cdef Job job
        if len(jobs) != self.parts:
            raise ValueError(f"A team of {self.parts} cannot do {len(jobs)} jobs.")
        for part, job in enumerate(jobs):
            if max(job.order_size, job.answer_size) > self.width:
                raise ValueError("The team's mail is too small for the job.")
            for turn in range(SLOTS):
                self.order(part, turn).job = <PyObject *>job
        self.jobs, self.first = jobs, jobs[0]
        return 0

    cdef inline void step(self, const double *order, double *total) noexcept nogil:
        """Have each job work on the order, and add up the answers."""
        if self.parts > 1:
            self.post(order)
        if self.first.work(order, total):
            self.first.look_ahead()
        if self.parts > 1:
            self.collect(total)

    cdef void post(self, const double *order) noexcept nogil:
        """Start every job but the first. At most SLOTS orders may await `collect`."""
        cdef Py_ssize_t part
        cdef int64_t *seat
        cdef Mail *mail
        self.posted += 1
        for part in range(1, self.parts):
            mail, seat = self.order(part, self.posted), self.seat(part)
            copy_numbers(mail.numbers, order, self.first.order_size)
            if not self.dismissed:
                signal_now(&mail.turn, self.posted)
                if seat[1] == 0 and signalled(seat):
                    signal_now(seat + 1, self.posted)
        for part in range(1, self.parts):
            if self.seat(part)[1] > 0:
                self.delegated += 1
            else:
                mail = self.order(part, self.posted)
                fill(mail, self.answer(part, self.posted), self.posted, &self.drafts[0, 0])

    cdef void collect(self, double *total) noexcept nogil:
        """Add to `total` the answers to the oldest order."""
        cdef Py_ssize_t part, k
        cdef double waited = 0
        cdef Mail *answer
        self.collected += 1
        for part in range(1, self.parts):
            answer = self.answer(part, self.collected)
            waited += await_change(&answer.turn, self.collected - SLOTS)
            for k in range(self.first.answer_size):
                total[k] += answer.numbers[k]
        if waited:
            self.waited += waited
            if self.arrears() > patience:
                self.take_over()

    cpdef double arrears(self) noexcept nogil:
        """The seconds of waiting past those at which working alone would have been as quick."""
        return max(self.waited - 0.4 * (seconds_now() - self.started), 0.0)

    cdef void take_over(self) noexcept nogil:
        """Send the helpers away, and wait for them to let go of their jobs."""
        cdef Py_ssize_t part
        for part in range(1, self.parts):
            await_change(&self.answer(part, self.posted).turn, self.posted - SLOTS)
        self.crowded = True
        self.dismiss()
        for part in range(1, self.parts):
            await_change(self.seat(part), 1)


cdef inline void fill(Mail *order, Mail *answer, int64_t turn, double *draft) noexcept nogil:
    """The leader watches the answer's first line, so that is written all at once."""
    cdef PyObject *job = order.job
    cdef bint goes_on = (<Job>job).work(order.numbers, draft)
    copy_numbers(answer.numbers, draft, (<Job>job).answer_size)
    signal_now(&answer.turn, turn)
    if goes_on:
        (<Job>job).look_ahead()


cdef inline void copy_numbers(double *to, const double *numbers, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count):
        to[k] = numbers[k]
