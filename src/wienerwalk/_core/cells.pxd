from .snell cimport Slab

cdef enum:
    SAMPLE_PER_CELL = 32  # rows looked at to place the splits

cdef int cut_into_cells(Slab* slab, const double* priorities, double* sample, int n_variables,
                        int n_rows, int cells) noexcept nogil
