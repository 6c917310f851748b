"""Figures on matplotlib axes that the caller may pass in."""
