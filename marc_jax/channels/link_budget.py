"""From dB, dBm and dBm/Hz to watts, and to gains over the noise. `xp` is NumPy or `jax.numpy`."""

from typing import Any

_WATT_IN_DBM = 30


def watts(dbm: Any, xp: Any) -> Any:
    return 10.0 ** ((xp.asarray(dbm) - _WATT_IN_DBM) / 10)


def noise_dbm(density_dbm_per_hz: Any, figure_db: Any, bandwidth: Any, xp: Any) -> Any:
    return density_dbm_per_hz + (0.0 if figure_db is None else figure_db) + 10 * xp.log10(bandwidth)


def gain_at_one_metre(loss_db: Any, reference_m: Any, exponent: Any, noise_dbm: Any, xp: Any) -> Any:
    """The SNR that one watt gives. Summed in dB, since the factors alone may not fit float32."""
    loss_at_one_metre_db = loss_db - 10 * exponent * xp.log10(reference_m)
    return 10.0 ** ((_WATT_IN_DBM - loss_at_one_metre_db - noise_dbm) / 10)
