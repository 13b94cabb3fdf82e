"""One-shot ensemble Kalman inversion of UFL models."""
