"""Measurements, their operators and the table reader."""
