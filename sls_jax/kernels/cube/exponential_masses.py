"""The masses exp(z'Lz) of a large cube, computed as they are read, with their exact sums.

Here z = (x, 1), and L is the *exponent*. A certificate holds for the very float64 numbers that a
design's weights are. So one compiled function makes each block of masses, both for a reader and for
the *sums*, which are those of p z z'. On one kind of device it gives the same bits every time.
"""

from dataclasses import dataclass, field
from functools import partial, reduce
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import DTypeLike

from ...base.algebra import Array
from ...base.cluster import gather_from_processes
from ...base.double_double import DoubleDouble
from ...base.hardware import (
    Device,
    Devices,
    WorkerPool,
    compiler_options,
    core_count,
    float64_on,
    local_devices_of,
)
from ..masses import Masses
from .constraints import Constraints
from .exponential import Exponent, PointwisePass, pass_compiler_options, pointwise_layout
from .lattice import Lattice, exact_summation_unit
from .streaming import class_totals_on_device, split_sums_on_device

# The blocks that are queued for each thread or device at once. Ctrl-C is heard between such rounds.
_BLOCKS_PER_ROUND = 16


class MassSummary(NamedTuple):
    """All that a design needs to know of its masses, short of the masses themselves.

    Attributes:
        sums: The sum of p z z', in double-double precision.
        class_totals: The mass on the points with 0, ..., q ones. It is zero on a ternary cube.
    """

    sums: DoubleDouble
    class_totals: Float[np.ndarray, "q+1"]

    def plus(self, other: "MassSummary") -> "MassSummary":
        """The summary of two disjoint sets of points together."""
        return MassSummary(self.sums.plus(other.sums), self.class_totals + other.class_totals)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExponentialMasses(Masses):
    """The mass exp(z'Lz) + floor at each point of a cube. Any process can read all of them.

    It has no blocks, so only `read`, `holds`, `pieces` and `summary` see its masses.

    Attributes:
        lattice: The points.
        exponent: L, for a total mass of about 1.
        floor: A small mass that every point has besides.
        platform: The kind of device that computes the masses.
        device_number: Its place among the devices of that kind. A device cannot be pickled.
    """

    blocks: dict[int, np.ndarray] = field(default_factory=dict)
    lattice: Lattice
    exponent: Exponent
    floor: float
    platform: str
    device_number: int
    # The block that was read last, by its number, since readers take far shorter pieces.
    _last_read: dict[int, np.ndarray] = field(default_factory=dict, repr=False)

    @classmethod
    def on_device(
        cls, lattice: Lattice, exponent: Exponent, floor: float, device: Device
    ) -> "ExponentialMasses":
        """The masses for this exponent, which this device is to compute for any reader."""
        number = jax.devices(device.platform).index(device)
        return cls(
            lattice=lattice,
            exponent=exponent,
            floor=floor,
            platform=device.platform,
            device_number=number,
        )

    def entries(self) -> dict[str, np.ndarray]:
        """The exponent and the floor, under the names that a checkpoint stores them by."""
        return {"exponent": np.stack(self.exponent), "floor": np.asarray(self.floor)}

    def read(self, low: int, high: int, dtype: DTypeLike, scale: float = 1.0) -> np.ndarray:
        """A new array of the masses with low <= id < high, divided by `scale`."""
        result = np.zeros(high - low, dtype)
        length = self._pass.block_points
        for block in range(low // length, -(-high // length)):
            start = max(low, block * length)
            stop = min(high, (block + 1) * length)
            stored = Masses.of(self._block_on_host(block), block * length)
            result[start - low : stop - low] = stored.read(start, stop, dtype, scale)
        return result

    def holds(self, low: int, high: int) -> bool:
        """Always true, since any stretch of ids can be computed."""
        return True

    def summary(self, devices: Devices) -> MassSummary:
        """The exact sums and the class totals, from one pass that these devices share.

        They must be of this platform. If they belong to several processes, all must call together.
        """
        local_devices = local_devices_of(devices)
        threads = core_count() if self.platform == "cpu" else len(local_devices)
        block_count = self._pass.block_count
        round_length = _BLOCKS_PER_ROUND * len(devices)
        size = self.lattice.q + 1
        summary = MassSummary(DoubleDouble.of(np.zeros((size, size))), np.zeros(size))
        with WorkerPool(threads) as pool:
            for first in range(0, block_count, round_length):
                blocks = range(first, min(first + round_length, block_count))
                dealt = ((block, devices[block % len(devices)]) for block in blocks)
                futures = [
                    pool.submit(self._summary_of_block, block, device)
                    for block, device in dealt
                    if device in local_devices
                ]
                for future in futures:
                    summary = summary.plus(future.result())
        if len(local_devices) == len(devices):
            return summary
        all_sums = gather_from_processes(np.stack(summary.sums))
        all_totals = gather_from_processes(summary.class_totals)
        parts = map(MassSummary, map(DoubleDouble._make, all_sums), all_totals)
        return reduce(MassSummary.plus, parts)

    @property
    def _pass(self) -> PointwisePass:
        return exact_pass(self.lattice, self.platform)

    def _block_on_device(self, block: int) -> tuple[jax.Array, jax.Array]:
        """The masses of a block and their total, on the default device."""
        constraints = self.lattice.constraints
        return block_masses(self._pass, self.exponent, constraints, block, self.floor)

    def _block_on_host(self, block: int) -> np.ndarray:
        masses = self._last_read.get(block)
        if masses is None:
            with float64_on(jax.devices(self.platform)[self.device_number]):
                masses = np.asarray(self._block_on_device(block)[0]).ravel()
            self._last_read.clear()
            self._last_read[block] = masses
        return masses

    def _summary_of_block(self, block: int, device: Device) -> MassSummary:
        cube_pass = self._pass
        with float64_on(device):
            masses, total = self._block_on_device(block)
            unit = exact_summation_unit(float(total))
            split_sums, totals = jax.device_get(summarise_block(cube_pass, masses, block, unit))
        sums = self.lattice.combine_split_sums(split_sums, unit, cube_pass.block_points)
        return MassSummary(sums, totals)


def exact_pass(cube: Lattice, platform: str) -> PointwisePass:
    """The pass that makes a design's masses. Its blocks divide the cube, with none left over."""
    layout = pointwise_layout(cube, platform)
    slabs = layout.step_width(layout.shape[0], memory_multiple=2)
    return PointwisePass(layout, slabs, np.dtype(np.float64))


@partial(jax.jit, static_argnums=0, compiler_options=pass_compiler_options())
def block_masses(
    cube_pass: PointwisePass, exponent: Exponent, constraints: Constraints, block: int, floor: float
) -> tuple[jax.Array, jax.Array]:
    """The masses of one block, and their total."""
    masses = jax.numpy.asarray(cube_pass.masses(exponent, constraints, block, floor))
    return masses, masses.sum()


@partial(jax.jit, static_argnums=0, compiler_options=compiler_options())
def summarise_block(
    cube_pass: PointwisePass, masses: Array, block: int, unit: float
) -> tuple[Array, Array]:
    """The sums of one block in the two parts of `split_sums_on_device`, and its class totals."""
    layout = cube_pass.layout
    first = block * cube_pass.block_slabs
    totals = np.zeros(layout.q + 1)
    if layout.levels == 2:
        totals = class_totals_on_device(layout, masses, first)
    return split_sums_on_device(layout, masses, first, unit), totals
