"""Stand-ins refuse what the real libraries refuse. `tests/interop` has real PyTorch."""

import collections
import dataclasses

import jax
import numpy as np
import pytest
import scipy.sparse

import marc_jax as mj
from marc_jax.io import from_deepmimo, from_sionna

VALUES = np.float32([[1, 2, 0, 4], [0.5, 6, 7, 8]])
ROW = np.ma.array([1e4, 1, 1, 1], mask=[True, False, False, False])
POWERS = {"noise_power": 1, "source_budget": 1, "relay_budget": 1}
NODES = {"destination": 0, "relay_rx": 1, "relay_tx": 2}


@dataclasses.dataclass(frozen=True)
class Tensor:
    values: np.ndarray
    dtype: str = "torch.float32"
    obstacles: frozenset = frozenset({"grad", "cuda", "conj", "neg"})

    def _without(self, obstacle):
        return dataclasses.replace(self, obstacles=self.obstacles - {obstacle})

    def detach(self):
        return self._without("grad")

    def cpu(self):
        return self._without("cuda")

    def resolve_conj(self):
        return self._without("conj")

    def resolve_neg(self):
        return self._without("neg")

    def float(self):
        return dataclasses.replace(self, dtype="torch.float32", values=self.values.real)

    def cfloat(self):
        return dataclasses.replace(self, dtype="torch.complex64")

    def numpy(self):
        if self.obstacles or self.dtype in ("torch.bfloat16", "torch.complex32"):
            raise TypeError(f"can't convert a tensor with {set(self.obstacles)} of {self.dtype}")
        return self.values


class CupyArray:
    __cuda_array_interface__ = None

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def get(self):
        return VALUES


class Lazy:
    """Like a TensorFlow tensor or a netCDF4 variable."""

    def __init__(self, values):
        self.values = values

    def __array__(self, *_, **__):
        return self.values


@pytest.mark.parametrize(
    "gain",
    [
        Tensor(VALUES),
        Tensor(VALUES, "torch.bfloat16"),
        [Tensor(row) for row in VALUES],
        CupyArray(),
        Lazy(VALUES.astype(jax.numpy.bfloat16)),
        scipy.sparse.csr_matrix(VALUES),
        [np.ma.array(row, mask=False) for row in VALUES],
    ],
)
def test_other_libraries_arrays_keep_their_values(gain):
    np.testing.assert_array_equal(mj.Problem(gain, gain, VALUES[0], 1, 1).gain_sr, VALUES, strict=True)


def test_tensors_through_an_adapter():
    part = np.broadcast_to(VALUES[0], (2, 1, 3, 1, 1, 4))
    for h in Tensor(part * (1 + 2j), "torch.complex32"), (Tensor(part), Tensor(2 * part, "torch.bfloat16")):
        problem = from_sionna(h, **NODES, **POWERS, sources=Tensor(np.array([1]), "torch.int64"))
        np.testing.assert_allclose(problem.gain_sd, [5 * VALUES[:1] ** 2])


def test_a_tensor_that_cannot_be_read_is_named():
    with pytest.raises(ValueError, match="gain_sr, a Tensor, cannot be read.*meta"):
        mj.Problem(VALUES, Tensor(VALUES, obstacles=frozenset({"meta"})), VALUES[0], 1, 1)


def object_array(*rows):
    array = np.empty(len(rows), object)
    for index, row in enumerate(rows):
        array[index] = row
    return array


@pytest.mark.parametrize(
    "gain",
    [
        [VALUES[0], ROW],
        ([ROW, ROW],),
        collections.deque([ROW, ROW]),
        [list(ROW), list(ROW)],
        object_array(ROW, ROW),
        [Lazy(ROW), Lazy(ROW)],
        np.ma.masked,
    ],
)
def test_masks_are_found_wherever_they_are(gain):
    with pytest.raises(ValueError, match="gain_sd.* has masked entries"):
        mj.Problem(gain, VALUES, VALUES[0], 1, 1)


def test_masks_are_found_beside_tracers_and_in_the_adapters():
    with pytest.raises(ValueError, match=r"source_budget\[1\] has masked"):
        jax.eval_shape(lambda x: mj.Problem(VALUES, VALUES, VALUES[0], [x, np.ma.masked], 1), 1.0)
    h = np.ma.masked_greater(np.arange(24.0).reshape(2, 1, 3, 1, 1, 4), 22)
    with pytest.raises(ValueError, match=r"h\[1\]\[1\] has masked"):
        from_sionna((h.data, list(h)), **NODES, **POWERS)
    with pytest.raises(ValueError, match="sources has masked"):
        from_sionna(h.data + 0j, **NODES, **POWERS, sources=np.ma.masked_equal([0, 1], 1))
    users = [1j * ROW[None, None]] * 3
    with pytest.raises(ValueError, match=r"h_sd\[0\] has masked"):
        from_deepmimo(users, users, users[0], total_subcarriers=4, **POWERS)


def test_a_list_that_holds_itself_is_refused():
    endless = []
    endless.append(endless)
    with pytest.raises(ValueError, match="gain_sd.*nested too deeply"):
        mj.Problem(endless, VALUES, VALUES[0], 1, 1)
