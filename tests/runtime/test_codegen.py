"""The hot loops are compiled natively and into vectors. A release of JAX can end either."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import pytest

from jaxfair.runtime.native import native, repeat
from tests import codegen

CALLS = list(codegen.hot_calls())


@pytest.fixture(scope="module")
def findings():
    command = [sys.executable, "-m", "tests.codegen"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("call", CALLS)
def test_a_hot_loop_is_native_and_vectorised(findings, call):
    found = findings[call]
    assert found["native"] > 0
    assert found["interpreted"] == 0
    assert found["vector"] > 0
    assert found["scalar"] == 0


def test_a_loop_outside_a_native_call_is_noticed():
    def doubled(change, values):
        return repeat(values[0].astype(int), lambda _, x: 2 * change(x), values)

    def count(function):
        return codegen.interpreted_loops(
            jax.jit(function).lower(jnp.ones(4096)).compile().as_text()
        )

    assert count(lambda values: doubled(jnp.sort, values)) == 1  # No release compiles a sort in.
    assert count(native(lambda values: doubled(jnp.sin, values))) == 0


@pytest.mark.parametrize(("number", "kind"), [("float", "scalar"), ("<8 x float>", "vector")])
def test_a_scalar_loop_is_noticed(number, kind):
    ir = f"""define void @kernel(ptr %data) {{
entry:
  br label %outer
outer:
  br label %inner
inner:
  %product = fmul contract {number} %left, %right
  store {number} %product, ptr %data
  %done = icmp eq i64 %next, 4864
  br i1 %done, label %latch, label %inner
latch:
  br i1 %again, label %outer, label %exit
exit:
  ret void
}}
"""
    ((loop, depth),) = codegen.innermost_loops(ir)
    assert (codegen.classified(loop), depth) == (kind, 2)
