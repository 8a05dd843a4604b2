"""The public verbs. Each checks its arguments, and composes the methods."""
