# The martingale within one step, and how far a reward can rise above it there.
#
# Time since the step began is s, and y is how far the coordinate is from the middle of its band. The
# band moves at `velocity`. With u = y + (velocity - drift) s, which is vol times ΔB, the martingale is
#
#     linear * (the worth's relative change, less its growth) + square * (u² - var s)
#         + cube * (u³ - 3 var s u).


from libc.math cimport exp, fabs


cdef struct Step:
    double drift, variance, rate, velocity
    double linear, square, cube
    bint logarithmic


cdef struct Moment:
    # A time s within a step, and the exponentials that go with it.
    double s
    double discount  # exp(-rate s)
    double moved     # the worth's factor from the band's motion
    double fair      # that, less the worth's expected growth


cdef inline Moment moment(const Step* step, double s) noexcept nogil:
    cdef Moment at
    at.s, at.discount, at.moved, at.fair = s, 1, 1, 1
    if s:
        at.discount = exp(-step.rate * s)
        if step.logarithmic:
            at.moved = exp(step.velocity * s) if step.velocity else 1
            at.fair = exp((step.velocity - step.drift - step.variance / 2) * s)
    return at


cdef inline double martingale(const Step* step, const Moment* at, double y, double exp_y) noexcept nogil:
    cdef double u = y + (step.velocity - step.drift) * at.s, spread = step.variance * at.s
    return (step.linear * (exp_y * at.fair - 1 if step.logarithmic else u)
            + step.square * (u * u - spread) + step.cube * u * (u * u - 3 * spread))


cdef inline double most(double factor, double a, double b) noexcept nogil:
    return max(factor * a, factor * b)


cdef inline double crest(double a, double b, double sag) noexcept nogil:
    """The top of a parabola through a and b, at 0 and 1, whose second derivative is -2 sag."""
    return max(a, b) if fabs(b - a) >= sag else (a + b) / 2 + (sag + (b - a) * (b - a) / sag) / 4


cdef inline double excess(const Step* step, const Moment* end, double worth, double intercept,
                          double slope, double reach, double exp_half) noexcept nogil:
    """A bound on the discounted line less the martingale, over the half of a step's box that runs
    from y = 0 to `reach`. `worth` is that at the step's start, and `exp_half` is exp(reach / 2).

    Between two points a function lies under the parabola through them that is as concave as it ever
    is. That is applied along s, and then along y at each end of s, between three points.
    """
    cdef Moment start = moment(step, 0)
    cdef const Moment* at
    cdef double lag = step.velocity - step.drift, length = end.s, exp_reach = exp_half * exp_half
    cdef double line, bend, y, exp_y, growth, far = reach + lag * length
    cdef double heights[3]
    cdef double tops[2]
    cdef int k, i
    for k in range(2):
        at = end if k else &start
        exp_y = 1
        for i in range(3):
            y = i * reach / 2
            line = worth * exp_y * at.moved if step.logarithmic else worth + y + step.velocity * at.s
            heights[i] = at.discount * (intercept + slope * line) - martingale(step, at, y, exp_y)
            exp_y *= exp_half
        bend = 2 * step.square + 6 * most(step.cube, lag * at.s, reach + lag * at.s)
        if step.logarithmic:
            bend += most(step.linear * at.fair - slope * worth * at.discount * at.moved, 1, exp_reach)
        bend *= reach * reach / 8
        tops[k] = max(crest(heights[0], heights[1], bend), crest(heights[1], heights[2], bend))

    far = max(fabs(reach), fabs(far), fabs(lag * length))
    bend = 2 * step.square * lag * lag + 6 * fabs(step.cube * lag) * (far * fabs(lag) + step.variance)
    bend += most(-intercept * step.rate * step.rate, 1, end.discount)
    if step.logarithmic:  # the line's growth is taken out of both terms, which nearly cancel
        growth = end.discount * end.moved
        line = (most(step.linear * (lag - step.variance / 2) ** 2, 1, end.fair / growth)
                - slope * worth * (step.velocity - step.rate) ** 2)
        bend += most(most(line, 1, growth), 1, exp_reach)
    else:
        line = (fabs(worth) + fabs(reach) + fabs(step.velocity) * length) * fabs(step.rate)
        bend += most(fabs(slope * step.rate) * (line + 2 * fabs(step.velocity)), 1, end.discount)
    return crest(tops[0], tops[1], bend * length * length / 2)
