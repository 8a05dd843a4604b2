"""What every layer needs: checks, clocks, keys, results, and the machine's resources."""
