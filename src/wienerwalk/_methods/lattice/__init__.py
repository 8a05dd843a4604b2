"""Backward induction on a lattice, for functions of (t, B_t), with no sampling."""
