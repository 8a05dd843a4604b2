from libc.stdint cimport uint32_t, uint64_t

ctypedef const double* data

# simd.h documents each primitive.
cdef extern from "simd.h" nogil:
    enum:
        STRIPS "WW_STRIPS"
        REPLICATES "WW_REPLICATES"

    void prefetch "WW_PREFETCH"(const void*)

    ctypedef struct Table "ww_table":
        data values
        int rows, columns
        double per_x, first_x, per_z, first_z

    ctypedef struct Kernels "ww_kernels":
        void (*uniforms)(uint64_t*, double*, int) noexcept nogil
        int (*strips)(uint64_t*, data, int, double, double*, double, double*, int*, int) noexcept nogil
        int (*tick)(double*, double*, double*, double, int*, int) noexcept nogil
        void (*trapezoid)(double*, double*, data, data, double, data, bint, int) noexcept nogil
        void (*fill)(double*, double, int) noexcept nogil
        void (*affine)(double*, double, data, double, int) noexcept nogil
        void (*ramp)(double*, double, data, double, int) noexcept nogil
        void (*smooth_step)(double*, double, data, int, int) noexcept nogil
        void (*combine)(double*, double, data, double, data, int) noexcept nogil
        void (*accumulate)(double*, data, double, data, double, data, int) noexcept nogil
        void (*multiply)(double*, double, data, data, int) noexcept nogil
        void (*multiply_add)(double*, data, double, data, data, int) noexcept nogil
        void (*divide)(double*, data, data, int) noexcept nogil
        void (*per)(double*, data, data, int) noexcept nogil
        void (*maximum)(double*, data, data, int) noexcept nogil
        void (*minimum)(double*, data, data, int) noexcept nogil
        void (*less)(double*, data, data, int) noexcept nogil
        void (*less_equal)(double*, data, data, int) noexcept nogil
        void (*equal)(double*, data, data, int) noexcept nogil
        void (*where)(double*, data, data, data, int) noexcept nogil
        void (*absolute)(double*, data, int) noexcept nogil
        void (*floor)(double*, data, int) noexcept nogil
        void (*sqrt)(double*, data, int) noexcept nogil
        void (*exp)(double*, double, data, double, int) noexcept nogil
        void (*log)(double*, data, int) noexcept nogil
        void (*power)(double*, data, data, int) noexcept nogil
        void (*sine)(double*, data, double, int) noexcept nogil
        void (*tanh)(double*, data, int) noexcept nogil
        void (*quantile)(double*, data, int) noexcept nogil
        void (*normal_cdf)(double*, double, data, double, int) noexcept nogil
        void (*scramble)(double*, const uint32_t*, const uint32_t*, uint32_t) noexcept nogil
        void (*scrambled_normals)(double*, const uint32_t*, const uint32_t*, uint32_t) noexcept nogil
        void (*look_up)(double*, double*, double*, data, data, const Table*, int) noexcept nogil
        double (*sum)(data, int) noexcept nogil
        double (*dot)(data, data, int) noexcept nogil
        void (*centre)(double*, double*) noexcept nogil
        void (*fold)(double*, data, data) noexcept nogil
        void (*mix)(double*, data, int, const int*, data, int) noexcept nogil
        void (*gram)(double*, data, int, int, int) noexcept nogil

# The table for this processor, chosen once, on import.
cdef Kernels vec
