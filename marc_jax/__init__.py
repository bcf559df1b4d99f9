"""Subcarrier and power allocation for the OFDMA multiple-access relay channel, in JAX."""

from marc_jax.problem import Problem, Solution

__version__ = "0.1.0"

__all__ = ["Problem", "Solution"]
