"""Values of functions of (t, B_t), with no sampling."""
