"""Characterises one charger through the real drivers."""
