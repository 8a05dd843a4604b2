"""Reads QuantLib's term structures, for `wienerwalk.quantlib`."""
