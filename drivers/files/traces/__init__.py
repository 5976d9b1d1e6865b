"""Frequency and signal files."""
