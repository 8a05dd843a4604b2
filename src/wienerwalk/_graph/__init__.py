"""What a model and a payoff compile into."""
