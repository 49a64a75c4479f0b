"""What the library takes for granted about the insides of JAX and NumPyro.

If one of these fails after an upgrade, mend `jax_internals.py` or `numpyro_internals.py` in
`cspcr_ppl/models/programs/` before you raise the bound in `pyproject.toml`.
"""

import ast
import re

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.contrib.control_flow import cond, scan
from numpyro.primitives import Messenger

from cspcr_ppl.models.programs import jax_internals, numpyro_internals
from tests.support import ROOT

VECTOR = np.arange(3.0)


def equations(function, *inputs):
    jaxpr, _ = jax_internals.trace_flat(lambda *args: [function(*args)], inputs)
    return {equation.primitive.name: equation for equation in jaxpr.eqns}


def test_jax_traces_afresh_and_hands_over_the_constants():
    table = np.ones(3)

    def function(x):
        return [x * table]

    for scale in (2.0, 3.0):
        table = np.full(3, scale)
        jaxpr, constants = jax_internals.trace_flat(function, [VECTOR])
        assert isinstance(jaxpr, jax_internals.Jaxpr) and len(constants) == 1
        (result,) = jax_internals.eval_jaxpr(jaxpr, constants, jnp.asarray(VECTOR))
        np.testing.assert_array_equal(result, scale * VECTOR)


def test_jax_traces_a_shape_with_tracers_and_writes_numbers_as_literals():
    def double(x):
        assert isinstance(x, jax_internals.Tracer)
        return 2.0 * x

    inputs = equations(double, jax_internals.ShapedArray((3,), jnp.float32))["mul"].invars
    assert [atom.val for atom in inputs if isinstance(atom, jax_internals.Literal)] == [2.0]


def test_jax_keeps_a_new_operation_whole_and_can_compile_it():
    source = jax_internals.new_source("sevens", lambda shape, dtype: jnp.full(shape, 7, dtype))

    def function():
        return source(shape=(2,), dtype=np.dtype("float32"))

    assert list(equations(function)) == ["sevens"]
    assert function().tolist() == jax.jit(function)().tolist() == [7, 7]


def test_jax_applies_an_equation_again():
    equation = equations(jnp.sum, VECTOR)["reduce_sum"]
    inputs, options = [jnp.asarray(VECTOR)], dict(equation.params)
    assert jax_internals.apply_primitive(equation.primitive, inputs, options) == 3


def with_own_gradient(x):
    function = jax.custom_vjp(jnp.sin)
    function.defvjp(lambda x: (jnp.sin(x), x), lambda x, g: (g * jnp.cos(x),))
    return function(x)


@pytest.mark.parametrize(
    "call",
    [jax.jit(jnp.sin), jax.checkpoint(jnp.sin), jax.nn.relu, with_own_gradient],
    ids=["jit", "checkpoint", "custom_jvp", "custom_vjp"],
)
def test_jax_names_its_calls_as_expected(call):
    """An index inside a call of another name would not be checked."""
    ((name, equation),) = equations(call, VECTOR).items()
    assert name in jax_internals.CALLS
    inner = equation.params[
        "call_jaxpr" if name in jax_internals.CALLS_WITH_DERIVATIVE else "jaxpr"
    ]
    assert isinstance(inner, jax_internals.Jaxpr | jax_internals.ClosedJaxpr)


@pytest.mark.parametrize(
    ("name", "function", "options"),
    [
        ("gather", lambda x, k: x[k], {"dimension_numbers", "slice_sizes", "mode", "fill_value"}),
        ("scatter-add", lambda x, k: x.at[k].add(1.0), {"dimension_numbers", "mode"}),
        ("dynamic_slice", lambda x, k: jax.lax.dynamic_slice(x, [k[0]], [1]), {"slice_sizes"}),
        ("scan", lambda x, k: jax.lax.scan(lambda a, b: (b, a), x[0], x)[1], {"jaxpr"}),
        ("cond", lambda x, k: jax.lax.cond(k[0] > 0, jnp.sin, jnp.cos, x), {"branches"}),
    ],
)
def test_jax_indexes_and_loops_with_the_expected_operations(name, function, options):
    assert options <= set(equations(function, VECTOR, np.array([0, 1]))[name].params)


def test_jax_wraps_a_negative_index_with_the_expected_operations():
    assert {"lt", "add", "select_n"} <= set(equations(lambda x, k: x[k], VECTOR, np.array([0, 1])))


def test_jax_describes_its_generator_by_text():
    options = equations(lambda: jax.random.key(0))["random_seed"].params
    assert jax_internals.is_described_by_text(options["impl"])


class Intercept(Messenger):
    """Answers control flow without running it."""

    def process_message(self, msg):
        self.arguments = numpyro_internals.scan_arguments(msg)
        if self.arguments is None:
            raise NotImplementedError
        msg["value"], msg["stop"] = numpyro_internals.scan_result(3, "carry", "ys"), True


def test_numpyro_hands_a_scan_to_a_handler_and_takes_its_result():
    handler = Intercept()
    with handler:
        assert scan(max, "init", "xs", length=3, reverse=True) == ("carry", "ys")
        assert handler.arguments == (max, "init", "xs", 3, True)
        with pytest.raises(NotImplementedError):
            cond(True, abs, abs, 1.0)


def test_numpyro_caches_a_transforms_inverse_where_it_is_expected():
    transform = dist.transforms.AffineTransform(1.0, 2.0)
    before = numpyro_internals.defining_fields(transform)
    inverse = transform.inv
    assert {"loc", "scale"} <= set(before)
    assert numpyro_internals.defining_fields(transform) == before
    assert any(field is transform for field in numpyro_internals.defining_fields(inverse).values())


def test_numpyro_names_a_modules_weights_as_expected():
    linen = pytest.importorskip("flax.linen")
    from numpyro.contrib.module import random_flax_module

    with numpyro.handlers.trace() as sites, numpyro.handlers.seed(rng_seed=0):
        random_flax_module("net", linen.Dense(1), dist.Normal(), input_shape=(1, 1))
    assert set(sites) == {f"net{numpyro_internals.MODULE_WEIGHTS}", "net/kernel", "net/bias"}


UNSTABLE = {
    "jax_internals.py": r"jax\.(_|core\b|extend\b|interpreters\b|api_util\b|experimental\b|lib\b)"
    r"|jaxlib\b|.*\.(get_bind_params|def_impl|def_abstract_eval)$|(custom_[jv][vj]p_call|PRNGImpl)$",
    "numpyro_internals.py": r"numpyro(\.\w+)*\._[a-z]|numpyro\.(ops|util)\b"
    r"|(.*\.)?(_inv|_InverseTransform|scan_wrapper|\$params)$",
}


def names_in(source):
    """Every dotted name that the code imports or reads, and every string, which may be one."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield node.value


@pytest.mark.parametrize("home", UNSTABLE)
def test_one_module_uses_a_dependencys_unstable_names(home):
    uses = {
        (path.name, name)
        for path in (ROOT / "cspcr_ppl").rglob("*.py")
        for name in names_in(path.read_text("utf-8"))
        if re.match(UNSTABLE[home], name)
    }
    assert {module for module, _ in uses} == {home}
