"""Figures 2 to 14 of Schedler and Kuehn (2013), and a test of what the paper says about each."""
