"""Finds prices, terms, owners and splits for `dual`, `joint` and `exhaustive`. See docs/optimum.md.

It is free to guess: every bound that it reports comes from `bound/`, so a poor guess can only widen a gap.
"""
