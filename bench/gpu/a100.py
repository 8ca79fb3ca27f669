"""What XLA's GPU compiler makes of rarejax, for an A100. It needs no GPU, and runs nothing on one.

It needs the compiler, in an environment of its own and at JAX's own version:

    pip install jax-cuda12-plugin==VERSION jax-cuda12-pjrt==VERSION nvidia-cuda-nvcc-cu12
"""

import os

# The plugin is to compile alone, so it must neither look for a driver nor become the backend.
os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import functools
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import rarejax as rj
from bench.common import publish, table
from rarejax.core.staged import Part
from tests import census
from tests.contract.test_estimators import FAMILIES, SUBJECTS

# NVIDIA's figures for the A100 with 80 GB, under the names of XLA's description of a device.
CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
}


@functools.cache
def on_the_card():
    figures = " ".join(f"{name}: {value}" for name, value in CARD.items())
    description = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {figures} }}'
        " dnn_version_info { major: 9 minor: 8 }"
    )
    topology = topologies.get_topology_desc(
        platform="cuda", topology_name="one card", topology="1x1x1", target_config=description
    )
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compile_for_card(function, *arguments):
    def placed(array):
        return jax.ShapeDtypeStruct(np.shape(array), array.dtype, sharding=on_the_card())

    return jax.jit(function).lower(*jax.tree.map(placed, arguments)).compile()


def written(program, *instructions):
    """How many of these instructions the optimised program holds."""
    return len(re.findall(rf" (?:{'|'.join(instructions)})\(", program.as_text()))


def blocks():
    """The driver's default block of each main sampler. The CPU runs it once, to count its trips."""
    rows = []
    for name, (model, method, options) in census.MAIN_SAMPLERS.items():
        job, graph, inputs = census.default_block(model(), method, rtol=1e-4, **options)
        counts = census.counted(graph, inputs)
        program = compile_for_card(Part(graph).on_jax, inputs)
        memory = program.memory_analysis()
        sizes = (
            memory.argument_size_in_bytes,
            memory.temp_size_in_bytes,
            memory.output_size_in_bytes,
        )
        rows.append(
            [
                f"`{name.replace(' ', '.')}`",
                f"{job.plan.n:,}",
                written(program, "fusion", "custom-call"),
                written(program, "conditional"),
                f"{counts.trips + counts.conditionals:,}",
                f"{counts.width:,.0f}",
                f"{sum(sizes) / 2**20:,.0f}",
            ]
        )
        print(*rows[-1], flush=True)
    header = "Block", "`n`", "Kernels", "Conditionals", "Waits", "Mean width", "Memory (MB)"
    publish("a100-blocks", table(header, rows))


def estimators():
    """Every case of the estimators' contract, with its gradient."""
    by_family = {}
    for subject in SUBJECTS:

        def total(model, words, subject=subject):
            result = subject(jax.random.wrap_key_data(words), model)
            return jnp.sum(result.value), result

        assert subject.options is not None  # They are made outside the trace.
        words = np.zeros(2, np.uint32)
        program = compile_for_card(jax.grad(total, has_aux=True), subject.model, words)
        kernels = written(program, "fusion", "custom-call")
        print(subject.id, kernels, written(program, "conditional"), flush=True)
        by_family.setdefault(subject.family.name, {})[subject.case.method] = kernels
        jax.clear_caches()
    rows = [
        [
            f"`{family.name}`",
            f"{len(kernels)} of {len(family.methods)}",
            f"{min(kernels.values()):,} to {max(kernels.values()):,}",
        ]
        for family, kernels in zip(FAMILIES, by_family.values(), strict=True)
    ]
    publish("a100-estimators", table(("Family", "Estimators that compile", "Kernels"), rows))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (blocks, estimators)}
    with rj.device_profile("gpu"):
        for name in sys.argv[1:] or parts:
            parts[name]()
