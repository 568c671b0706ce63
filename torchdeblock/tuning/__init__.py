"""Fitting, sweeping and evaluating filters."""
