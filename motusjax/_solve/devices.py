"""Mapping a function over frames, on one device or many."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def map_frames(
    function: Callable[[Any, Any], Any], shared: Any, frames: Any, devices: Sequence[jax.Device] | None
) -> Any:
    """`function(shared, frame)` for each frame along the first axis of `frames`, vectorised. Call it under `jit`.

    With several devices each takes its share of the frames and runs its own loops. Every device, on every host,
    ends up with the whole result.
    """
    if devices is None or len(devices) == 1:
        return _vectorised(function, shared, frames)
    count = len(jax.tree.leaves(frames)[0])
    if count % len(devices):
        repeated = np.minimum(np.arange(count + -count % len(devices)), count - 1)
        frames = jax.tree.map(lambda x: jnp.asarray(x)[repeated], frames)
    mesh, whole, split = Mesh(np.array(devices), ("frames",)), PartitionSpec(), PartitionSpec("frames")
    arrays, rest = eqx.partition(shared, eqx.is_array)
    # jax-finufft does not track which values vary between devices, and its gradients are wrong if JAX relies on that.
    results = jax.shard_map(
        lambda arrays, frames: _vectorised(function, eqx.combine(arrays, rest), frames),
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=split,
        check_vma=False,
    )(arrays, frames)
    return jax.tree.map(lambda x: jax.lax.with_sharding_constraint(x, NamedSharding(mesh, whole))[:count], results)


def _vectorised(function: Callable[[Any, Any], Any], shared: Any, frames: Any) -> Any:
    if len(jax.tree.leaves(frames)[0]) > 1:
        return jax.vmap(lambda frame: function(shared, frame))(frames)
    # A batched loop masks every update, which a single frame need not pay for.
    return jax.tree.map(lambda x: x[None], function(shared, jax.tree.map(lambda x: x[0], frames)))
