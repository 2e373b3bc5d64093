"""What the package takes for granted about JAX beyond its stable interface, one fact a test.

If one fails on a new jax, its message names the file to change.
"""

import ast
import re
import tomllib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from paths import ROOT

import fcdr_jax as fc
from fcdr_jax._analysis.operations import operations
from fcdr_jax._analysis.reductions import reductions
from fcdr_jax._jax.hints import one_kernel
from fcdr_jax._jax.interrupts import interruptible
from fcdr_jax._jax.staging import stage
from fcdr_jax._jax.tangents import has_forward_mode

pytestmark = pytest.mark.core
UNSTABLE = re.compile(r"jax\.(experimental|extend|interpreters|core|api_util|custom_batching)\b")
TABLE = np.array([0.0, 1.0, 3.0])


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute):
            yield ast.unparse(node)


def test_nothing_is_private_and_what_is_unstable_stays_in_one_layer():
    used = [(path, name) for path in (ROOT / "fcdr_jax").rglob("*.py") for name in imports(path)]
    assert [use for use in used if re.match(r"jaxlib|jax\._[a-z]", use[1])] == []
    unstable = {path.relative_to(ROOT).parts[1] for path, name in used if UNSTABLE.match(name)}
    assert unstable == {"_jax"}


def test_the_installed_jax_is_within_the_declared_bounds():
    wanted = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"][0]
    oldest, too_new = (tuple(map(int, v.split("."))) for v in re.findall(r"\d+\.\d+", wanted))
    assert oldest <= jax.__version_info__[:2] < too_new


def names(function):
    return [operation.name for operation in operations(stage(function, ()), jnp.array(0.5))[1]]


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.interp(x, TABLE, TABLE), "_interp"),
        (lambda x: jnp.searchsorted(TABLE, x), "searchsorted"),
        (lambda x: fc.mittag_leffler(x, 0.5), "_mittag_leffler"),
    ],
)
def test_a_library_function_is_known_by_its_name(function, name):
    assert name in names(function), "see _WHOLE in _analysis/operations.py"


def _with_own_reverse_mode(function):
    wrapped = jax.custom_vjp(function)
    wrapped.defvjp(lambda x: (function(x), None), lambda _, cotangent: (cotangent,))
    return wrapped


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, jax.custom_jvp, _with_own_reverse_mode])
def test_a_comparison_is_seen_inside_each_kind_of_call(wrap):
    function = wrap(lambda x: jnp.where(x > 1, x, 0.0))
    if wrap is jax.custom_jvp:
        function.defjvp(lambda primals, tangents: (function(*primals), tangents[0]))
    assert "gt" in names(function), "see _CALLS in _analysis/operations.py"


@pytest.mark.parametrize(
    "function", [lambda x: jnp.roll(x, 1), lambda x: jnp.atleast_1d(x).mean()], ids=["roll", "mean"]
)
def test_a_function_of_all_the_points_is_told_by_its_name(function):
    assert reductions(stage(function, ())).of_points, "see _name in _analysis/reductions.py"


def test_where_and_clip_are_opened_by_their_names():
    steps = stage(lambda x: jnp.where(x > 0, jnp.clip(x, 0, 1), 2), ()).steps()
    assert "jit" not in [step.primitive.name for step in steps], "see _jax/numbers.py"


def test_a_check_is_known_by_its_effect():
    def checked(x):
        checkify.check(x > 0, "negative")
        return x

    assert stage(checked, ()).has_checks, "see has_checks in _jax/staging.py"
    assert not stage(jnp.exp, ()).has_checks


def test_a_custom_vjp_is_known_to_have_no_forward_mode():
    assert not has_forward_mode(_with_own_reverse_mode(jnp.sin), jnp.ones(())), "_jax/tangents.py"
    assert has_forward_mode(jnp.sin, jnp.ones(()))


def test_the_hint_for_one_kernel_reaches_xla():
    text = jax.jit(one_kernel(lax.sin)).lower(jnp.ones(3)).as_text()
    assert "xla_cpu_small_call" in text, "see _jax/hints.py"


def test_the_flag_for_ctrl_c_shares_its_memory():
    flags = []

    def interrupted():
        with interruptible() as flag:
            flags.extend([flag, np.array(flag)])
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (jnp.sum(flags[0]), flags[1].sum()) == (2, 0), "see _jax/interrupts.py"


@pytest.mark.long
def test_a_gradient_to_a_tolerance_leaks_no_tracer():
    def total(q):
        problem = fc.Problem(order=0.7, diffusion=q, source=lambda x, t: q * (t < q))
        return fc.solve(problem, method=fc.Laplace(), ts=[1.0], xs=[0.5]).u.sum()

    with jax.checking_leaks():
        assert jax.jit(jax.grad(total)).lower(0.5).out_info.shape == ()
