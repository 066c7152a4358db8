"""What every model and every method must do, whoever wrote it.

Each drift here is a (b − y), and each squared diffusion is c + d y + e y², so the first
two moments solve a linear ODE. The quick tests take one row and one column of the
table of models and methods, and the slow ones the rest.
"""

import itertools
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxpoly as jp
from jaxpoly.solvers.methods import METHODS
from tests.conformance.outsiders import Midpoint, Pearson
from tests.stats import assert_mean

pytestmark = pytest.mark.filterwarnings("error::jaxpoly.SimulationWarning")

KEY, A, B, SIGMA, Y0, STEPS = jax.random.key(0), 0.8, 0.5, 0.3, 0.7, 32
SIZES = {"key": KEY, "paths": 4096, "steps": STEPS}


class Case(NamedTuple):
    model: object
    square: tuple  # (c, d, e) / σ²
    b: float = B
    y0: object = Y0


def coupled(t, y, args):
    return SIGMA * jnp.array([[y[0], 0.3], [y[1], 0]])


CASES = {
    "IGBM": Case(jp.IGBM(A, B, SIGMA), (0, 0, 1)),
    "GBM": Case(jp.GBM(-A, SIGMA), (0, 0, 1), b=0),
    "Vasicek": Case(jp.Vasicek(A, B, SIGMA), (1, 0, 0)),
    "CIR": Case(jp.CIR(A, B, SIGMA), (0, 1, 0)),
    "CKLS": Case(jp.CKLS(A, B, SIGMA, 0.5), (0, 1, 0)),
    "Heston": Case(jp.Heston(A, B, SIGMA, -0.7), (0, 1, 0), y0=[1, Y0]),
    "SDE": Case(
        jp.SDE(
            lambda t, y, _: A * (B - y),
            coupled,
            calculus="ito",
            noise_shape=(2,),
            noise="general",
        ),
        (0, 0, 1),
        y0=[1, Y0],
    ),
    "JumpDiffusion": Case(
        jp.JumpDiffusion(
            jp.Vasicek(A, B, SIGMA / 2), 0.75, lambda t, y, z, _: y + SIGMA * z
        ),
        (1, 0, 0),
    ),
    "outsider": Case(Pearson(*jnp.array([A, B, SIGMA])), (1, 0, 1)),
}
SOLVERS = {name: name for name in METHODS} | {"outsider": Midpoint(), "own": None}
PAIRS = [
    pytest.param(
        model,
        method,
        marks=() if model == "outsider" or method == "own" else pytest.mark.slow,
    )
    for model, method in itertools.product(CASES, SOLVERS)
]


def moments(case, t):
    (c, d, e), ab = SIGMA**2 * np.array(case.square), A * case.b
    generator = np.array([[0, 0, 0], [ab, -A, 0], [c, 2 * ab + d, e - 2 * A]])
    return (expm(t * generator) @ [1, Y0, Y0**2])[1:]


def last_number(y):
    return jnp.ravel(y)[-1]


def test_every_exported_model_is_a_case():
    exported = [getattr(jp, name) for name in jp.__all__]
    classes = [x for x in exported if isinstance(x, type) and x is not jp.AbstractModel]
    models = {x.__name__ for x in classes if issubclass(x, jp.AbstractModel)}
    assert models == set(CASES) - {"outsider"}


@pytest.mark.parametrize(("model", "method"), PAIRS)
def test_moments_at_saved_times(model, method):
    case, times = CASES[model], [0.3, 1]
    options = {"save_at": times, "method": SOLVERS[method], "sampler": "antithetic"}
    paths = jp.simulate(case.model, case.y0, 1, **SIZES, **options)
    assert paths.failed == paths.unreliable == 0
    y = np.reshape(paths.ys, (-1, 2, len(times), np.size(case.y0)))[..., -1]
    pairs = np.stack([y, y**2], axis=-1).mean(axis=1)
    # The bias allows for a weak order of 1.
    assert_mean(pairs, [moments(case, t) for t in times], bias=0.15 / STEPS)


def users_of(case):
    """Each model with its own method, and each method on the outsider's model."""
    marks = {"marks": pytest.mark.slow}
    return [
        ("outsider", "outsider"),
        *(pytest.param(x, "own", **marks) for x in CASES if case(CASES[x])),
        *(pytest.param("outsider", x, **marks) for x in METHODS),
    ]


@pytest.mark.parametrize(("model", "method"), users_of(lambda case: True))
def test_expectation_and_its_gradient_in_float32(model, method):
    case = CASES[model]

    def mean(y0):
        options = SIZES | {"method": SOLVERS[method], "dtype": "float32"}
        found = jp.expectation(last_number, case.model, y0, 1, **options)
        return found.value, found.stderr

    y0 = jnp.asarray(case.y0, "float32")
    (value, stderr), slope = jax.value_and_grad(mean, has_aux=True)(y0)
    assert value.dtype == np.float32
    assert abs(float(value) - moments(case, 1)[0]) < 4 * float(stderr) + 0.15 / STEPS
    assert float(last_number(slope)) == pytest.approx(np.exp(-A), rel=0.03)


@pytest.mark.parametrize(("model", "method"), users_of(lambda case: case.y0 == Y0))
def test_bonds_against_the_first_two_cumulants(model, method):
    """−log P is E I − Var I / 2 to 2e-4, where I is the integral of the rate."""
    case = CASES[model]
    t = (np.arange(200) + 0.5) / 200
    mean, square = np.transpose([moments(case, x) for x in t])
    half_variance = np.mean((square - mean**2) * -np.expm1(-A * (1 - t)) / A)
    found = jp.bond_prices(case.model, Y0, 1, method=SOLVERS[method], **SIZES)
    gap = abs(found.value - np.exp(half_variance - mean.mean()))
    assert gap < 4 * found.stderr + 2e-4 + (0.05 / STEPS if method != "own" else 0)


@pytest.mark.parametrize(("model", "method"), users_of(lambda case: True))
def test_errors_shrink(model, method):
    case = CASES[model]
    methods = {"it": SOLVERS[method] or case.model.default_method}
    sizes = {"key": KEY, "paths": 256, "steps": [4, 32], "fine_steps": 512}
    study = jp.convergence(case.model, case.y0, 1, methods=methods, **sizes)
    coarse, fine = study.strong["it"]
    assert fine < coarse * 8**-0.4 or coarse < 1e-14  # exact, as GBM's own step is


def test_the_outsiders_method_works_in_diffrax():
    path = jp.BrownianPath(0, 1, 256, (), KEY)
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, y, _: -y),
        diffrax.ControlTerm(lambda t, y, _: y / 2, path),
    )
    found = diffrax.diffeqsolve(terms, Midpoint(), 0, 1, 1 / 256, 1.0).ys
    np.testing.assert_allclose(found, np.exp(path.evaluate(0, 1) / 2 - 1), rtol=2e-3)


def test_the_outsiders_bounds_are_checked():
    with pytest.raises(ValueError, match="sigma must be finite and at least 0"):
        Pearson(1.0, 0.0, -1.0)
