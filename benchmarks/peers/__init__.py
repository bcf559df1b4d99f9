"""Other solvers on the same problems, one file each. Every one is timed without its set-up.

A peer has `solve(instances, settings)` and a list of `SETTINGS` to choose from, the most accurate first.
"""
