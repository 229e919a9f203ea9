"""Estimators and solvers that ask no density."""
