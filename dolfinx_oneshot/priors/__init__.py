"""Gaussian priors, each in coordinates in which it is white noise."""
