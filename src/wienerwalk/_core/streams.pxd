from libc.stdint cimport uint64_t


cdef struct Stream:
    uint64_t wide[32]  # eight generators side by side, for whole arrays
    uint64_t spare[4]  # one more, for the few draws that need a loop

# What a stream is for.
cdef enum:
    EXIT_TIMES, MOTION, DETAIL, C_API, SCRAMBLES

# Streams with different (key, index, purpose) are independent.
cdef void seed(Stream* stream, uint64_t key, uint64_t index, uint64_t purpose) noexcept nogil


cdef inline uint64_t rotate(uint64_t word, int bits) noexcept nogil:
    return (word << bits) | (word >> (64 - bits))


cdef inline uint64_t next_word(Stream* stream) noexcept nogil:
    """One step of Blackman and Vigna's xoshiro256++."""
    cdef uint64_t* s = stream.spare
    cdef uint64_t result = rotate(s[0] + s[3], 23) + s[0], shifted = s[1] << 17
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= shifted
    s[3] = rotate(s[3], 45)
    return result


cdef inline double to_uniform(uint64_t word) noexcept nogil:
    """The midpoint of one of 2^52 cells. It is never 0 or 1, so its logarithm is safe."""
    return (<double><long long>(word >> 12) + 0.5) * 2.220446049250313e-16


cdef inline double uniform(Stream* stream) noexcept nogil:
    return to_uniform(next_word(stream))
