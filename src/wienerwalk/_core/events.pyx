"""What a date does to the values on a mesh, and the transpose of that, which acts on a density.

A date's statements are evaluated at *samples*: the mesh's points, and more on each side of a jump.
Arrays of values are shaped (points or samples, states).
"""

import numpy as np

from libc.math cimport fabs


cdef class Sparse:
    """A sparse matrix, whose row i has the `weights[starts[i]:starts[i + 1]]` in the same `columns`."""

    cdef const Py_ssize_t[::1] starts, columns
    cdef const double[::1] weights
    cdef Py_ssize_t width

    def __init__(self, starts, columns, weights, Py_ssize_t width):
        self.starts, self.columns, self.weights, self.width = starts, columns, weights, width

    def times(self, const double[:, ::1] values):
        cdef Py_ssize_t i, k, s, n = values.shape[1]
        result = np.zeros((self.starts.shape[0] - 1, n))
        cdef double[:, ::1] out = result
        with nogil:
            for i in range(out.shape[0]):
                for k in range(self.starts[i], self.starts[i + 1]):
                    for s in range(n):
                        out[i, s] += self.weights[k] * values[self.columns[k], s]
        return result

    def transposed_times(self, const double[:, ::1] density):
        cdef Py_ssize_t i, k, s, n = density.shape[1]
        result = np.zeros((self.width, n))
        cdef double[:, ::1] out = result
        with nogil:
            for i in range(density.shape[0]):
                for k in range(self.starts[i], self.starts[i + 1]):
                    for s in range(n):
                        out[self.columns[k], s] += self.weights[k] * density[i, s]
        return result


cdef class Gather:
    """One stage at the samples: each state's value is its flow, plus that of the state it leads to.

    `successors[answer, pieces[i], state]` is that state, or -1 for none, and `flows` is shaped
    (answers, samples, states). With two answers, the one is taken whose value times `sign` is higher.

    The better of two values has a kink between the samples, which are `widths` apart. Its area is shared
    between the two beside it, so that the error does not depend on where in the cell it falls.
    """

    cdef const Py_ssize_t[:, :, ::1] successors
    cdef const Py_ssize_t[::1] pieces
    cdef const double[:, :, :] flows
    cdef const double[::1] widths, inverse_weights
    cdef double sign

    def __init__(self, successors, pieces, flows, double sign, widths, inverse_weights):
        self.successors, self.pieces, self.flows, self.sign = successors, pieces, flows, sign
        self.widths, self.inverse_weights = widths, inverse_weights

    cdef inline double answered(self, const double[:, ::1] later, int answer, Py_ssize_t i,
                                Py_ssize_t s) noexcept nogil:
        cdef Py_ssize_t successor = self.successors[answer, self.pieces[i], s]
        return self.flows[answer, i, s] + (later[i, successor] if successor >= 0 else 0)

    def back(self, const double[:, ::1] later):
        """Return the values before the stage, and what the chooser gains by a yes, or else None."""
        cdef Py_ssize_t i, s, n_samples = self.pieces.shape[0], n = self.successors.shape[2]
        cdef bint chooses = self.successors.shape[0] > 1
        result, gained = np.empty((n_samples, n)), np.empty((n_samples, n)) if chooses else None
        cdef double[:, ::1] values = result, gains = gained
        cdef double share, area
        with nogil:
            for i in range(n_samples):
                for s in range(n):
                    values[i, s] = self.answered(later, 0, i, s)
                    if chooses:
                        gains[i, s] = self.sign * (self.answered(later, 1, i, s) - values[i, s])
                        values[i, s] += self.sign * max(gains[i, s], 0.0)
            for i in range(self.widths.shape[0] if chooses else 0):
                for s in range(n):
                    if gains[i, s] * gains[i + 1, s] < 0:
                        share = gains[i, s] / (gains[i, s] - gains[i + 1, s])
                        area = self.sign * self.widths[i] * fabs(gains[i + 1, s]) * share / 6
                        values[i, s] -= area * (2 - share) * self.inverse_weights[i]
                        values[i + 1, s] -= area * (1 + share) * self.inverse_weights[i + 1]
        return result, gained

    def forward(self, const double[:, ::1] density, const double[:, ::1] gains, Py_ssize_t n_later):
        """Return the density after the stage, and that which takes each answer, shaped as the flows."""
        cdef Py_ssize_t i, s, successor, n_samples = density.shape[0], n = density.shape[1]
        cdef int answer, n_answers = self.successors.shape[0]
        result, parts = np.zeros((n_samples, n_later)), np.zeros((n_answers, n_samples, n))
        cdef double[:, ::1] later = result
        cdef double[:, :, ::1] answering = parts
        cdef double share, mass
        with nogil:
            for i in range(n_samples if n_answers > 1 else 0):
                for s in range(n):
                    answering[1, i, s] += density[i, s] if gains[i, s] > 0 else 0
                    if i < self.widths.shape[0] and gains[i, s] * gains[i + 1, s] < 0:
                        share = gains[i, s] / (gains[i, s] - gains[i + 1, s])
                        mass = (density[i, s] * (2 - share) * self.inverse_weights[i]
                                + density[i + 1, s] * (1 + share) * self.inverse_weights[i + 1])
                        mass *= self.widths[i] / (6 if gains[i, s] > 0 else -6)
                        answering[1, i, s] -= mass * (1 - share) * (1 - share)
                        answering[1, i + 1, s] += mass * share * share
            for i in range(n_samples):
                for s in range(n):
                    answering[0, i, s] = density[i, s] - (answering[1, i, s] if n_answers > 1 else 0)
                    for answer in range(n_answers):
                        successor = self.successors[answer, self.pieces[i], s]
                        if successor >= 0:
                            later[i, successor] += answering[answer, i, s]
        return result, parts
