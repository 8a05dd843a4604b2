"""Implied vols as they are quoted, and the local vol that is calibrated to them."""
