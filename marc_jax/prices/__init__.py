"""The machinery behind `joint`, `dual` and `exhaustive`; docs/optimum.md derives it."""
