"""Problem and result files, and adapters for other libraries' arrays."""

from marc_jax.io.adapters import from_deepmimo, from_sionna
from marc_jax.io.problems import load_problem
from marc_jax.io.results import load_solution, save_solution

__all__ = ["from_deepmimo", "from_sionna", "load_problem", "load_solution", "save_solution"]
