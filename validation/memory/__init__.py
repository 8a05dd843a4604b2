"""Audits of the models with memory."""
