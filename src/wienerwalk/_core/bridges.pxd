# Between two nodes a coordinate is a Brownian bridge with the step's volatility, which on the skeleton
# is also known to have kept B within the band. A bridge from y0 to y1 passes the height y with a
# chance that depends only on the *clearance* (y - y0)(y - y1) / vol^2. Stating everything in
# clearances takes care of the drift: exactly on a grid, and to second order in a band.

from libc.math cimport sqrt


cdef extern from *:
    """
    #define WW_EDGE 1e-7 /* of the mesh: how far inside the band an exit is taken to end */
    """
    const double EDGE "WW_EDGE"


cdef inline double height(double clearance, double end) noexcept nogil:
    """The height u of B for which u (u - end) is the clearance."""
    return 0.5 * (end + sqrt(end * end + 4 * clearance))


cdef inline double inside(double end, double mesh) noexcept nogil:
    """An exit is the limit of bridges that end just inside the band."""
    return min(max(end, -mesh * (1 - EDGE)), mesh * (1 - EDGE))
