import os
import resource
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

import llvmlite.binding
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import ROOT, assert_same_results, write_study

from kernels.vectors import cache
from kernels.vectors.functions import exp, log
from kernels.vectors.jit import kernel
from kernels.vectors.packed import Packed, empty, pack, unpack, zeros
from kernels.vectors.processor import VECTOR_BYTES
from kernels.vectors.records import bundle
from kernels.vectors.rows import in_float64, in_precision
from kernels.weights import lognormal, spectrum


def radii(matrices):
    members, groups = matrices.shape[:2]
    out, unit = empty(members), np.eye(1, 4).reshape(1, 1, 1, 4)
    room = spectrum.perron_for(members, groups)
    spectrum.discounted_radius(
        pack(matrices, members), pack(unit, members, groups), pack(np.zeros(1), members), room, out
    )
    return unpack(out, members)


@given(st.integers(1, 11), st.integers(1, 3))
def test_unpack_undoes_pack(members, rank):
    array = np.random.default_rng(members).random((members, *[3] * rank))
    assert np.array_equal(unpack(pack(array, members), members), array)


@given(st.integers(1, 9), st.sampled_from([0.15, 0.4, 1]), st.integers(0, 10**6))
def test_radius_of_sparse_and_dense_matrices(groups, filled, seed):
    rng = np.random.default_rng(seed)
    matrices = rng.random((6, groups, groups)) * (rng.random((6, groups, groups)) < filled)
    assert radii(matrices) == pytest.approx(abs(np.linalg.eigvals(matrices)).max(axis=1), rel=1e-9, abs=1e-9)


def test_radius_where_power_iteration_stalls():
    periodic, nearly_tied, defective = [[0, 4], [1, 0]], [[2, 0], [0, 2.0001]], [[2, 1], [0, 2]]
    assert radii(np.array([periodic, nearly_tied, defective], float)) == pytest.approx([2, 2.0001, 2], rel=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_exp_and_log_are_right_to_rounding(dtype):
    @kernel
    def both(values, out):
        for b in range(values.shape[0]):
            out[b, 0], out[b, 1] = exp(values[b]), log(abs(values[b]))

    values = np.r_[np.random.default_rng(1).normal(0, 20, 500), np.geomspace(1e-30, 1, 100)].astype(dtype)
    out = empty(600, 2, dtype=dtype)
    both(pack(values, 600, dtype=dtype), out)
    exact = np.c_[np.exp(values.astype(float)), np.log(abs(values.astype(float)))]
    assert unpack(out, 600) == pytest.approx(exact, rel=3 * float(np.finfo(dtype).eps), abs=0)


class Inner(NamedTuple):
    values: Packed
    order: np.ndarray


class Outer(NamedTuple):
    absent: None
    scale: float
    inner: Inner
    is_doubled: bool


def test_a_record_brings_each_kind_of_field_to_a_kernel():
    @kernel
    def reorder(records, out):
        for b in range(out.shape[0]):
            record = bundle(records, b)
            for i in range(len(record.inner.order)):
                out[b, i] = record.scale * (1 + record.is_doubled) * record.inner.values[record.inner.order[i]]

    values, order, out = np.random.default_rng(0).random((21, 3)), np.array([2, 9, 0, 9, 1])[::2], empty(21, 3)
    reorder(Outer(None, -0.3, Inner(pack(values, 21), order), True), out)
    assert np.array_equal(unpack(out, 21), -0.6 * values[:, order])


@given(st.integers(1, 40))
def test_widening_undoes_narrowing_for_any_number_of_bundles(members):
    values = np.random.default_rng(members).random((members, 2, 3)).astype(np.float32).astype(float)
    narrow = in_precision(pack(values, members), members, np.float32)
    assert np.array_equal(unpack(narrow, members), values)
    assert np.array_equal(unpack(in_float64(narrow, members), members), values)


@pytest.mark.parametrize("median, sigma", [(9, 0.4), (2, 1.6), (7.3, 1e-4), (0.01, 0.5), (500, 0.3)])
def test_lognormal_moments_are_those_of_quadrature(median, sigma):
    out = zeros(1, 1, 30, 4)
    lognormal.fill_moments(*(pack(np.full((1, 1), value), 1) for value in (np.log(median), sigma, 50.0)), out)
    expected = np.zeros((30, 4))
    for k, p in np.ndindex(25, 4):
        low, high = np.clip(np.log(np.array([2 * k + 1e-300, 2 * k + 2]) / median) / sigma, -12, 12)
        z, weights = np.polynomial.legendre.leggauss(200)
        z = low + (high - low) * (z + 1) / 2
        in_cell = special.eval_legendre(p, median * np.exp(sigma * z) - 2 * k - 1)
        expected[k, p] = (high - low) / 2 * weights @ (stats.norm.pdf(z) * in_cell)
    expected[24] += stats.norm.sf(np.log(50 / median) / sigma)
    assert unpack(out, 1)[0, 0] == pytest.approx(expected, abs=1e-9)


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "from kernels.weights import profiles; from kernels.vectors import packed; "
    code += "profiles.integrate(packed.zeros(1, 1, 1, 4), packed.zeros(1, 1))"
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file")}, check=True
    )


def test_a_damaged_or_full_cache_means_compiling_again(tmp_path):
    code = "from kernels.weights import profiles; from kernels.vectors import packed; "
    code += "profiles.integrate(packed.zeros(1, 1, 1, 4), packed.zeros(1, 1))"

    def run(**options):
        subprocess.run(
            [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True, **options
        )

    run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)))
    run()
    (file,) = tmp_path.glob(f"tsi-ensemble/{llvmlite.binding.get_host_cpu_name()}-*/*")
    file.write_bytes(file.read_bytes()[:2000])
    run()
    assert file.stat().st_size > 2000


def test_a_fresh_compile_for_another_vector_width_agrees_to_the_bit(tmp_path):
    """Each width has a cache of its own, and the other one's is empty in CI."""
    code = "import ensemble, sys; ensemble.run(sys.argv[1], sys.argv[2])"
    study = write_study(tmp_path, ("[design]", "[output]\nseries = []\ncube = false\n[design]"))
    other = {"TSI_VECTOR_BYTES": str(96 - VECTOR_BYTES)}
    for name, settings in (("fresh", other), ("cached", {})):
        subprocess.run([sys.executable, "-c", code, study, tmp_path / name], env=os.environ | settings, check=True)
    assert_same_results(tmp_path / "fresh", tmp_path / "cached")


def test_a_kernel_is_cached_under_every_file_that_it_imports():
    """Python's own record of what an import loads is the truth."""
    code = "import sys, kernels.cohort.together\n"
    code += "print(*(m.__file__ for n, m in sys.modules.items() if n.startswith('kernels.')), sep='\\n')"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    loaded = {Path(line) for line in printed.splitlines() if not line.endswith("__init__.py")}
    assert cache.sources_behind(ROOT / "kernels/cohort/together.py") == loaded


def test_plain_numba_takes_over_if_its_private_methods_change(tmp_path):
    program = """
import numpy as np
from kernels.vectors import linking, quick_compiler
from kernels.vectors.functions import exp
from kernels.vectors.jit import kernel
from kernels.vectors.packed import empty, pack, unpack

quick_compiler._Optimised._optimize_final_module = lambda self: self.a_method_that_is_gone()

@kernel
def grown(values, out):
    out[0] = exp(values[0])

out = empty(1)
grown(pack(np.ones(1), 1), out)
print(linking.quick_compiler(), round(unpack(out, 1)[0], 12))
"""
    (tmp_path / "program.py").write_text(program)
    done = subprocess.run([sys.executable, tmp_path / "program.py"], capture_output=True, text=True)
    assert done.stdout == "None 2.718281828459\n", done.stderr
