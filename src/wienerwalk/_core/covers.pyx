"""The upper bound between a skeleton's nodes, for a fitted martingale.

In each step B stays within the mesh of where it began. The reward there lies under a known plane, and
the martingale is a cubic in ΔB and linear in ΔT, so their difference has a bound over the whole box.
"""

import numpy as np

from cython.parallel cimport prange
from libc.math cimport INFINITY, fabs, isnan

from .boxes cimport crest
from .threads cimport OPENMP_VERSION  # no-cython-lint (prange needs that file's C code)


cdef struct Box:
    # Of the step that ended at a node. The plane's axes run from -1 to 1, along B and along time.
    double allowed                # 1 if the holder may stop within it
    double top, along, across     # the plane
    double length, move
    double linear, tame           # the scales of the martingale's first term, and of the others


cdef double cover(const Box* box, const double* loadings, double mesh, double least,
                  double* martingale) noexcept nogil:
    """The bound for one step, after which it moves the martingale on."""
    cdef double a = loadings[0] * box.linear, b = loadings[1] * box.tame * box.tame
    cdef double c = loadings[2] * box.tame * box.tame * box.tame
    cdef double best = -INFINITY, s, y, sag = (b + 3 * fabs(c) * mesh) * mesh * mesh
    cdef double heights[3]
    cdef int end, i
    if isnan(box.top + box.along + box.across):
        best = INFINITY
    elif box.allowed and box.top + fabs(box.along) + fabs(box.across) > least:
        for end in range(2):
            s = end * box.length
            for i in range(3):
                y = (i - 1) * mesh
                heights[i] = (box.top + box.along * (i - 1) + box.across * (2 * end - 1)
                              - a * y - b * (y * y - s) - c * y * (y * y - 3 * s))
            best = max(best, crest(heights[0], heights[1], sag), crest(heights[1], heights[2], sag))
    best -= martingale[0]
    y, s = box.move, box.length
    martingale[0] += a * y + b * (y * y - s) + c * y * (y * y - 3 * s)
    return best


cdef double cover_path(const double[:, :, :] boxes, const double[:, :, :] loadings, Py_ssize_t path,
                       Py_ssize_t length, double mesh, double least) noexcept nogil:
    cdef double martingale = 0, upper = -INFINITY
    cdef Py_ssize_t node
    for node in range(length - 1):
        upper = max(upper, cover(<const Box*>&boxes[path, node + 1, 0], &loadings[path, node, 0], mesh,
                                 least, &martingale))
    return upper


def upper_bounds(const double[:, :, :] boxes, const double[:, :, :] loadings,
                 const Py_ssize_t[::1] lengths, double mesh, double least, int threads):
    """For each path. The last axes, which must be contiguous, hold a `Box` and the three loadings.

    Stopping for a reward of `least` cannot beat waiting, so boxes that offer no more are left out.
    """
    cdef double[::1] out = np.empty(lengths.shape[0])
    cdef Py_ssize_t path
    for path in prange(lengths.shape[0], nogil=True, num_threads=threads):
        out[path] = cover_path(boxes, loadings, path, lengths[path], mesh, least)
    return np.asarray(out)
