"""Gains at other frequencies than the carrier."""
