"""Spin dynamics under a drive."""
