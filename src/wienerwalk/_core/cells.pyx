"""Cuts a slab's state space into cells that hold about equally many rows."""

from libc.math cimport INFINITY, sqrt

from .snell cimport MAX_VARIABLES, Split


cdef struct Tree:
    Slab* slab
    int n_variables, n_nodes, n_cells
    double weights[MAX_VARIABLES]


cdef int cut_into_cells(Slab* slab, const double* priorities, double* sample, int n_variables,
                        int n_rows, int cells) noexcept nogil:
    """Fill in the slab's splits and depth from a sample of its rows. Returns the number of cells."""
    cdef Tree tree
    tree.slab, tree.n_variables, tree.n_nodes, tree.n_cells = slab, n_variables, 1, 0
    slab.depth = 0
    grow(&tree, priorities, 0, sample, n_rows, cells, 0)
    return tree.n_cells


cdef void grow(Tree* tree, const double* priorities, int node, double* sample, int n, int cells,
               int depth) noexcept nogil:
    """Share `cells` among the n rows of `sample`.

    Each cut is at the mean of the variable that is widest, by its spread in the whole slab and
    its priority. Means, unlike medians, cope with flags and ties, and reach further into tails.
    """
    cdef Split* split = &tree.slab.splits[node]
    cdef int width = tree.n_variables, i, k, n_left = 0, share
    cdef double mean, spread, widest = 0
    for k in range(width if cells > 1 else 0):
        if priorities[k] == 0:
            continue
        mean = spread = 0
        for i in range(n):
            mean += sample[i * width + k] - sample[k]
        mean = sample[k] + mean / n
        for i in range(n):
            spread += (sample[i * width + k] - mean) * (sample[i * width + k] - mean)
        spread = sqrt(spread / n)
        if depth == 0:
            tree.weights[k] = priorities[k] / spread if spread > 0 else 0
        if spread * tree.weights[k] > widest:
            share = 0
            for i in range(n):
                share += sample[i * width + k] <= mean
            if min(share, n - share) >= SAMPLE_PER_CELL // 3:
                widest, n_left = spread * tree.weights[k], share
                split.variable, split.threshold = k, mean

    if n_left == 0:
        split.variable, split.threshold, split.left = 0, INFINITY, node
        split.cell = tree.n_cells
        tree.n_cells += 1
        tree.slab.depth = max(tree.slab.depth, depth)
        return

    share = 0
    for i in range(n):
        if sample[i * width + split.variable] <= split.threshold:
            for k in range(width):
                mean = sample[i * width + k]
                sample[i * width + k] = sample[share * width + k]
                sample[share * width + k] = mean
            share += 1
    share = min(max(1, <int>(<double>cells * n_left / n + 0.5)), cells - 1)
    split.left = tree.n_nodes
    tree.n_nodes += 2
    grow(tree, priorities, split.left, sample, n_left, share, depth + 1)
    grow(tree, priorities, split.left + 1, sample + n_left * width, n - n_left, cells - share,
         depth + 1)
