"""A layout and a channel model to draw problems from."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.channels import fields, geometry, link_budget, profiles, ranges
from marc_jax.channels.fading import Model, draw_problem
from marc_jax.model.problem import Problem, checked_block_size, with_fields
from marc_jax.model.validation import (
    MAX_RELAYS,
    MAX_SOURCES,
    MAX_SUBCARRIERS,
    check_count,
    is_traced,
    known_name,
)
from marc_jax.numerics.backend import check_backend
from marc_jax.numerics.promotion import mixing_dtypes

MAX_REALISATIONS = 2**32
MAX_GAINS_A_SAMPLE = 2**33

#: The fields that are whole numbers, and set the shapes of arrays.
SIZES = ("sources", "subcarriers", "relays", "block_size")
_STATIC = (*SIZES, "delay_profile")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """Nodes in the plane and a channel model. The defaults are the paper's. A pytree.

    A link of length d has mean gain d^-α against unit noise. With `noise_dbm_per_hz`, lengths are in metres,
    budgets in watts, and a gain is the SNR that one watt gives. Every number but the four sizes is a leaf: it
    can be traced and differentiated, and changing it causes no new compilation.

    Attributes:
        sources: K.
        subcarriers: N.
        relays: R, up to 16. With more than one, the problems have a relay axis.
        block_size: how many neighbouring subcarriers have one owner.
        relay_position: the relay's place, as a fraction of the way from the origin to the destination.
            In a cell, from the middle of its edge to the destination. Several relays start evenly spread
            along the sources' line or the cell's edge, and take a number or `[R]`.
        snr_db: sets every budget not given to SNR · (N / K) · d^α, with d from source 0 to the destination.
        path_loss_exponent: α.
        source_positions: `[K, 2]`. Default: x = 0, and y evenly from 0.5 to -0.5.
        relay_xy: the relay's coordinates, `[2]` or `[R, 2]`, in place of `relay_position`.
        destination_xy: the destination's coordinates.
        last_source_distance: moves the last source along its line to this distance from the destination.
            The budgets stay as they were.
        weights: a number or `[K]`. Default 1.
        source_budget: a number or `[K]`, in place of the one from `snr_db`.
        relay_budget: each relay's, a number or `[R]`, in place of the one from `snr_db`.
        delay_profile: "tdl-a", "tdl-b" or "tdl-c" (3GPP TR 38.901), "custom" for the taps below, or
            "independent". Default: "custom" if taps are given, else independent subcarriers.
        tap_delays: a custom profile's delays in seconds.
        tap_powers_db: its relative powers. Default: all equal.
        delay_spread: the RMS delay spread in seconds. Default: 100 ns for TDL, and a custom profile's own.
        subcarrier_spacing: in Hz.
        rician_factor: line-of-sight power over scattered power, linear. One number, or three: for the
            source-destination, source-relay and relay-destination links. Default: Rayleigh fading.
        shadowing_db: the standard deviation of log-normal shadowing; one number, or three as above.
        source_radius: each realisation puts each source uniformly in a disc this large around its position.
        min_distance: the random placing shortens no link below this length.
        noise_dbm_per_hz: the noise density, such as -174; a subcarrier's noise spans `subcarrier_spacing`.
            It needs `path_loss_db` and both budgets, in dBm or in watts.
        noise_figure_db: of the relays and of the destination. Default 0.
        source_budget_dbm: a number or `[K]`, in place of `source_budget`.
        relay_budget_dbm: a number or `[R]`, in place of `relay_budget`.
        path_loss_db: the loss at `reference_distance_m`, with any antenna gains and fixed losses; one number,
            or three as above. It grows by 10 α dB a decade.
        reference_distance_m: the length of a link that loses `path_loss_db`.
        cell_radius_m: puts the destination at the origin, and each realisation drops each source uniformly
            over the area within this distance. `snr_db` is then that of the cell's edge.
        cell_inner_radius_m: no source is dropped nearer to the destination. Default 0.
        sector_angle_deg: the whole width of the sector that holds the sources, centred on the positive x
            axis. Default 360.
        min_rate: the rate that each source demands, in bit/s/Hz; a number or `[K]`. Default none.
        total_budget: the power of all nodes together, on top of their own budgets and in their unit.
        total_budget_dbm: a number, in place of `total_budget`.
    """

    sources: int = 2
    subcarriers: int = 4
    relays: int = 1
    block_size: int = 1
    relay_position: Any = 0.5
    snr_db: Any = 0.0
    path_loss_exponent: Any = 4.0
    source_positions: Any = None
    relay_xy: Any = None
    destination_xy: Any = geometry.PAPER_DESTINATION
    last_source_distance: Any = None
    weights: Any = None
    source_budget: Any = None
    relay_budget: Any = None
    delay_profile: str | None = None
    tap_delays: Any = None
    tap_powers_db: Any = None
    delay_spread: Any = None
    subcarrier_spacing: Any = 15e3
    rician_factor: Any = None
    shadowing_db: Any = None
    source_radius: Any = None
    min_distance: Any = 0.05
    noise_dbm_per_hz: Any = None
    noise_figure_db: Any = None
    source_budget_dbm: Any = None
    relay_budget_dbm: Any = None
    path_loss_db: Any = None
    reference_distance_m: Any = None
    cell_radius_m: Any = None
    cell_inner_radius_m: Any = None
    sector_angle_deg: Any = None
    min_rate: Any = None
    total_budget: Any = None
    total_budget_dbm: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "block_size", checked_block_size(self.block_size))
        for name, most in (
            ("sources", MAX_SOURCES),
            ("subcarriers", MAX_SUBCARRIERS),
            ("relays", MAX_RELAYS),
        ):
            check_count(name, getattr(self, name), most=most)
            object.__setattr__(self, name, int(getattr(self, name)))
        if self.delay_profile is not None:
            choices = [*profiles.TDL, "custom", "independent"]
            object.__setattr__(
                self, "delay_profile", known_name("delay_profile", self.delay_profile, choices)
            )
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name not in _STATIC and (value is not None or field.default is not None):
                value = fields.checked_value(field.name, value, self.sources, self.relays)
                object.__setattr__(self, field.name, value)
        fields.check_profile(vars(self))
        fields.check_together([field.name for field in dataclasses.fields(self) if self._is_set(field)])
        if not is_traced(self):
            self._check_values()

    @mixing_dtypes()
    def positions(self) -> tuple[Any, Any, Any]:
        """The sources `[K, 2]`, the relay `[2]` and the destination `[2]`, before any random placing.

        Several relays are `[R, 2]`. In a cell, every source is given at the middle of the edge.
        """
        xp = self._namespace()
        sources = self._unmoved_sources()
        destination = xp.asarray(self.destination_xy) if self.cell_radius_m is None else xp.zeros(2)
        if self.last_source_distance is not None:
            sources = geometry.move_last_source(sources, destination, self.last_source_distance, xp)
        relays = self._relay_places(destination)
        return sources, relays if self.relays > 1 else relays[0], destination

    def sample(self, key: Any, count: int, *, start: Any = 0, dtype: Any = jnp.float32) -> Problem:
        """Realisations `start` to `start + count - 1`, as a `Problem` with one batch axis.

        A realisation depends on `key` and its number alone. Scenarios share their random numbers: a link's
        fading on a subcarrier is the same at any positions, SNR, K, N, R and `dtype`.
        """
        check_count("count", count, least=0, most=MAX_REALISATIONS)
        if count * gains_per_realisation(self) > MAX_GAINS_A_SAMPLE:
            raise ValueError(
                f"{count:,} realisations at {sizes_text(self)} hold more than "
                f"{MAX_GAINS_A_SAMPLE:,} gains; sample them in pieces with `start`, or run a sweep"
            )
        if isinstance(start, jax.Array):
            start = start.astype(jnp.uint32) if is_traced(start) else start.item()
        if not is_traced(start):
            check_count("start", start, least=0, most=MAX_REALISATIONS - max(count, 1))
            start = np.uint32(start)
        if not is_traced(key):
            check_backend()
        dtype = _available_dtype(dtype)
        xp = self._namespace()
        with np.errstate(over="ignore", invalid="ignore"):
            model = self._model()
            if xp is np:
                linear = self.source_budget is not None or self.relay_budget is not None
                ranges.check_range(model, dtype, may_be_silent=linear)
                ranges.check_limits(model, dtype, may_be_silent=self.total_budget is not None)
        model = jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), model)
        problem = draw_problem(model, _single_key(key), start, int(count), self.subcarriers)
        return with_fields(problem, block_size=self.block_size)

    def _namespace(self) -> Any:
        # Known values are worked out in float64 on the host, whatever precision the device has.
        return jnp if is_traced(self) else np

    def _is_set(self, field: dataclasses.Field[Any]) -> bool:
        value = getattr(self, field.name)
        if field.default is None:
            return value is not None
        # A traced value may well be the default, as in a copy made under `jit`.
        return not is_traced(value) and value != field.default

    def _sector(self) -> geometry.Sector | None:
        if self.cell_radius_m is None:
            return None
        inner = 0.0 if self.cell_inner_radius_m is None else self.cell_inner_radius_m
        degrees = 360.0 if self.sector_angle_deg is None else self.sector_angle_deg
        return geometry.Sector(inner, self.cell_radius_m, degrees * (np.pi / 180))

    def _unit_gains(self) -> Any:
        if self.path_loss_db is None:
            return None
        xp = self._namespace()
        noise = link_budget.noise_dbm(
            self.noise_dbm_per_hz, self.noise_figure_db, self.subcarrier_spacing, xp
        )
        return link_budget.gain_at_one_metre(
            xp.asarray(self.path_loss_db), self.reference_distance_m, self.path_loss_exponent, noise, xp
        )

    def _unmoved_sources(self) -> Any:
        if self.cell_radius_m is not None:
            return self.cell_radius_m * self._namespace().asarray([[1.0, 0.0]] * self.sources)
        given = self.source_positions
        return self._namespace().asarray(geometry.paper_sources(self.sources) if given is None else given)

    def _relay_places(self, destination: Any) -> Any:
        xp, sector = self._namespace(), self._sector()
        if self.relay_xy is not None:
            return xp.asarray(self.relay_xy).reshape(self.relays, 2)
        if sector is None:
            starts = geometry.relay_starts(self.relays, destination, xp)
        else:
            starts = geometry.relay_starts_in(sector, self.relays, xp)
        share = xp.asarray(self.relay_position).reshape(-1, 1)
        return (1 - share) * starts + share * destination[None]

    def _taps(self) -> tuple[Any, Any] | None:
        """Each tap's delay in seconds and its share of the power, or None for independent subcarriers."""
        xp = self._namespace()
        if self.delay_profile in profiles.TDL:
            delays, powers_db = (xp.asarray(column) for column in profiles.TDL[self.delay_profile])
            spread = profiles.NOMINAL_DELAY_SPREAD if self.delay_spread is None else self.delay_spread
            return delays * spread, profiles.tap_shares(powers_db, xp)
        if self.tap_delays is None or self.delay_profile == "independent":
            return None
        delays = xp.asarray(self.tap_delays)
        powers_db = xp.zeros_like(delays) if self.tap_powers_db is None else xp.asarray(self.tap_powers_db)
        shares = profiles.tap_shares(powers_db, xp)
        if self.delay_spread is not None:
            own_spread = profiles.rms_spread(delays, shares)
            if xp is np and own_spread == 0:
                raise ValueError("delay_spread cannot stretch tap_delays that are all the same")
            delays = delays * (self.delay_spread / own_spread)
        return delays, shares

    @mixing_dtypes()
    def _model(self) -> Model:
        xp = self._namespace()
        sources, relays, destination = self.positions()
        reference = geometry.squared_length(self._unmoved_sources()[0] - destination)
        snr = 10.0 ** (xp.asarray(self.snr_db) / 10)
        budget = snr * (self.subcarriers / self.sources) * reference ** (self.path_loss_exponent / 2)
        kinds = np.repeat(np.arange(3), [self.sources, self.relays * self.sources, self.relays])
        taps, sector = self._taps(), self._sector()
        if sector is not None:
            sources = xp.zeros_like(sources)

        def node_budget(linear: Any, dbm: Any) -> Any:
            if dbm is not None:
                return link_budget.watts(dbm, xp)
            return budget if linear is None else linear

        def each_source(value: Any) -> Any:
            return xp.broadcast_to(xp.asarray(value), (self.sources,))

        def each_relay(value: Any) -> Any:
            return xp.broadcast_to(xp.asarray(value), (self.relays,))

        def each_link(value: Any) -> Any:
            return None if value is None else xp.broadcast_to(xp.asarray(value), (3,))[kinds]

        return Model(
            offsets=geometry.link_offsets(sources, relays.reshape(-1, 2), destination, xp),
            exponent=self.path_loss_exponent,
            unit_gain=each_link(self._unit_gains()),
            radius=self.source_radius,
            sector=sector,
            min_distance=self.min_distance,
            shadowing_db=each_link(self.shadowing_db),
            rician_factor=each_link(self.rician_factor),
            tap_responses=(
                None
                if taps is None
                else profiles.tap_responses(*taps, self.subcarrier_spacing, self.subcarriers, xp)
            ),
            source_budget=each_source(node_budget(self.source_budget, self.source_budget_dbm)),
            relay_budget=each_relay(node_budget(self.relay_budget, self.relay_budget_dbm)),
            weights=each_source(1.0 if self.weights is None else self.weights),
            min_rate=None if self.min_rate is None else each_source(self.min_rate),
            total_budget=(
                self.total_budget
                if self.total_budget_dbm is None
                else link_budget.watts(self.total_budget_dbm, xp)
            ),
        )

    def _check_values(self) -> None:
        if self.relay_xy is not None and self.relay_position != Scenario.relay_position:
            raise ValueError("relay_position has no effect beside relay_xy; give one of them")
        if self.source_budget is not None and self.relay_budget is not None and self.snr_db != 0:
            raise ValueError("snr_db has no effect when source_budget and relay_budget are both given")
        if (
            self.last_source_distance is not None
            and (self._unmoved_sources()[-1] == self.destination_xy).all()
        ):
            raise ValueError("the last source and the destination are in the same place; move one of them")
        sources, relays, destination = self.positions()
        if (sector := self._sector()) is not None:
            geometry.check_sector(sector, self.min_distance)
            # Dropped sources have no place of their own, so the relay may stand on the edge.
            sources = sources[:0]
        geometry.check_apart(sources, relays.reshape(-1, 2), destination, scattered=bool(self.source_radius))
        taps = self._taps()
        if taps is not None and (spread := profiles.rms_spread(*taps)) * self.subcarrier_spacing > 1:
            raise ValueError(
                f"the delay spread, {spread:g} s, is longer than an OFDM symbol at a subcarrier_spacing of "
                f"{self.subcarrier_spacing:g} Hz. Delays and their spread are in seconds: 100 ns is 100e-9"
            )

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        values = [(field.name, getattr(self, field.name)) for field in dataclasses.fields(self)]
        leaves = [
            (jax.tree_util.GetAttrKey(name), np.asarray(value) if isinstance(value, tuple) else value)
            for name, value in values
            if name not in _STATIC
        ]
        return leaves, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Any) -> "Scenario":
        # Gradients and JAX's placeholders are not valid scenarios, so this skips the checks.
        scenario = object.__new__(cls)
        names = [field.name for field in dataclasses.fields(cls) if field.name not in _STATIC]
        for name, value in zip([*_STATIC, *names], [*static, *leaves], strict=True):
            object.__setattr__(scenario, name, value)
        return scenario


def written_scenario(written: Mapping[str, Any]) -> Scenario:
    """`Scenario(**written)`, which cannot itself tell an `snr_db` of 0 that was written from its default."""
    scenario = Scenario(**written)
    fields.check_together([name for name, value in written.items() if value is not None])
    return scenario


def gains_per_realisation(scenario: Scenario) -> int:
    return (scenario.sources + scenario.relays * (scenario.sources + 1)) * scenario.subcarriers


def sizes_text(scenario: Any) -> str:
    """Such as "K = 2, N = 4", with the relays and the block size where they are not 1."""
    others = {"R": scenario.relays, "block_size": scenario.block_size}
    sizes = {"K": scenario.sources, "N": scenario.subcarriers} | {x: n for x, n in others.items() if n > 1}
    return ", ".join(f"{name} = {size}" for name, size in sizes.items())


def largest_mean_snr(scenario: Scenario) -> float:
    """The highest mean gain × budget / N of any link, before shadowing and `source_radius`."""
    return ranges.largest_gain_times_budget(scenario._model()) / scenario.subcarriers


def _single_key(key: Any) -> Any:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        return key
    if dtype is not None and dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError("key must be one JAX random key, such as jax.random.key(0)")


def _available_dtype(dtype: Any) -> np.dtype:
    if dtype not in ("float32", "float64", np.float32, np.float64, jnp.float32, jnp.float64, float):
        raise ValueError(f"dtype must be float32 or float64, got {dtype!r}")
    available = jax.dtypes.canonicalize_dtype(np.dtype(dtype))
    if available != np.dtype(dtype):
        warnings.warn("float64 needs jax_enable_x64; sampling in float32", stacklevel=3)
    return available
