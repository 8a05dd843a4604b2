"""The audit of Greeks for worst-of notes on two and three assets."""
