"""Compiled kernels on frame codes: rules, scores and a quick model of the sample."""
