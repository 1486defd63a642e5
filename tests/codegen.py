"""Reads what XLA compiled, to find slow code without timing it.

`python -m tests.codegen` prints the findings for every hot call, as JSON.
"""

import collections
import json
import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.sparse import csgraph, csr_array

WIDE = 128  # Our vectors have at least so many numbers, and the test instances have fewer objects.
LONGEST_TABLE = 1024  # Shorter tables may be copied in scalars, once for each tile.
SCALAR_ARITHMETIC = re.compile(r"= f(?:add|sub|mul) (?:[a-z]+ )*(?:float|double) ")
VECTOR_ARITHMETIC = re.compile(r"= f(?:add|sub|mul) (?:[a-z]+ )*<\d+ x (?:float|double)>")
SCALAR_STORE = re.compile(r"store (?:float|double) ")
VECTOR_STORE = re.compile(r"store <\d+ x ")


def interpreted_loops(hlo):
    """How many loops lie outside any native call, so that the runtime dispatches each operation."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))
    pending, count = re.findall(r"^ENTRY %(\S+)", hlo, re.M), 0
    while pending:
        for line in bodies[pending.pop()].splitlines():
            if 'xla_cpu_small_call="true"' in line and " call(" in line:
                continue
            count += " while(" in line
            pending += [name for name in re.findall(r"%([\w.-]+)", line) if name in bodies]
    return count


def innermost_loops(ir):
    """The text of each loop that holds no other, and how deep it lies."""
    for function in re.findall(r"^define [^\n]*\{\n(.*?)^\}", ir, re.M | re.S):
        _, *parts = re.split(r'^("[^"]+"|[\w.$-]+):.*\n', function, flags=re.M)
        numbers, blocks = {name: i for i, name in enumerate(parts[::2])}, parts[1::2]
        jumps = np.zeros((len(blocks),) * 2, bool)
        for source, block in enumerate(blocks):
            jumps[source, [numbers[n] for n in re.findall(r'label %("[^"]+"|[\w.$-]+)', block)]] = 1
        for members, depth in _nested(jumps, np.arange(len(blocks)), 0) if blocks else ():
            yield "".join(blocks[member] for member in members), depth


def _nested(jumps, members, depth):
    """A loop is a strongly connected component. Its inner loops are those left without its head."""
    inside = jumps[np.ix_(members, members)]
    count, labels = csgraph.connected_components(csr_array(inside), connection="strong")
    for loop in (members[labels == label] for label in range(count)):
        if len(loop) > 1 or jumps[loop[0], loop[0]]:
            is_entered = np.delete(jumps[:, loop], loop, axis=0).any(axis=0)
            head = loop[is_entered.argmax()]
            inner = list(_nested(jumps, loop[loop != head], depth + 1)) if len(loop) > 1 else []
            yield from inner or [(loop, depth + 1)]


def classified(loop):
    """Whether the loop goes over a wide array in scalars, in vectors, or is neither."""
    turns = max(map(int, re.findall(r"icmp (?:eq|ne) i64 %\S+, (\d+)", loop)), default=0)
    arithmetic = len(SCALAR_ARITHMETIC.findall(loop))
    is_scalar = SCALAR_STORE.search(loop) and not VECTOR_STORE.search(loop)
    if "%vector.memcheck" in loop:  # LLVM's fallback beside a vector loop, for arrays that overlap.
        return "other"
    if is_scalar and turns >= (WIDE if arithmetic else LONGEST_TABLE):
        return "scalar"
    if arithmetic >= WIDE // 2:  # It was unrolled instead.
        return "scalar"
    return "vector" if VECTOR_ARITHMETIC.search(loop) else "other"


def findings(files):
    found = collections.Counter(native=0, interpreted=0, scalar=0, vector=0)
    for path in files:
        if path.name.endswith("cpu_after_optimizations.txt"):
            hlo = path.read_text()
            if "native_loop" in hlo:  # The name that `runtime.native` gives its calls.
                found.update(native=1, interpreted=interpreted_loops(hlo))
        elif path.name.endswith("ir-with-opt.ll"):
            loops = [loop for loop, depth in innermost_loops(path.read_text()) if depth > 2]
            found.update(map(classified, loops))
    return found


def hot_calls():
    import jax

    import jaxfair as jf
    from tests.examples import even, make

    def plain(instance, evaluate=jf.ucp, count=WIDE, **options):
        return lambda: evaluate(instance, even(instance, count), **options)

    def traced(instance, evaluate=jf.ucp):
        return lambda: jax.jit(lambda batch: evaluate(instance, batch))(even(instance, WIDE))

    def gradient(instance, batch):
        return jax.grad(lambda probs: jf.prepare(instance)(batch, probs).sum())(instance.probs)

    whole, grouped = make(7, 49), make(7, 49, any_of=[[0, 1, 2], [3, 4]])
    return {
        "curves": plain(whole),
        "curves under jit": traced(make(10, 100)),
        "curves with any_of": plain(grouped),
        "curves for Nash": plain(whole, welfare="nash"),
        "lookup": plain(make(5, 12), count=4096),
        "comparisons": plain(make(5, 12, real=True)),
        "merges": plain(make(5, 30, real=True)),
        "states": plain(whole, jf.ucm, size=9),
        "sampled states": plain(whole, jf.monte_carlo, key=0, samples=1024),
        "coarse curves": plain(whole, jf.ucp_bounds, cells=256),
        "gradient": traced(whole, gradient),
        "greedy": lambda: jf.sample_greedy(whole, key=0, runs=64 * WIDE),
        "annealing": lambda: jf.solve(whole, jf.Local(chains=1), max_steps=1),
        "proof": lambda: jf.solve(make(4, 12), "exact", max_steps=100),
        "pricing": lambda: jf.solve(make(5, 22), "exact", max_steps=100),
    }


def main(names):
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--xla_dump_to={folder} --xla_dump_emitter_re=llvm"
        os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {flags}"
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        calls, seen, report = hot_calls(), set(), {}
        for name in names or calls:
            calls[name]()
            files = set(Path(folder).iterdir()) - seen
            report[name], seen = findings(files), seen | files
    print(json.dumps(report))


if __name__ == "__main__":
    main(sys.argv[1:])
