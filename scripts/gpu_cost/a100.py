"""The GPU of the estimate, an A100-SXM4-80GB: its figures, and what is assumed of its speed."""

MULTIPROCESSORS, LANES_EACH, GIGAHERTZ = 108, 64, 1.41
MEMORY_BYTES, MEMORY_BYTES_PER_SECOND = 85_100_068_864, 2_039_000_000_000
# JAX's allocator takes three quarters of a device unless it is told otherwise.
USABLE_BYTES = 0.75 * MEMORY_BYTES

# The assumptions. None of them has been measured.
HOST_MEMORY_BYTES = 128e9
LAUNCH_SECONDS = 4e-6
SYNC_SECONDS = 10e-6
CALL_SECONDS = 50e-6
COPY_SECONDS = 10e-6
HOST_BYTES_PER_SECOND = 10e9
SHARE_OF_PEAK = 0.5
BYTES_PER_CYCLE_EACH = 64

_DEVICE = {
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "core_count": MULTIPROCESSORS,
    "fpus_per_core": LANES_EACH,
    "clock_rate_ghz": GIGAHERTZ,
    "device_memory_size": MEMORY_BYTES,
    "memory_bandwidth": MEMORY_BYTES_PER_SECOND,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
# XLA's GpuTargetConfigProto, as text.
DESCRIPTION = f"""
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info {{ major: 9 minor: 10 }}
gpu_device_info {{ {" ".join(f"{name}: {value}" for name, value in _DEVICE.items())} }}
"""


def busy_seconds(
    operations: float, traffic: float, blocks: int, threads: int
) -> tuple[float, float]:
    """What a kernel's arithmetic would take, and what its traffic would. A block has one processor.

    So a kernel of few blocks, or of few threads, has only a part of the device.
    """
    processors, hertz = min(blocks, MULTIPROCESSORS), GIGAHERTZ * 1e9
    rate = min(threads, processors * LANES_EACH) * hertz
    bandwidth = min(processors * BYTES_PER_CYCLE_EACH * hertz, MEMORY_BYTES_PER_SECOND)
    return operations / rate / SHARE_OF_PEAK, traffic / bandwidth / SHARE_OF_PEAK
