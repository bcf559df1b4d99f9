"""Matching the labels along one axis of two arrays."""

import numpy as np

#: A `range` stands for the numbers that pandas gives to entries without labels.
Labels = np.ndarray | range

#: Floating labels this close, as a share of their spacing, differ by rounding, as in float32 and float64.
_ROUNDING = 0.05


def positions_of(wanted: Labels, labels: Labels) -> np.ndarray | None:
    """Where each of `wanted` is in `labels`, or None unless they pair off one to one."""
    wanted, labels = np.asarray(wanted), np.asarray(labels)
    if len(wanted) != len(labels):
        return None
    kinds = {wanted.dtype.kind, labels.dtype.kind}
    if np.array_equal(wanted, labels) or (len(kinds) == 1 and _equal_with_gaps(wanted, labels)):
        return np.arange(len(labels))
    if "f" in kinds and kinds <= set("fiu"):
        return _nearest_positions(wanted.astype(float), labels.astype(float))
    position = {label: index for index, label in enumerate(labels)}
    if len(position) != len(labels) or position.keys() != set(wanted):
        return None
    return np.array([position[label] for label in wanted])


def overlap(first: Labels, second: Labels) -> bool:
    """Whether some label that a user chose is in both."""
    return not (isinstance(first, range) or isinstance(second, range) or set(first).isdisjoint(second))


def labels_text(labels: Labels) -> str:
    return f"[{', '.join(map(str, labels[:6]))}{', ...' if len(labels) > 6 else ''}]"


def _equal_with_gaps(first: np.ndarray, second: np.ndarray) -> bool:
    """A missing label, NaN or NaT, does not equal itself."""
    return bool(((first == second) | ((first != first) & (second != second))).all())


def _nearest_positions(wanted: np.ndarray, labels: np.ndarray) -> np.ndarray | None:
    rising, order = np.sort(wanted), np.argsort(labels)
    slack = _ROUNDING * np.diff(rising).min() if len(rising) > 1 else np.inf
    slack = min(slack, np.finfo(np.float32).eps * np.abs(rising).max())
    if not (np.abs(labels[order] - rising) < slack).all():
        return None
    return order[np.argsort(np.argsort(wanted))]
