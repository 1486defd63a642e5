import functools
import re

import jax
import numpy as np

from jaxfair.runtime.compiling import compiler_options
from jaxfair.search.bounds.subgradient import CELLS, TuningTask, tune


def test_no_update_of_a_curve_also_reads_it():
    """Some releases of XLA then rewrite the whole curve with a scalar loop."""
    table = np.ones((1, 3, 9), np.float32)
    integers = functools.partial(np.ones, dtype=np.int32)
    task = TuningTask(
        integers(table.shape),
        table,
        table,
        integers((1, 3)),
        table[:, 0],
        integers((1, 3, 16)),
        integers(1),
    )
    kernel = jax.jit(functools.partial(tune, None, cpu=True), compiler_options=compiler_options())
    text = kernel.lower(task).compile().as_text()
    update = rf"\S+ = f32\[{2 * CELLS}\]\S* dynamic-update-slice\((\S+),"
    assert re.search(update, text)
    for fusion in text.split("\n\n"):
        if found := re.search(f"ROOT {update}", fusion):
            assert len(re.findall(rf"\({re.escape(found[1])}[,)]", fusion)) == 1
