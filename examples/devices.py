"""Share paths over several devices, in one process or in many.

python examples/devices.py                        # every local device
python examples/devices.py 127.0.0.1:9000 2 0 &   # coordinator, processes, rank
python examples/devices.py 127.0.0.1:9000 2 1
"""

import sys

import jax

import jaxpoly as jp

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)  # stand-ins where there is no GPU
if len(sys.argv) == 4:
    address, processes, rank = sys.argv[1:]
    jax.distributed.initialize(
        address, int(processes), int(rank), coordinator_bind_address=address
    )

mesh = jax.make_mesh((jax.device_count(),), ("paths",))
print(f"{mesh.size} devices in {jax.process_count()} processes")

# Every process makes the same calls with the same key.
model = jp.IGBM(a=0.1, b=0.04, sigma=0.6)
options = {"key": jax.random.key(0), "paths": 100_001, "steps": 20, "mesh": mesh}
paths = jp.simulate(model, 0.06, 5.0, **options)
estimate = jp.expectation(lambda ys: ys[-1], model, 0.06, 5.0, **options)
print(f"mean of the paths   {float(paths.ys.mean()):.14f}")
print(f"streamed mean       {float(estimate.value):.14f}")
