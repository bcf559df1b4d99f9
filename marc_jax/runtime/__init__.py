"""Runs a method that is written for one realisation on any batch and any devices."""
