"""The audit of backward induction: random notes with flags, counts, rights and both parties' choices."""
