"""The paper's gradient method (Algorithm 1): carriers and powers together, on the relaxed problem."""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Outcome, Scaled
from marc_jax.model.validation import check_count, check_positive, known_name
from marc_jax.numerics.projection import project_simplex
from marc_jax.numerics.promotion import mixing_dtypes
from marc_jax.runtime.fingerprint import digest_computation
from marc_jax.runtime.kernel import Kernel, new_history, record

_BURST = 8
# Shares move more slowly than powers, so that a subcarrier is not given away before the powers have settled.
_SHARE_STEP = 0.1
_LENGTHEN, _SHORTEN = 1.2, 0.5
_NEW_SUBGRADIENT = 0.25
# At zero power the slope is the gain itself, 1e6 at 60 dB. Uncapped, one entry would take a whole budget.
_STEEPEST = 10.0
# A DF relay's price can be 0. No node's unit falls below this part of the mean.
_LEAST_PRICE = 0.25
_PROBE = 0.1
_NUDGE = 1e-3
_NAMED_OPTIMIZERS = ("sgd", "adam", "nadam", "adabelief", "adagrad", "rmsprop")


class _Point(NamedTuple):
    """Each source's share of each subcarrier, and the powers of the K sources and then the relay."""

    shares: Float[Array, "K N"]
    powers: Float[Array, "K+1 N"]


class _State(NamedTuple):
    best: _Point
    objective: Float[Array, ""]
    walk: Any
    iteration: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]
    history: Float[Array, " T"] | None


class _Ascent(NamedTuple):
    """The gradient at the best point, and the next step's length."""

    gradient: _Point
    length: Float[Array, ""]


class _Wander(NamedTuple):
    """A search that may lose ground: where it is, what it remembers, and its last real gain."""

    point: _Point
    gradient: _Point
    objective: Float[Array, ""]
    memory: Any
    mark: Float[Array, ""]
    marked_at: Int[Array, ""]


@dataclasses.dataclass(frozen=True)
class Gradient(Kernel):
    """Projected gradient ascent on Σ z_kn w_k ln(1 + SNR_kn), where sources hold shares z of a subcarrier.

    It starts from equal shares and powers. One iteration is one step in all of them, with exact projections.
    For AF, CF and `direct`, a step that loses is undone and halved, and one that gains is lengthened. For DF,
    step i follows a running mean of subgradients for `step_size` / √i, and the best point is kept. At the
    end each subcarrier goes to the source that contributes most, and each source spreads the power freed.

    The result is a local optimum. The history is the best relaxed objective so far, and ends with the
    objective after that rounding.

    Attributes:
        max_iterations: the cap.
        tolerance: the relative gain that counts as none. Default: 1e-8 in one step, or what the precision
            resolves; for DF or with an `optimizer`, 1e-4 over `patience` steps.
        step_size: the first step's length, default 1: a slope of twice the node's mean then adds its average
            power. For an optimiser given by name, its learning rate, default 0.05.
        patience: how many steps without a gain end the search, for DF or with an `optimizer`.
        optimizer: any optax optimiser, to choose the steps in place of the rules above; or one of the names
            "sgd", "adam", "nadam", "adabelief", "adagrad" and "rmsprop". It sees powers in units of their
            average. Optimisers that compute the same share one compiled program.
    """

    name: ClassVar[str] = "gradient"
    numeric_options: ClassVar = ("tolerance", "step_size")
    max_iterations: int = 5000
    tolerance: float | None = None
    step_size: float | None = None
    patience: int = 100
    optimizer: Any = None

    def __post_init__(self) -> None:
        check_count("max_iterations", self.max_iterations, most=10**6)
        check_count("patience", self.patience, most=10**7)
        for name in ("tolerance", "step_size"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
                object.__setattr__(self, name, float(getattr(self, name)))
        if self.optimizer is not None:
            self._optax()

    def outline(self, sources: int, subcarriers: int, dtype: Any) -> Self:
        """An optax object is known by what it computes, since each `optax.adam(0.1)` is a new one."""
        outline = super().outline(sources, subcarriers, dtype)
        if self.optimizer is None:
            return outline
        import optax

        name = self.optimizer
        if not isinstance(name, str):
            shapes: Any = [
                jax.ShapeDtypeStruct((rows, subcarriers), dtype) for rows in (sources, sources + 1)
            ]
            point = _Point(*shapes)
            name = digest_computation(self._any_update, point, point, jax.ShapeDtypeStruct((), dtype))
        return outline if name is None else outline.holding(optimizer=f"{name} of optax {optax.__version__}")

    @mixing_dtypes()
    def _any_update(self, point: _Point, slope: _Point, value: Array) -> Any:
        def loss(trial: _Point) -> Array:
            return jnp.sin(trial.shares).sum() + jnp.sin(trial.powers).sum()

        optimizer = self._optax()
        memory = optimizer.init(point)
        return memory, optimizer.update(slope, memory, point, value=value, grad=slope, value_fn=loss)

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> _State:
        sources, subcarriers = problem.a.shape
        dtype = problem.a.dtype
        # Identical sources would stay tied for ever, and the first would get everything. Taking turns at a
        # slightly larger share parts them.
        turns = (
            jnp.arange(subcarriers, dtype=jnp.int32)[None] % sources
            == jnp.arange(sources, dtype=jnp.int32)[:, None]
        )
        shares = (1 + _NUDGE * turns.astype(dtype)) / (sources + _NUDGE)
        point = _Point(shares, jnp.ones((sources + 1, subcarriers), dtype))
        objective, gradient = _evaluate(protocol, problem, point)
        zero, no = jnp.zeros((), jnp.int32), jnp.zeros((), bool)
        walk: _Ascent | _Wander
        if self.optimizer is not None:
            walk = _Wander(point, gradient, objective, self._optax().init(point), objective, zero)
        elif protocol.has_kink:
            walk = _Wander(point, gradient, objective, _direction(point, gradient), objective, zero)
        else:
            walk = _Ascent(gradient, jnp.full((), _given(self.step_size, 1.0), dtype))
        return _State(
            point, objective, walk, zero, no, no, new_history(history, self.max_iterations, objective)
        )

    def advance(self, protocol: Protocol, problem: Scaled, state: _State) -> _State:
        step = self._ascend if isinstance(state.walk, _Ascent) else self._wander

        def iterate(_: Array, old: _State) -> _State:
            point, objective, walk, converged = step(protocol, problem, old)
            better = (objective > old.objective) & ~old.done
            best, objective = _choose(better, (point, objective), (old.best, old.objective))
            iteration = old.iteration + (~old.done).astype(jnp.int32)
            converged = jnp.where(old.done, old.converged, converged)
            done = converged | (iteration >= self.max_iterations)
            return _State(
                best, objective, walk, iteration, converged, done, record(old.history, iteration, objective)
            )

        return jax.lax.fori_loop(0, _BURST, iterate, state)

    def finish(self, protocol: Protocol, problem: Scaled, state: _State) -> Outcome:
        shares, powers = state.best
        sources, subcarriers = shares.shape
        table = _rates(protocol, problem, powers[:-1], powers[-1:])
        # Shares alone decide a subcarrier that nobody powers.
        owner = jnp.argmax(jnp.where(table.max(0) > 0, table * shares, shares), axis=0).astype(jnp.int32)
        owns = owner[None] == jnp.arange(sources, dtype=jnp.int32)[:, None]
        kept = jnp.where(owns, powers[:-1], 0)
        kept = jnp.where(kept.sum(-1, keepdims=True) > 0, kept, owns.astype(kept.dtype))
        spent = kept.sum(-1, keepdims=True)
        p = kept / jnp.where(spent > 0, spent, 1) * subcarriers
        q = powers[-1] if protocol.uses_relay else jnp.zeros_like(powers[-1])
        history = record(state.history, state.iteration, _rates(protocol, problem, p, q[None]).sum())
        return Outcome(owner, p.sum(0), q, state.converged, state.iteration, history)

    def _ascend(
        self, protocol: Protocol, problem: Scaled, state: _State
    ) -> tuple[_Point, Array, _Ascent, Array]:
        gradient, length = state.walk
        point = _moved(state.best, _direction(state.best, gradient), length)
        objective, new_gradient = _evaluate(protocol, problem, point)
        # The gain that the slope promises: the real one is also small when a step overshoots the peak.
        promised = _promise(state.best, point, gradient)
        resolution = jnp.maximum(_given(self.tolerance, 1e-8), float(jnp.finfo(objective.dtype).eps))
        walk = _choose(
            objective > state.objective,
            _Ascent(new_gradient, jnp.minimum(length * _LENGTHEN, 1e6)),
            _Ascent(gradient, length * _SHORTEN),
        )
        return point, objective, walk, promised <= resolution * state.objective

    def _wander(
        self, protocol: Protocol, problem: Scaled, state: _State
    ) -> tuple[_Point, Array, _Wander, Array]:
        walk, iteration = state.walk, state.iteration + 1
        if self.optimizer is None:
            memory = jax.tree.map(
                lambda new, old: _NEW_SUBGRADIENT * new + (1 - _NEW_SUBGRADIENT) * old,
                _direction(walk.point, walk.gradient),
                walk.memory,
            )
            length = _given(self.step_size, 1.0) / jnp.sqrt(iteration.astype(state.objective.dtype))
            point = _moved(walk.point, memory, length)
        else:
            point, memory = self._optax_step(protocol, problem, walk)
        objective, gradient = _evaluate(protocol, problem, point)
        gained = objective > walk.mark * (1 + _given(self.tolerance, 1e-4))
        mark, marked_at = _choose(gained, (objective, iteration), (walk.mark, walk.marked_at))
        walk = _Wander(point, gradient, objective, memory, mark, marked_at)
        return point, objective, walk, iteration - marked_at >= self.patience

    def _optax_step(self, protocol: Protocol, problem: Scaled, walk: _Wander) -> tuple[_Point, Any]:
        # Optimisers that scale each entry, like Adam, would flatten a gradient that is positive everywhere.
        # The step that the projection lets through has the signs that they need.
        here, pace = walk.point, _share_pace(walk.point)
        ahead = _moved(here, _direction(here, walk.gradient), _PROBE)
        descent = _Point(
            (here.shares - ahead.shares) / (_PROBE * pace), (here.powers - ahead.powers) / _PROBE
        )
        unit = _mean_price(here, walk.gradient)

        def loss(trial: _Point) -> Array:
            trial = trial._replace(shares=here.shares + pace * (trial.shares - here.shares))
            return -_evaluate(protocol, problem, _projected(trial))[0] / unit

        with mixing_dtypes():
            updates, memory = self._optax().update(
                descent, walk.memory, here, value=-walk.objective / unit, grad=descent, value_fn=loss
            )
        # With 64-bit types on, a schedule can widen what it touches.
        updates, memory = jax.tree.map(_in_dtype_of, (updates, memory), (walk.point, walk.memory))
        return _projected(_Point(here.shares + pace * updates.shares, here.powers + updates.powers)), memory

    def _optax(self) -> Any:
        import optax

        optimizer = self.optimizer
        if isinstance(optimizer, str):
            optimizer = getattr(optax, known_name("optimizer", optimizer, _NAMED_OPTIMIZERS))(
                _given(self.step_size, 0.05)
            )
        elif self.step_size is not None:
            raise ValueError("step_size has no effect beside an optax object; set its learning rate instead")
        if not isinstance(optimizer, optax.GradientTransformation):
            raise ValueError(
                f"optimizer must be an optax optimiser such as optax.adam(0.1), got {optimizer!r}"
            )
        return optax.with_extra_args_support(optimizer)


def _given(option: Any, default: float) -> Any:
    return default if option is None else option


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _in_dtype_of(new: Array, old: Array) -> Array:
    return new if new.dtype == old.dtype else new.astype(old.dtype)


def _share_pace(point: _Point) -> float:
    return _SHARE_STEP / len(point.shares)


def _rates(protocol: Protocol, problem: Scaled, p: Array, q: Array) -> Float[Array, "K N"]:
    return problem.weights[:, None] * jnp.log1p(protocol.snr_at(problem.a, problem.b, problem.c[None], p, q))


def _evaluate(protocol: Protocol, problem: Scaled, point: _Point) -> tuple[Array, _Point]:
    """The relaxed objective and its gradient."""
    table, pull_back = jax.vjp(
        lambda p, q: _rates(protocol, problem, p, q), point.powers[:-1], point.powers[-1:]
    )
    return (point.shares * table).sum(), _Point(table, jnp.concatenate(pull_back(point.shares)))


def _prices(point: _Point, gradient: _Point) -> Float[Array, "K+1 1"]:
    """Each node's mean slope over the power that it spends."""
    return (point.powers * gradient.powers).mean(-1, keepdims=True)


def _mean_price(point: _Point, gradient: _Point) -> Array:
    price = _prices(point, gradient).mean()
    return jnp.where(price > 0, price, 1)


def _direction(point: _Point, gradient: _Point) -> _Point:
    """The gradient in units of each node's price, so that one step length suits every SNR and weight."""
    mean = _mean_price(point, gradient)
    prices = jnp.maximum(_prices(point, gradient), _LEAST_PRICE * mean)
    return _Point(
        gradient.shares * (_share_pace(point) / mean), jnp.minimum(gradient.powers / prices, _STEEPEST)
    )


def _promise(old: _Point, new: _Point, gradient: _Point) -> Array:
    """The first-order gain. Slopes are centred first, so that rounding in the budgets adds nothing."""
    shares = gradient.shares - (old.shares * gradient.shares).sum(0, keepdims=True)
    powers = gradient.powers - _prices(old, gradient)
    return (shares * (new.shares - old.shares)).sum() + (powers * (new.powers - old.powers)).sum()


def _projected(point: _Point) -> _Point:
    return _Point(
        project_simplex(point.shares, 1, axis=0), project_simplex(point.powers, point.powers.shape[1])
    )


def _moved(point: _Point, direction: _Point, length: Any) -> _Point:
    return _projected(jax.tree.map(lambda x, dx: x + length * dx, point, direction))
