"""How many realisations go into one device call (a block), and how many of those advance together (lanes)."""

import math
from typing import Any, NamedTuple

# Measured on the CPU: fewer values per array pay for dispatch, more leave the cache.
_CPU_VALUES = 8192
_CPU_MAX_LANES = 64
_CPU_LANE_GROUPS, _CPU_MAX_BLOCK = 32, 1024
# Inside a caller's `jit` there are no threads of ours, and XLA spreads only larger arrays over the cores.
_CPU_STAGED_WIDTH = 4
# Lanes wait for the slowest, and the last rounds of a block leave most idle. That waste grows with their
# number while the dispatch's share falls, so the two balance where lanes² × values is about this.
_CPU_BALANCE = 2**17
# Where the work differs much between realisations, this few lanes wait for each other more than they save,
# and blocks this short keep the cores equally busy.
_CPU_FEW_LANES, _CPU_UNEVEN_BLOCK = 2, 4
# A GPU wants every core busy. A quarter of its memory leaves room for the user's arrays and a second block.
_GPU_MEMORY_SHARE = 0.25
_GPU_ASSUMED_BYTES = 4 << 30
_GPU_MAX_LANES = 16384
_GPU_LANE_GROUPS = 2
# Generous: how many arrays of a lane's size are alive at once.
_LIVE_ARRAYS = 96
_SIZE_STEP, _SIZES_AN_OCTAVE = 32, 8


class Tile(NamedTuple):
    lanes: int
    block: int

    def halved(self) -> "Tile":
        return Tile(max(self.lanes // 2, 1), max(self.block // 2, 1))

    def share(self, count: int, cores: int) -> int:
        """How many of `count` realisations to put in each block, so that all cores have as many blocks.

        The rest of a block is padding, which keeps the program's shape and takes no lane.
        """
        blocks = cores * -(-count // (cores * self.block))
        return max(-(-count // max(blocks, 1)), self.lanes)

    def fitted(self, count: int) -> "Tile":
        """The tile for `count` realisations, from a short list, since each shape costs a compilation."""
        if count == 1:
            return Tile(1, 1)
        lanes, block = self
        while lanes // 16 >= max(count, _CPU_MAX_LANES):
            lanes, block = lanes // 16, block // 16
        return Tile(lanes, block)


def plan_tile(
    device: Any, lane_values: int, item_bytes: int, is_uneven: bool = False, is_staged: bool = False
) -> Tile:
    """The largest tile for lanes whose working arrays hold `lane_values` numbers each."""
    if device.platform == "cpu":
        lanes = _power_of_two(_CPU_VALUES // lane_values, _CPU_MAX_LANES)
        if is_uneven and lanes <= _CPU_FEW_LANES:
            return Tile(1, _CPU_UNEVEN_BLOCK)
        groups = _power_of_two(_CPU_VALUES * 4 * _CPU_LANE_GROUPS // (lanes * lane_values), _CPU_LANE_GROUPS)
        block = min(lanes * groups, _CPU_MAX_BLOCK)
        lanes = _power_of_two(math.isqrt(_CPU_BALANCE // lane_values), lanes)
        width = _CPU_STAGED_WIDTH if is_staged and not is_uneven else 1
        return Tile(min(lanes * width, _CPU_MAX_LANES), block * width)
    memory = (device.memory_stats() or {}).get("bytes_limit", _GPU_ASSUMED_BYTES)
    fit = int(memory * _GPU_MEMORY_SHARE) // (lane_values * item_bytes * _LIVE_ARRAYS)
    lanes = _power_of_two(fit, _GPU_MAX_LANES)
    return Tile(lanes, lanes * _GPU_LANE_GROUPS)


def round_up_size(subcarriers: int) -> int:
    """The next of 1, 2, 4, ..., 64, 96, 128, ..., 256, and from there on of eight sizes to an octave.

    Short rows cost little more than their dispatch, so they can bear more padding.
    """
    octave = 1 << (subcarriers - 1).bit_length()
    step = max(min(octave, _SIZE_STEP), octave // (2 * _SIZES_AN_OCTAVE))
    return -(-subcarriers // step) * step


def _power_of_two(limit: int, most: int) -> int:
    return 1 << (max(min(limit, most), 1).bit_length() - 1)
