"""The search under any goal and limits. It sees a `Utility`, never a goal's name.

The rates get prices too. The plain sum rate, whose rates have theirs given, keeps the leaner search above.
"""
