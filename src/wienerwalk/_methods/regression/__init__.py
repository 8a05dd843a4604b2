"""Values and martingales that are fitted to training paths."""
