"""The skeleton's backward equation on a lattice in time and B, with no sampling."""

from .vector cimport vec


cdef class Sweep:
    """Goes back in even time steps. The value of continuing is a convolution, over the time to the
    next exit, of the mean value at the two points `reach` cells away.

    `weights[l - 1]` belongs to a lag of l steps. From the last of them the exit density is one
    exponential, so later weights shrink by `decay` and their sum needs only a recursion.
    The lattice's width is a multiple of 8.
    """

    cdef const double[::1] weights
    cdef double[:, ::1] recent  # a ring of the latest two-point means
    cdef double[::1] tail, value
    cdef double decay
    cdef int reach
    cdef Py_ssize_t step

    def __init__(self, weights, double decay, int reach, recent, tail, value):
        self.weights, self.decay, self.reach = weights, decay, reach
        self.recent, self.tail, self.value = recent, tail, value

    def run(self, double[:, ::1] continuation, const double[:, ::1] rewards):
        """Take a step back for each row of `continuation`, which comes holding the part that is
        due to the next date. Paths may stop for `rewards`, unless that has no rows."""
        cdef int width = self.value.shape[0], lags = self.weights.shape[0], lag, j
        cdef Py_ssize_t i
        cdef double* out
        cdef double* mean
        with nogil:
            for i in range(continuation.shape[0]):
                out, mean = &continuation[i, 0], &self.recent[self.step % lags, 0]
                for j in range(width):
                    mean[j] = 0.5 * (self.value[max(j - self.reach, 0)]
                                     + self.value[min(j + self.reach, width - 1)])
                self.step += 1
                vec.combine(&self.tail[0], self.decay, &self.tail[0], self.weights[lags - 1],
                            &self.recent[self.step % lags, 0], width)
                vec.combine(out, 1, out, 1, &self.tail[0], width)
                for lag in range(1, lags):
                    vec.combine(out, 1, out, self.weights[lag - 1],
                                &self.recent[(self.step + lags - lag) % lags, 0], width)
                vec.maximum(&self.value[0], &rewards[i, 0] if rewards.shape[0] else out, out, width)
