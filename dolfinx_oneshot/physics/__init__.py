"""Experiments: residual, linearisation and forward solve."""
