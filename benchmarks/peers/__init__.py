"""Other solvers on the same problems, one file each. Every one is timed without its set-up."""
