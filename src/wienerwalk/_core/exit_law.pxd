cdef double density(double t) noexcept nogil
cdef double stay_probability(double low, double high, double end, double t) noexcept nogil
