"""What the proof rests on: bids, the two bounds, the margin and the tree. See docs/optimum.md.

The bounds hold for whatever prices, terms and splits they are given, so nothing here is tuned.
"""
