"""Started by test_sharding.py in a fresh network namespace: a launcher, then its two workers."""

import fcntl
import socket
import struct
import subprocess
import sys

ADDRESS = "127.0.0.1:29500"
SET_INTERFACE_FLAGS, UP_LOOPBACK_RUNNING = 0x8914, 0x49


def launch():
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == []
    socket.sethostname("localhost")
    with socket.socket() as handle:
        fcntl.ioctl(handle, SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", UP_LOOPBACK_RUNNING))
    workers = [subprocess.Popen([sys.executable, __file__, str(rank)]) for rank in range(2)]
    try:
        sys.exit(any([worker.wait(200) for worker in workers]))
    finally:
        for worker in workers:
            worker.kill()


def work(rank):
    import jax
    import numpy as np

    import jloewner as jl

    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        ADDRESS, 2, rank, coordinator_bind_address=ADDRESS, cluster_detection_method="deactivate"
    )
    mesh = jax.make_mesh((2,), ("devices",))

    def function(x, y):
        return (x**2 + y) / (1 + x * y**2)

    axis, points = np.linspace(1, 2, 12), np.random.default_rng(0).uniform(1, 2, (2, 10))
    interpolated = jl.interpolate(function, [axis[::4]] * 2, [axis[2::4]] * 2, mesh=mesh)
    for model, report in (interpolated, jl.fit(function, [axis] * 2, mesh=mesh)):
        assert report.converged
        assert [shard.data.shape for shard in model.row_weights.addressable_shards] == [(2, 3)]
        np.testing.assert_allclose(model(*points), function(*points), rtol=1e-10)
    print(f"process {rank} holds half, and matches", flush=True)
    jax.distributed.shutdown()


if __name__ == "__main__":
    work(int(sys.argv[1])) if sys.argv[1:] else launch()
