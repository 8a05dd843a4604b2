"""A payoff's expected cash flows, date by date."""
