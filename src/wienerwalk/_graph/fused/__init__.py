"""Hand-tuned operations for models and payoffs, each with a Cython stage and a NumPy twin."""
