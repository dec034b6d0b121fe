"""Histories from sensors."""
