import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpoly as jp
from jaxpoly._compiler import xla

KEY = jax.random.key(0)
MODEL = jp.IGBM(0.1, 0.04, 0.6)


def paths(model, count=1001, **options):
    return jp.simulate(model, 0.06, 5, key=KEY, paths=count, steps=8, **options).ys


def mean(model, count=1001, **options):
    result = jp.expectation(
        jnp.sin, model, 0.06, 5, key=KEY, paths=count, steps=8, **options
    )
    return jnp.stack([result.value, result.stderr])


def bond(model, count=1001, **options):
    return jp.bond_prices(
        model, 0.06, [1, 5], key=KEY, paths=count, steps=8, **options
    ).value


@pytest.mark.parametrize(
    ("function", "devices"), [(paths, 2), (paths, 3), (mean, 3), (bond, 2)]
)
def test_same_result_on_any_number_of_devices(function, devices):
    mesh = jax.make_mesh((devices,), ("x",), devices=jax.devices()[:devices])
    sharded = function(MODEL, mesh=mesh)
    assert len(sharded.devices()) == devices
    np.testing.assert_allclose(sharded, function(MODEL), rtol=1e-12)


def test_paths_stay_sharded():
    ys = paths(MODEL, 3072, mesh=jax.make_mesh((3,), ("x",)))
    assert [shard.data.shape for shard in ys.addressable_shards] == [(1024, 1)] * 3


def test_gradient_in_a_mesh_context():
    mesh = jax.make_mesh((3,), ("x",))
    with jax.set_mesh(mesh):
        sharded = jax.jit(jax.grad(lambda model: mean(model, mesh=mesh)[0, 0]))(MODEL)
    alone = jax.grad(lambda model: mean(model)[0, 0])(MODEL)
    np.testing.assert_allclose(
        jax.tree.leaves(sharded), jax.tree.leaves(alone), rtol=1e-12
    )


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    script = Path(__file__).parents[2] / "examples" / "devices.py"
    processes = [
        subprocess.Popen(
            [sys.executable, script, address, "2", str(i)],
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | {"XLA_FLAGS": ""},  # compiled as for a user
        )
        for i in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=180)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    options = {"key": KEY, "paths": 100_001, "steps": 20}
    expected = jp.simulate(MODEL, 0.06, 5, **options).ys.mean()
    for process, output in zip(processes, outputs, strict=True):
        assert process.returncode == 0
        assert "4 devices in 2 processes" in output
        printed = [
            float(line.split()[-1]) for line in output.splitlines() if "mean" in line
        ]
        np.testing.assert_allclose(printed, [expected, expected], rtol=1e-11)


def lowered(function, platform):
    return jax.export.export(jax.jit(function), platforms=[platform])(
        MODEL
    ).mlir_module()


@pytest.mark.parametrize(
    "function", [paths, mean, bond, lambda m: paths(m.stratonovich())]
)
def test_values_and_gradients_lower_for_cuda_with_no_callback(function):
    text = lowered(jax.value_and_grad(lambda model: function(model).sum()), "cuda")
    assert "stablehlo.while" in text
    assert "stablehlo.custom_call" not in text  # which is what a callback lowers to


def test_cpu_tuning_stays_on_the_cpu():
    def run(model):
        return paths(model, 2**20)

    cpu, cuda = lowered(run, "cpu"), lowered(run, "cuda")
    for tuning in ("tensor<65536xf64>", "stablehlo.sort"):
        assert tuning in cpu
        assert tuning not in cuda
    assert xla.is_outermost_on_cpu([jnp.ones(2)])
    assert jax.eval_shape(lambda: xla.is_outermost_on_cpu([]) or None) is None


@pytest.mark.parametrize(
    ("context", "method"),
    [
        (False, "milstein"),
        (True, "milstein"),
        pytest.param(True, "splitting", marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_a_users_model_and_its_gradient_on_a_mesh(context, method):
    mesh, knots = jax.make_mesh((3,), ("x",)), jnp.array([0.0, 1.0])

    def value(scale, mesh):
        sde = jp.SDE(
            lambda t, y, _: jnp.array([jnp.interp(t, knots, scale * knots), 0]) - y,
            lambda t, y, _: scale * jnp.sqrt(1 + y**2),
            calculus="ito",
            noise_shape=(),
        )
        options = {"key": KEY, "paths": 200, "steps": 3, "method": method}
        return jp.expectation(
            lambda ys: jax.nn.relu(ys).sum(), sde, [1, 2], 1, mesh=mesh, **options
        ).value

    with jax.set_mesh(mesh) if context else contextlib.nullcontext():
        sharded = jax.value_and_grad(value)(0.3, mesh)
    np.testing.assert_allclose(sharded, jax.value_and_grad(value)(0.3, None))
