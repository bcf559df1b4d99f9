"""Which axis of a file's arrays counts realisations (B), relays (R), sources (K) and subcarriers (N)."""

import collections
import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterable, Mapping

from marc_jax.io.placement import Placement
from marc_jax.io.variables import Variable, shape_text

Shape = tuple[int, ...]

# The kinds of axis that a field may span, the fullest first. Links have one choice.
_SPANS = {
    "sd": ("BKN",),
    "sr": ("BRKN",),
    "rd": ("BRN",),
    "source_budget": ("BK", "K", ""),
    "weights": ("BK", "K", ""),
    "min_rate": ("BK", "K", ""),
    "relay_budget": ("BR", "R", ""),
    "total_budget": ("B", ""),
    "noise_power": ("BN", "N", "B", ""),
}
_PROBLEM_ORDER = "BRKN"
_AS_HDF5_SHOWS = ". The letters follow the axes as h5py and h5ls show them, the reverse of MATLAB's order"


@dataclasses.dataclass(frozen=True)
class Layout:
    """A letter for each axis of the source-relay array. Other arrays drop the axes they lack."""

    letters: str
    shape: Shape
    from_matlab: bool

    @property
    def sources(self) -> int:
        return self.shape[self.letters.index("K")]

    @property
    def subcarriers(self) -> int:
        return self.shape[self.letters.index("N")]

    @property
    def relays(self) -> int:
        return math.prod(self._stored("R"))

    @property
    def direct(self) -> "Layout":
        """Without the relay axis."""
        return Layout(self.letters.replace("R", ""), self._stored("BKN"), self.from_matlab)

    @property
    def is_problem_order(self) -> bool:
        return list(self.letters) == sorted(self.letters, key=_PROBLEM_ORDER.index)

    def with_relays(self, count: int | None) -> list["Layout"]:
        """With `count` relays in each place, first in the one before the sources. None adds no axis."""
        if count is None or "R" in self.letters:
            return [self]
        letters, shape = self.letters, self.shape
        return [
            Layout(f"{letters[:at]}R{letters[at:]}", (*shape[:at], count, *shape[at:]), self.from_matlab)
            for at in dict.fromkeys([letters.index("K"), *range(len(letters) + 1)])
        ]

    def describe(self) -> str:
        batch = math.prod(self._stored("B"))
        relays = f"R = {self.relays}, " if "R" in self.letters else ""
        return f"{self.letters} ({relays}K = {self.sources}, N = {self.subcarriers}, batch of {batch})"

    def misfit(self, shapes: Mapping[str, Shape]) -> str | None:
        """What is wrong with the first array that does not fit, if any."""
        for field, shape in shapes.items():
            if self._broadcasts(field, shape):
                continue
            spans = self._fitting_spans(field, shape)
            if not spans:
                options = dict.fromkeys(shape_text(self._stored(span)) for span in _spans(field))
                return f"{field} is {shape_text(shape)} where {' or '.join(options)} is expected"
            if spans == ["N", "B"]:
                return (
                    f"{field} could be one value a subcarrier or one a realisation; "
                    f"store it as {shape_text(self._stored('BN'))}"
                )
            if self._runs_along_batch(field, shape):
                return (
                    f"{field} could be one value a relay or one a realisation; "
                    f"store it as {shape_text(self._stored('BR'))}"
                )
        return None

    def count_fitting(self, shapes: Mapping[str, Shape]) -> int:
        return sum(self.misfit({field: shape}) is None for field, shape in shapes.items())

    def arrange(self, field: str, array: Placement) -> Placement:
        """`array` with its axes as `Problem` takes them."""
        if self._broadcasts(field, array.shape):
            return array
        span, full = self._fitting_spans(field, array.shape)[0], _spans(field)[0]
        axes = [axis for axis in zip(self.letters, self.shape, strict=True) if axis[0] in full]
        array = array.reshape([size if letter in span else 1 for letter, size in axes])
        return array.transpose(self.order(full))

    def order(self, span: str) -> list[int]:
        """The transposition that gives `Problem`'s order to an array with these kinds of axis."""
        letters = [letter for letter in self.letters if letter in span]
        return sorted(range(len(letters)), key=lambda axis: _PROBLEM_ORDER.index(letters[axis]))

    def _stored(self, span: str) -> Shape:
        return tuple(size for letter, size in zip(self.letters, self.shape, strict=True) if letter in span)

    def _fitting_spans(self, field: str, shape: Shape) -> list[str]:
        # MATLAB adds and drops axes of length 1, so they say nothing.
        return [span for span in _spans(field) if _squeezed(self._stored(span)) == _squeezed(shape)]

    def _runs_along_batch(self, field: str, shape: Shape) -> bool:
        """Whether a vector of R budgets lies as one for each of as many realisations would."""
        axes = zip(self.letters, self.shape, strict=True)
        along_batch = tuple(size if letter == "B" else 1 for letter, size in axes if letter in "BR")
        return field == "relay_budget" and self.relays > 1 and shape == along_batch

    def _broadcasts(self, field: str, shape: Shape) -> bool:
        """Whether `Problem` takes the array as it is, so that a NumPy file means the same as the call."""
        if self.from_matlab or not self.is_problem_order or len(_spans(field)) == 1:
            return False
        if len(shape) == 1 and self._fitting_spans(field, shape) == ["N", "B"]:
            return False
        return broadcasts(shape, self._stored(_spans(field)[0]))

    def is_padded(self, field: str, shape: Shape) -> bool:
        """Whether an array has more axes than `Problem` takes, as MATLAB's scalars and vectors do."""
        # A scalar's axes are a sign whether or not there are relays to fill them.
        full = (self if _squeezed(shape) else self.direct)._stored(_spans(field)[0])
        return len(shape) > len(full) or (shape == (1,) and full[-1:] != (1,))

    def long_axis(self, letter: str) -> int | None:
        """Where the direct link has that axis, unless its length is 1."""
        axis = self.direct.letters.index(letter)
        return axis if self.direct.shape[axis] > 1 else None


def relay_count(shapes: Mapping[str, Shape]) -> int | None:
    """The length of the axis that the second link has more than the first. One of length 1 says nothing."""
    sd, sr = (_squeezed(shape) for shape in itertools.islice(shapes.values(), 2))
    return next(iter(collections.Counter(sr) - collections.Counter(sd))) if len(sr) == len(sd) + 1 else None


def choose_layout(fields: Mapping[str, Variable], axes: str | None) -> Layout:
    """The layout that `axes` states, or else the one that the shapes leave no doubt about."""
    shapes = {field: variable.shape for field, variable in fields.items()}
    first, shape = next(iter(shapes.items()))
    from_matlab = fields[first].from_matlab
    if len(shape) < 2:
        raise ValueError(
            f"{first} is {shape_text(shape)}; it needs an axis of sources and one of subcarriers"
        )
    relays = relay_count(shapes)
    every = every_layout(shape, from_matlab, relays)
    fitting = _distinct([layout for layout in every if layout.misfit(shapes) is None])
    stated = every[:1] if axes is None else stated_layouts(axes, first, shape, from_matlab, relays)
    if axes is None and from_matlab and fitting:
        return _matlab_layout(fitting, first)
    if chosen := [layout for layout in stated if layout.misfit(shapes) is None]:
        if axes is None:
            _check_not_reversed(chosen[0], fields)
        elif "R" not in axes.upper():
            _check_relays_placed(chosen, list(fields)[1], fields)
        return chosen[0]
    if (axes is None and from_matlab) or (axes is not None and relays):
        # Blame the array that is at fault, under an order that the three links agree on.
        links = dict(itertools.islice(shapes.items(), 3))
        suspects = every if axes is None else stated
        stated = [layout for layout in suspects if layout.misfit(links) is None] or stated
        stated.sort(key=lambda layout: -layout.count_fitting(shapes))
    advice = f" If the axes are in another order, {request_axes(fitting)}" if fitting else ""
    advice += _AS_HDF5_SHOWS if fitting and fields[first].may_be_reversed else ""
    _, sr, rd = list(shapes)[:3]
    if not fitting and relays is None and len(_squeezed(shapes[rd])) == len(_squeezed(shape)):
        advice = f" For several relays, {sr} needs their axis as well as {rd}"
    raise ValueError(
        f"{stated[0].misfit(shapes)}, with {first} {shape_text(shape)} read as {stated[0].describe()}."
        + advice
    )


def _check_relays_placed(fitting: list[Layout], sr: str, fields: Mapping[str, Variable]) -> None:
    """Refuse layouts that all fit, and that differ in where the relays are."""
    distinct = _distinct(fitting)
    if len(distinct) > 1 and "R" in distinct[0].letters:
        raise ValueError(
            f"which axis of {sr} ({shape_text(fields[sr].shape)}) counts relays is ambiguous; "
            + request_axes(distinct)
        )


def either_way_round(fields: Mapping[str, Variable], axes: str) -> str:
    """`axes` or its reverse, whichever fits.

    Who names Octave's `value` datasets may state their order as Octave shows it, or as HDF5 does.
    """
    shapes = {field: variable.shape for field, variable in fields.items()}
    first, shape = next(iter(shapes.items()))
    fitting = {
        order: layout
        for order in (axes, axes[::-1])
        for layout in stated_layouts(order, first, shape, True, relay_count(shapes))
        if layout.misfit(shapes) is None
    }
    if len(_distinct(list(fitting.values()))) > 1:
        raise ValueError(
            f"axes {axes!r} could be meant as Octave or as HDF5 shows the variables. Name them without "
            "'.value', and state the order that Octave shows"
        )
    return next(iter(fitting), axes)


def _check_not_reversed(layout: Layout, fields: Mapping[str, Variable]) -> None:
    """Speak up if a plain HDF5 file looks like the work of MATLAB's h5write, and fits in reverse too."""
    shapes = {field: variable.shape for field, variable in fields.items()}
    padded = [field for field, x in fields.items() if x.may_be_reversed and layout.is_padded(field, x.shape)]
    shape = layout.direct.shape
    batch = "B" * (len(shape) - 2)
    reverses = _layouts([f"{batch}NK", f"NK{batch}", f"{batch}KN"], shape, False, relay_count(shapes))
    rivals = _distinct([layout, *(x for x in reverses if x.misfit(shapes) is None and x.subcarriers > 1)])[1:]
    if not padded or not rivals:
        return
    first, sign = next(iter(shapes)), max(padded, key=lambda field: len(shapes[field]))
    doubt = f"{sign} is {shape_text(shapes[sign])}, as from MATLAB's h5write, which reverses axes"
    # NumPy's users also write [x] for a scalar and [[x, y]] for a vector, so those only get the warning.
    columns = any(len(shapes[field]) > 1 and shapes[field][-1] == 1 for field in padded)
    if columns and any(rival.subcarriers == layout.subcarriers for rival in rivals):
        raise ValueError(
            f"the axis order of {first} ({shape_text(shape)}) is ambiguous: {doubt}; "
            f"{request_axes([*rivals, layout])}{_AS_HDF5_SHOWS}"
        )
    warnings.warn(
        f"{first} ({shape_text(shape)}) is read as {layout.describe()}, but {doubt}. "
        f"If the reading is wrong, {request_axes(rivals)}{_AS_HDF5_SHOWS}",
        stacklevel=6,
    )


def _matlab_layout(fitting: list[Layout], first: str) -> Layout:
    """MATLAB has no customary order, so the shapes must tell.

    They seldom tell N from B. For that alone the usual orders are assumed, and only where the sizes in the
    warning would show a wrong guess.
    """
    best = fitting[0]
    rivals = [layout for layout in fitting[1:] if layout.subcarriers > 1 or best.subcarriers == 1]
    direct = best.direct
    usual = direct.letters.endswith("KN") or direct.letters.startswith("KN")
    for rival in rivals:
        if not usual or rival.long_axis("K") != best.long_axis("K") or rival.subcarriers == best.subcarriers:
            raise ValueError(
                f"the axis order of {first} ({shape_text(direct.shape)}) is ambiguous; "
                + request_axes([best, *rivals])
            )
    if rivals or not usual:
        otherwise = f"; if that is wrong, {request_axes(rivals)}" if rivals else ""
        warnings.warn(
            f"{first} ({shape_text(direct.shape)}) is read as {best.describe()}{otherwise}", stacklevel=6
        )
    return best


def request_axes(layouts: list[Layout]) -> str:
    return f"state it with --axes: {' or '.join(layout.describe() for layout in layouts[:6])}"


def broadcasts(shape: Shape, full: Shape) -> bool:
    return len(shape) <= len(full) and all(a in (1, b) for a, b in zip(shape[::-1], full[::-1], strict=False))


def every_layout(shape: Shape, from_matlab: bool, relays: int | None) -> list[Layout]:
    return _layouts(_orders(len(shape)), shape, from_matlab, relays)


def _layouts(orders: Iterable[str], shape: Shape, from_matlab: bool, relays: int | None) -> list[Layout]:
    """Of a direct link with that shape in those orders, with the relays in every place."""
    return [
        layout for letters in orders for layout in Layout(letters, shape, from_matlab).with_relays(relays)
    ]


def _orders(count: int) -> list[str]:
    """Every order of `count` axes: `Problem`'s own first, then the batch last."""
    batch = "B" * (count - 2)
    others = (
        "".join({k: "K", n: "N"}.get(axis, "B") for axis in range(count))
        for k, n in itertools.permutations(range(count), 2)
    )
    return list(dict.fromkeys([f"{batch}KN", f"KN{batch}", *others]))


def _distinct(layouts: list[Layout]) -> list[Layout]:
    """One of each group that differs only in axes of length 1."""
    groups: dict[str, Layout] = {}
    for layout in layouts:
        axes = zip(layout.letters, layout.shape, strict=True)
        groups.setdefault("".join(letter for letter, size in axes if size > 1), layout)
    return list(groups.values())


def stated_layouts(
    axes: str, first: str, shape: Shape, from_matlab: bool, relays: int | None
) -> list[Layout]:
    """What `axes` can mean for a direct link of this shape. Without R, any `relays` may be in any place."""
    letters = axes.upper().replace(",", "").replace(" ", "")
    direct = letters.replace("R", "", 1)
    if sorted(direct.replace("B", "")) != ["K", "N"]:
        raise ValueError(
            f"axes is {axes!r}; expected the letters K (sources), N (subcarriers) and B (realisations) "
            f"in the order of {first}'s axes, such as KNB. With several relays, add R where the link from "
            "the sources to the relays has their axis"
        )
    spelt = letters.replace("B", "B" * (len(shape) - 2)) if letters.count("B") == 1 else letters
    spellings = [spelt] if len(spelt.replace("R", "")) == len(shape) else []
    spellings += [letters] if from_matlab and len(direct) > len(shape) else []
    if not spellings:
        besides = " besides R" if "R" in letters else ""
        raise ValueError(
            f"axes {axes!r} names {len(direct)} axes{besides}, but {first} is {shape_text(shape)}"
        )
    layouts = []
    for spelling in spellings:
        # MATLAB drops last axes of length 1.
        sizes = itertools.chain(shape, itertools.repeat(1))
        full = tuple((relays or 1) if letter == "R" else next(sizes) for letter in spelling)
        layouts += Layout(spelling, full, from_matlab).with_relays(relays)
    return layouts


def _spans(field: str) -> tuple[str, ...]:
    return _SPANS[field.removeprefix("gain_").removeprefix("h_")]


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)
