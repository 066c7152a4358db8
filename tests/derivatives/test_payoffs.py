"""Derivatives through payoffs' jumps and kinks, against likelihood ratios."""

import functools
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.stats import norm

import jaxpoly as jp
from tests.derivatives.likelihood_ratios import (
    DATES,
    POINT,
    START,
    assert_agrees,
    assert_delta_and_vega,
    greeks,
    price,
)

pytestmark = pytest.mark.filterwarnings("error::jaxpoly.SimulationWarning")
slow = pytest.mark.slow
KNOTS = np.array([80.0, 100, 103, 125])


def real(x):
    return jnp.asarray(x, float)


def digital(ys):
    return ys[-1] > 110


def call(ys):
    return jnp.maximum(ys[-1] - 105, 0)


def common(ys):
    return [real(digital(ys)), real(jnp.all(ys > 90)) * jnp.maximum(ys[-1] - 100, 0)]


def linear_in_their_jumps(ys):
    S = ys[-1]
    return [
        real(jnp.where(S <= 95, 3, 1)),
        jnp.prod(real(ys > 90)),
        real(jnp.any(ys > 115) ^ (ys[0] < 100)),
        real((S > 101) & (S < 104)),  # a corridor narrower than the window
        real((S > 110) & (ys[0] / 1e4 > 0.01)),  # gaps in different units
        real((S > 110) & (S > 110) & jnp.less(110, S)),
        real(jnp.sum(ys > 105)),
        jnp.sign(S - 100),
        jnp.floor(S / 15),
        jnp.ceil(S / 40) + jnp.round(S / 7),
        real((S / 9 - 11).astype(int)),
        real(jnp.searchsorted(KNOTS, S)),
        lax.cond(ys[0] < S, lambda: S / 50, lambda: 0.5),
        real(jnp.maximum(S - 110, 0) > 0),  # paths rest on the switch
        real(jnp.maximum(S - 110, 0) == 0),
        jnp.where(S > 110, 1 + 0 * jnp.log(S - 110), 0),  # NaN where it is not taken
    ]


def nonlinear_in_their_jumps(ys):
    S, up = ys[-1], ys[1] > 100
    return [
        jnp.log(jnp.where(S > 110, 5.0, 1.0)),
        real(jnp.sum(ys > 100) >= 2),
        real(jnp.argmax(ys)) ** 2,
        real(jnp.argmax(ys > 105)),
        jnp.array([3.0, 1, 4, 1, 5])[jnp.searchsorted(KNOTS, S)],
        jnp.where(
            S > 105, jnp.where(S > 105, jnp.where(jnp.less(105, S), 1.0, 7), 5), 0
        ),
        jnp.exp(jnp.where(up, 1.0, 0) + jnp.where(up, S / 100, 0) * real(up)),
        jnp.sqrt(1 + real(jnp.all(ys > 90)) * S),
        (S % 30) / 30,
        lax.switch(jnp.sum(ys > 100), [jnp.sin, jnp.cos, jnp.exp, jnp.tanh], S / 100),
        jnp.log(jnp.where(S > 110, 3 + 0 * jnp.sqrt(S - 110), 1)),
        autocallable(ys),
    ]


def autocallable(ys):
    def observe(carry, inputs):
        (alive, paid), (S, coupon) = carry, inputs
        called = alive & (S >= 104)
        return (alive & ~called, paid + jnp.where(called, coupon, 0)), None

    alive, paid = lax.scan(observe, (True, 0.0), (ys, 100 + 8 * DATES))[0]
    return paid + jnp.where(alive, jnp.where(ys[-1] >= 85, 100, ys[-1]), 0)


def with_kinks(ys):
    S = ys[-1]
    return [
        call(ys),
        jnp.minimum(S, 95) * ys[0] / 100,
        abs(S - 100),
        jnp.clip(S, 100, 105),  # two kinks within one window
        jnp.minimum(jnp.maximum(S - 95, 0) / 2, 4),
        lax.clamp(90.0, S, 115.0),
        jax.nn.relu(S - 100) ** 2 / 20,
        jnp.interp(S, KNOTS, np.array([0.0, 10, 4, 20])),
        jnp.maximum(ys.max() - 110, 0) - ys.min(),
        lax.cummax(ys).sum(),
        jnp.maximum(ys - 105, 0).max(),  # ties where all are worthless
        jnp.maximum(call(ys), 0),
        functools.reduce(jnp.maximum, jnp.maximum(ys - 105, 0)),
    ]


@pytest.mark.parametrize(
    "payoffs",
    [
        common,
        pytest.param(linear_in_their_jumps, marks=slow),
        pytest.param(nonlinear_in_their_jumps, marks=slow),
    ],
)
def test_delta_and_vega(payoffs):
    found = assert_delta_and_vega(payoffs, sampler="sobol")
    assert np.all(found.stderr[:, 0] < 0.1 * abs(found.value[:, 0]) + 3e-3)


def gamma_of(payoff, **options):
    def by_start(start):
        return price(payoff, [start, POINT[1]], sampler="sobol", **options)

    return jp.derivative(jp.derivative(by_start))(START)


@slow
@pytest.mark.parametrize(
    "payoffs",
    [
        with_kinks,
        lambda ys: [real(digital(ys)), jnp.where(ys[-1] > 105, ys[-1] - 105, 0)],
        lambda ys: jnp.log(jnp.where(ys[-1] > 105, ys[-1], 2)),
    ],
    ids=["kinks", "jumps that add", "one jump"],
)
def test_gamma(payoffs):
    expected, stderr = greeks(payoffs)
    assert_agrees(gamma_of(payoffs), expected[..., 2], stderr[..., 2], share=0.015)


@slow
def test_derivatives_that_were_right_stay_as_they_were():
    def payoffs(ys):
        S = ys[-1]
        continuous = jnp.where(S > 105, 0.9 * (S - 105), 0), real(S < 99) * (99 - S)
        never = jnp.where(S > 0, jnp.log(S), 0), jnp.where(S == 100, 0, S)
        return [call(ys), ys.max(), *continuous, *never, jnp.where(S > 90, S, 90)]

    found, pathwise = (
        jax.jacfwd(lambda p, x=x: price(payoffs, p, paths=4096, smoothing=x).value)(
            POINT
        )
        for x in (1, 0)
    )
    np.testing.assert_allclose(found, pathwise, rtol=1e-11)


@slow
def test_reverse_mode_twice_over_blocks_with_many_parameters():
    """Over 8 numbers, so that JAX linearises the loops. d²/dK² is the density at K."""
    strikes = np.linspace(90, 120, 9)

    def total(strikes):
        def payoff(ys):
            return jnp.maximum(ys[-1] - strikes, 0).sum()

        return price(payoff, POINT, sampler="sobol", paths=2**14, block_size=4096).value

    found = jax.grad(lambda x: jax.grad(total)(x).sum())(strikes)
    density = norm.pdf(np.log(strikes / START), 0.01, 0.2) / strikes
    np.testing.assert_allclose(found, density, rtol=0.02)


@slow
def test_modes_blocks_devices_and_transformations_agree():
    def value(point, **options):
        payoff = lambda ys: jnp.where(ys[-1] > 110, jnp.sqrt(ys[-1] - 110) + 1, 0)  # noqa: E731
        return price(payoff, point, paths=3000, **options).value

    mesh = jax.make_mesh((jax.device_count(),), ("paths",))
    found, slopes = jax.value_and_grad(value)(POINT)
    assert found == pytest.approx(float(value(POINT)), rel=1e-14)
    shared = jax.jit(jax.grad(functools.partial(value, mesh=mesh, block_size=256)))
    np.testing.assert_allclose(shared(POINT), slopes, rtol=1e-10)
    several = jax.vmap(jax.jacfwd(value))(np.stack([POINT, 1.1 * POINT]))
    np.testing.assert_allclose(several[0], slopes, rtol=1e-10)
    single = jax.grad(functools.partial(value, dtype="float32"))(POINT)
    np.testing.assert_allclose(single, slopes, rtol=2e-3)


@slow
def test_with_jit_off():
    def delta(strike):
        pays = lambda ys: ys[-1] > strike  # noqa: E731
        return price(pays, POINT, paths=128, steps=1, save_at=None).value

    expected = jax.grad(delta)(110.0)
    with jax.disable_jit():
        assert jax.grad(delta)(110.0) == pytest.approx(float(expected))


@slow
def test_a_guard_in_the_payoff_fires_only_if_a_path_meets_it():
    def delta(floor):
        def payoff(ys):
            return eqx.error_if(ys, ys < floor, "too low")[-1] > 110

        return jax.grad(lambda p: price(payoff, p, paths=4096).value)(POINT)[0]

    assert delta(1.0) == pytest.approx(0.0182, rel=0.2)
    with pytest.raises(Exception, match="too low"):
        delta(90.0)


class Untouched(jp.AbstractTracker):
    level: float

    def start(self, t0, y0):
        return {"alive": True, "days": 0, "low": y0}

    def update(self, carried, step):
        above = step.y1 > self.level
        low = jnp.minimum(carried["low"], step.y1)
        days = carried["days"] + above.astype(int)
        return {"alive": carried["alive"] & above, "days": days, "low": low}


class Lowest(jp.AbstractTracker):
    def start(self, t0, y0):
        return jnp.inf

    def update(self, carried, step):
        return jnp.minimum(carried, step.y1)

    def value(self, carried):
        return carried > 90


@slow
@pytest.mark.parametrize("save_at", [None, DATES[1:]])
def test_jumps_in_a_tracker(save_at):
    def payoff(ys, tracked):
        own, _ = tracked
        return [real(own["alive"][-1]) * ys[-1], real(own["days"][-1]) ** 2]

    def on_dates(ys):
        return [real(jnp.all(ys > 95)) * ys[-1], real(jnp.sum(ys > 95)) ** 2]

    options = {"track": (Untouched(95.0), jp.Integral()), "save_at": save_at}
    found = jp.derivative(functools.partial(price, payoff, **options))(POINT)
    assert_agrees(found, *(x[..., :2] for x in greeks(on_dates)))


@slow
def test_a_jump_in_a_trackers_value():
    payoff = lambda ys, alive: alive[-1]  # noqa: E731
    found = jp.derivative(functools.partial(price, payoff, track=Lowest()))(POINT)
    assert_agrees(found, *(x[:2] for x in greeks(lambda ys: jnp.all(ys > 90))))


def halvings(ys):
    return lax.while_loop(lambda x: x > 1, lambda x: x / 2, ys[-1])


@pytest.mark.parametrize(
    ("payoff", "options", "order", "words"),
    [
        (lambda ys: real(jnp.argsort(ys)[0]), {}, 1, "`sort`"),
        (halvings, {}, 1, "`while`"),
        (lambda ys: jnp.sort(ys)[1], {}, 2, "`sort`"),
        pytest.param(lambda ys: jnp.all(ys > 90), {}, 2, "another jump", marks=slow),
        pytest.param(call, {}, 3, "third derivative", marks=slow),
        pytest.param(
            lambda ys, x: x["alive"][-1],
            {"track": Untouched(95.0), "steps": 400},
            1,
            "over 300 steps",
            marks=slow,
        ),
    ],
)
def test_asking_for_what_cannot_be_right_warns(payoff, options, order, words):
    def differentiated(order, **more):
        def f(start):
            return price(payoff, [start, 0.2], paths=64, **options | more).value

        for _ in range(order):
            f = jax.jacfwd(f) if order > 1 else lambda x, f=f: jax.jvp(f, (x,), (x,))
        return jax.jit(f).trace(START)

    with warnings.catch_warnings(action="error"):
        differentiated(order - 1)
        differentiated(order, smoothing=0)
    with pytest.warns(jp.SimulationWarning, match=words):
        differentiated(order)


def test_the_derivative_in_a_model_is_shaped_like_it():
    def mean(scale, model):
        sizes = {"key": jax.random.key(0), "paths": 4096, "steps": 1}
        return jp.expectation(lambda ys: scale * ys[-1], model, 1, 1, **sizes)

    by_model, by_scale = (
        found := jp.derivative(mean, (1, 0))(2, jp.GBM(0.0, 0.5))
    ).value
    assert abs(by_model.mu - 2) < 4 * found.stderr[0].mu
    assert abs(by_model.sigma) < 4 * found.stderr[0].sigma
    assert found.stderr[1] == pytest.approx(np.expm1(0.25) ** 0.5 / 64, rel=0.4)
    assert by_scale == pytest.approx(float(by_model.mu) / 2)


def test_bad_input():
    with pytest.raises(TypeError, match="returns an Estimate"):
        jp.derivative(jnp.sin)(1.0)
    with pytest.raises(TypeError, match="no real number"):
        jp.derivative(price)(call, POINT)
    with pytest.raises(TypeError, match="1 positional"):
        jp.derivative(price, 1)(call)
    with pytest.raises(ValueError, match="smoothing must be finite and at least 0"):
        price(call, POINT, smoothing=-1)


def random_payoff(rng):
    """A sum of random expressions, each about as large as 1."""

    def pick(*options):
        return options[rng.integers(len(options))]

    def level(depth):
        i, j = rng.choice(3, 2, replace=False)
        a, b = (level(depth - 1) for _ in "ab") if depth else (None, None)
        plain = [lambda ys: ys[i] / 20 - 5, lambda ys: (ys[i] - ys[j]) / 12]
        plain += [
            lambda ys: ys.max() / 15 - 7.5,
            lambda ys: 5 * jnp.log(ys.mean() / 100),
        ]
        return pick(*plain, *([lambda ys: jnp.minimum(a(ys), b(ys))] if depth else []))

    def truth(depth):
        x, cut, bar = level(1), rng.normal(0, 0.5), rng.uniform(88, 112)
        plain = [lambda ys: x(ys) > cut, lambda ys: x(ys) <= cut]
        plain += [lambda ys: jnp.all(ys > bar - 8), lambda ys: jnp.any(ys > bar + 8)]
        if not depth:
            return pick(*plain, lambda ys: jnp.sum(ys > bar) >= 2)
        p, q = truth(depth - 1), truth(depth - 1)
        return pick(*plain, lambda ys: p(ys) & q(ys), lambda ys: p(ys) | ~q(ys))

    def number(depth):
        x, p = level(0), truth(1)
        plain = [x, lambda ys: real(p(ys)), lambda ys: jnp.sign(x(ys))]
        plain += [lambda ys: jnp.floor(x(ys)), lambda ys: real(jnp.argmin(ys))]
        plain += [lambda ys: real(jnp.searchsorted(np.array([-1.0, 0.2]), x(ys)))]
        if not depth:
            return pick(*plain)
        a, b = number(depth - 1), number(depth - 1)
        return pick(
            lambda ys: jnp.where(p(ys), a(ys), b(ys)),
            lambda ys: lax.cond(p(ys), a, b, ys),
            lambda ys: a(ys) * b(ys),
            lambda ys: a(ys) - b(ys),
            lambda ys: jnp.maximum(a(ys), b(ys)),
            lambda ys: jnp.tanh(a(ys)) + abs(b(ys)),
            lambda ys: jnp.exp(jnp.clip(a(ys), -1, 1)),
        )

    parts = [number(2), number(1), number(1)]
    return lambda ys: [part(ys) for part in parts]


@slow
@pytest.mark.parametrize("seed", range(4))
def test_random_payoffs(seed):
    """A true Greek may be zero, so the share for bias is also of a digital's Greeks."""
    floor = 0.005 * np.array([0.02, 1.0])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is zero on every path")  # as one may be
        assert_delta_and_vega(random_payoff(np.random.default_rng(seed)), floor)
