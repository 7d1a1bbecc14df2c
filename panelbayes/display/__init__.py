"""Plots, interval tables and exports."""
