"""The kernels that run inside Python, built again with the sanitizers. FODSL_FUZZ=a:b runs other seeds."""

import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

import fodsl
from fodsl.base.toolchain import find_toolchain
from fodsl.compiler.backends.c.library import CCode
from tests.reference.generator import generate

SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
TASKS = ["value and gradient", "hvp", "gradient matrix"]
# It reads blocks of bytes, each into memory of exactly its size: sizes, x, u, result, work, then the constants.
MAIN = """
#include <stdio.h>
#include <stdlib.h>
int main(void)
{
    static void *blocks[1000];
    static int64_t bytes[1000];
    for (int k = 0; fread(bytes + k, 8, 1, stdin); k++) fread(blocks[k] = malloc(bytes[k]), 1, bytes[k], stdin);
    kernel(blocks[0], (const void *const *)blocks + 5, blocks[1], blocks[2], NULL, blocks[3], blocks[4], 1, NULL);
    fwrite(blocks[3], 1, bytes[3], stdout);
}
"""
EDGES = """
data S[m, n], t[m], neighbour[n]
var x[n], X[2, n]
let inner = x[1:-1]^2, kept = (S @ x)[t > 9], none = zeros(n - 1)
minimize sum((x[i + 1] if i + 1 < n else 1) * (x[i - 2] if i >= 2 else 3) for i in range(n))
    + sum(where(0 <= neighbour < n, x[neighbour]^3, 0))
    + sum((inner[i] + none[i])^2 if i < n - 2 else 0 for i in range(n))
    + prod(inner) + prod(x) + sumsq(cumsum(diff(x))) + sumsq(kept) + sumsq(concat(inner, x[0], kept))
    + sum(x[(i - 1) % n] * sum(x[max(0, i - 2):i]) for i in range(n))
    + sumsq([x[i] for i in range(n) if i % 3 == 2]) + sum(logsumexp(X, axis=0) * max(X, axis=0))
    + sumsq(tanh(S @ X.T)) + sum(S[i + 1, 0] * x[0]^2 if i + 1 < m else 0 for i in range(m))
"""


def run(command, given=b""):
    environment = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}
    return subprocess.run(command, input=given, capture_output=True, env=environment, timeout=300)


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    def build(source):
        program = tmp_path_factory.mktemp("kernel") / "kernel"
        done = run([*find_toolchain().command, *SANITIZERS, "-xc", "-", "-o", program, "-lm"], source.encode())
        return program if done.returncode == 0 else None

    probe = build("int main(void) { return 0; }")
    if not probe or run([probe]).returncode:
        pytest.skip("this C compiler has no working sanitizers")
    return build


def assert_clean_and_right(build, task, cases):
    """One build serves all the cases, which are problems of one model, each with a point."""
    first = cases[0][0]._objective.function
    code = CCode(first.program(task), first.binding.model, replace(find_toolchain(), options=("-O0",), identity="-O0"))
    program = build(code.source + MAIN)
    for problem, x in cases:
        function = problem._objective.function
        assert function.binding.model is first.binding.model
        kernel, direction = code.bind(function.binding.constants), np.cos(np.arange(len(x)))
        unset = np.full(kernel.result_size, np.nan), np.full(kernel.work_size, np.nan)
        blocks = [kernel.sizes, x, direction, *unset, *kernel._arrays]
        done = run([program], b"".join(np.int64(each.nbytes).tobytes() + each.tobytes() for each in blocks))
        assert done.returncode == 0, done.stderr.decode()
        wanted = function.kernel(task)(*[x, direction][: len(code.argument_sizes)])
        assert np.isfinite(wanted).all()
        np.testing.assert_allclose(np.frombuffer(done.stdout), wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", range(*map(int, os.environ.get("FODSL_FUZZ", "0:3").split(":"))))
def test_a_generated_model(build, seed):
    generated = generate(seed, depth=2)
    problem = fodsl.parse(generated.text).compile(data=generated.data, backend="numpy")
    assert_clean_and_right(build, TASKS[seed % len(TASKS)], [(problem, generated.point)])


def test_guarded_indices_empty_arrays_and_sizes_of_one(build):
    model, random, cases = fodsl.parse(EDGES), np.random.default_rng(0), []
    for m, n, density in [(1, 1, 0), (1, 1, 1), (1, 2, 1), (3, 1, 0.5), (2, 3, 0), (9, 17, 0.3), (2500, 5, 0.3)]:
        data = {
            "S": sparse.csr_array(random.normal(size=(m, n)) * (random.random((m, n)) < density)),
            "t": np.arange(m) * 2.0,
            "neighbour": random.choice([-(10**15), -1, 0, n - 1, n, 10**15], n),
        }
        cases.append((model.compile(data=data, backend="numpy"), random.uniform(-1, 1, 3 * n)))
    assert_clean_and_right(build, "hvp", cases)


def test_the_sanitizers_see_a_read_past_the_end(build):
    program = build("#include <stdlib.h>\nint main(int n, char **_) { return 0 * ((volatile char *)malloc(1))[n]; }")
    assert b"heap-buffer-overflow" in run([program]).stderr
