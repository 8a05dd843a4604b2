"""Random streams, keyed so that no result depends on which thread draws them."""

from libc.string cimport memcpy

cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL


cdef inline uint64_t scramble(uint64_t z) noexcept nogil:
    """The bijection that ends SplitMix64."""
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ULL
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBULL
    return z ^ (z >> 31)


cdef void seed(Stream* stream, uint64_t key, uint64_t index, uint64_t purpose) noexcept nogil:
    # Two SplitMix64 sequences are added, one started from the key and one from the index and
    # purpose, so that streams do not collide as they would through a single 64-bit hash.
    cdef uint64_t first = scramble(key), second = scramble(scramble(index) + purpose + GOLDEN)
    cdef uint64_t words[36]
    cdef int i
    for i in range(36):
        first += GOLDEN
        second += 0xD1B54A32D192ED03ULL
        words[i] = scramble(first) + scramble(second)
    memcpy(stream, words, sizeof(words))
