import shutil

import numpy as np
import pytest
import xarray as xr

from tests.release.stored import each_release
from tests.sweep.helpers import run


@each_release
@pytest.mark.costly
def test_a_sweep_that_a_release_began_resumes_to_that_releases_results(release, tmp_path):
    folder = shutil.copytree(release / "killed_sweep", tmp_path / "sweep")
    finished = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.glob("chunks/[0-9]*")}
    assert finished and not (folder / "results.nc").exists()

    resumed = run(folder, release / "sweep.toml", chunk=None)
    assert {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in finished} == finished

    expected = xr.load_dataset(release / "finished_sweep.nc", engine="h5netcdf")
    assert set(expected.variables) <= set(resumed.variables)
    xr.testing.assert_equal(resumed[list(expected)].isel(snr_db=0), expected.isel(snr_db=0))
    np.testing.assert_array_equal(resumed.converged, expected.converged)
    # Solved anew, `dual` and the bound may move within their tolerance.
    for field in ("objective", "upper_bound"):
        xr.testing.assert_allclose(resumed[field], expected[field], rtol=5e-5, atol=0)
    papers = {"method": ["greedy+separate", "random+equal"]}
    xr.testing.assert_allclose(resumed.sum_rate.sel(papers), expected.sum_rate.sel(papers), rtol=1e-3, atol=0)
