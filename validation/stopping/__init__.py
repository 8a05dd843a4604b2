"""The audit of optimal stopping on one asset, against a finite-difference solver."""
