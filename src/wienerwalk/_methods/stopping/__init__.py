"""What every method of optimal stopping shares: rules, results and the clock's error."""
