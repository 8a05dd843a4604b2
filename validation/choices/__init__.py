"""The audit of backward induction, on random notes with flags, counts, rights and choices."""
