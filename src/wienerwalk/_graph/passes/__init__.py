"""The passes, which check, analyse, rewrite and run a graph."""
