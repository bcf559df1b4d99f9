"""Arrays of a problem, and writers for each kind of file."""

import h5py
import numpy as np
import scipy.io
import xarray as xr

from marc_jax.model.problem import LIMITS, limits_of
from tests.support import FIELDS


def arrays(batch=(5,), sources=2, subcarriers=7, relays=None):
    rng = np.random.default_rng(0)
    by_relay = batch if relays is None else (*batch, relays)
    return {
        "gain_sd": rng.exponential(size=(*batch, sources, subcarriers)),
        "gain_sr": rng.exponential(size=(*by_relay, sources, subcarriers)),
        "gain_rd": rng.exponential(size=(*by_relay, subcarriers)),
        "source_budget": rng.uniform(1, 4, (*batch, sources)),
        "relay_budget": rng.uniform(1, 4, by_relay),
        "weights": rng.uniform(1, 2, (*batch, sources)),
    }


def limits(batch=(5,), sources=2):
    rng = np.random.default_rng(1)
    return {"min_rate": rng.uniform(0, 0.3, (*batch, sources)), "total_budget": rng.uniform(1, 4, batch)}


def labelled(values):
    """`values`, with one batch axis, as a dataset along draw, source, tone and any relay."""
    draw, source, tone = "draw", "source", "tone"
    dims = dict.fromkeys(["gain_sd", "gain_sr"], (draw, source, tone))
    dims |= dict.fromkeys(["gain_rd", "noise_power"], (draw, tone))
    dims |= dict.fromkeys(["source_budget", "weights", "min_rate"], (draw, source))
    dims |= dict.fromkeys(["relay_budget", "total_budget"], (draw,))
    if values["gain_sr"].ndim == 4:
        dims |= {"gain_sr": (draw, "relay", source, tone), "gain_rd": (draw, "relay", tone)}
        dims |= {"relay_budget": (draw, "relay")}
    tones = np.arange(values["gain_sd"].shape[-1])
    return xr.Dataset({name: (dims[name], value) for name, value in values.items()}, {tone: tones})


def assert_holds(problem, expected, rtol=1e-13):
    assert problem.gain_sd.shape == np.shape(expected["gain_sd"])
    assert problem.gain_sr.shape == np.shape(expected["gain_sr"])
    assert problem.block_size == expected.get("block_size", 1)
    for field in FIELDS:
        np.testing.assert_allclose(getattr(problem, field), expected.get(field, 1), rtol=rtol, err_msg=field)
    assert list(limits_of(problem)) == [field for field in LIMITS if field in expected]
    for field, limit in limits_of(problem).items():
        np.testing.assert_allclose(
            limit, np.broadcast_to(expected[field], limit.shape), rtol=rtol, err_msg=field
        )


def write(folder, kind, values):
    """`kind` is npz, h5, or the MATLAB version v5, v7 or v7.3. A dict among `values` is a struct or group."""
    path = folder / f"problem.{'mat' if kind.startswith('v') else kind}"
    if kind == "npz":
        np.savez(path, **values)
    elif kind in ("v5", "v7"):
        scipy.io.savemat(path, values, do_compression=kind == "v7")
    else:
        with h5py.File(path, "w", userblock_size=512 if kind == "v7.3" else 0) as file:
            _fill(file, values, kind == "v7.3")
        if kind == "v7.3":
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def _fill(group, values, like_matlab):
    for name, value in values.items():
        if isinstance(value, dict):
            _fill(group.create_group(name), value, like_matlab)
        elif like_matlab:
            value = np.atleast_2d(value)
            while value.ndim > 2 and value.shape[-1] == 1:
                value = value[..., 0]
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group[name] = value.T
            group[name].attrs["MATLAB_class"] = np.bytes_("double")
        else:
            group[name] = value
