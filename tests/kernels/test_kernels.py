import os
import resource
import subprocess
import sys

import llvmlite.binding
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import aged, assert_same_results, uniform, write_study

from ensemble.model.grid import Plan
from ensemble.model.solving.schemes import grid_for
from ensemble.model.solving.simulate import simulate
from kernels.vectors.packed import empty, pack, unpack
from kernels.weights import spectrum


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


def test_prange_gives_the_serial_result():
    study = aged(parameters={"seed": uniform(1, 99)}, initial={"incidence": "seed"})
    run = [grid_for(study._spec, Plan(1.0)), "baseline", study._sampler.draws(0, 50), 50, ["infections"]]
    serial, parallel = (simulate(*run, parallel=flag).arrays["infections"] for flag in (False, True))
    assert np.array_equal(serial, parallel) and serial.min() == 0 < serial.max()


def test_kernels_run_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    code = "from kernels.weights import profiles, packed; "
    code += "profiles.integrate(packed.zeros(1, 1, 1, 4), packed.zeros(1, 1))"
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "file")}, check=True
    )


def test_a_damaged_or_full_cache_means_compiling_again(tmp_path):
    code = (
        "from kernels.weights import profiles, packed; profiles.integrate(packed.zeros(1, 1, 1, 4), packed.zeros(1, 1))"
    )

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


def test_freshly_compiled_and_cached_kernels_agree_to_the_bit(tmp_path):
    code = "import ensemble, sys; ensemble.run(sys.argv[1], sys.argv[2])"
    study = write_study(tmp_path, ("[design]", "[output]\nseries = []\ncube = false\n[design]"))
    for name in ("cold", "warm"):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        subprocess.run([sys.executable, "-c", code, study, tmp_path / name], env=environment, check=True)
    assert_same_results(tmp_path / "cold", tmp_path / "warm")
