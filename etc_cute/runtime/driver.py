"""The few CUDA driver calls that a launch needs."""

from __future__ import annotations

import ctypes
import functools
from dataclasses import dataclass
from typing import Any

import torch
from cuda.bindings import driver

from etc_cute import abi
from etc_cute.compiler.artifact import ARCHITECTURES, Artifact
from etc_cute.errors import DeviceError
from etc_cute.graph.function import Box

_DATA_TYPES = {
    torch.bfloat16: "BFLOAT16",
    torch.float16: "FLOAT16",
    torch.float32: "FLOAT32",
    torch.float64: "FLOAT64",
    torch.float8_e4m3fn: "UINT8",
    torch.float8_e5m2: "UINT8",
    torch.float8_e8m0fnu: "UINT8",
    torch.uint8: "UINT8",
    torch.int8: "UINT8",
    torch.int16: "UINT16",
    torch.int32: "INT32",
    torch.int64: "INT64",
}
_SUCCESS = driver.CUresult.CUDA_SUCCESS
WAIT_UNTIL_REACHED = int(driver.CUstreamWaitValue_flags.CU_STREAM_WAIT_VALUE_GEQ)
WRITE_AFTER_FENCE = int(driver.CUstreamWriteValue_flags.CU_STREAM_WRITE_VALUE_DEFAULT)
NON_BLOCKING, HIGH_PRIORITY = int(driver.CUstream_flags.CU_STREAM_NON_BLOCKING), -1
_SWIZZLES = {0: "NONE", 32: "32B", 64: "64B", 128: "128B"}

# NVIDIA's remedy, which CUTLASS and Triton apply too, for drivers whose maps of small tensors can make
# Blackwell fetch past the allocation.
SMALL_TENSOR_BYTES = 128 * 1024
UNSAFE_FETCH_BIT = 85
LAST_UNSAFE_DRIVER = 13010
_INT, _ADDRESS = ctypes.c_int, ctypes.c_void_p
ENCODE_TILED = ctypes.CFUNCTYPE(_INT, _ADDRESS, _INT, ctypes.c_uint32, *[_ADDRESS] * 5, *[_INT] * 4)
ENCODE_TILED_SINCE = 12000


def call(name: str, *args: Any) -> Any:
    """The driver function's result, if it has one."""
    results = getattr(driver, name)(*args)
    if results[0] != _SUCCESS:
        raise DeviceError(f"{name} failed with {results[0].name}")
    return results[1] if len(results) > 1 else None


@dataclass(frozen=True)
class Gpu:
    """Inside ``with gpu:``, its context is current."""

    ordinal: int
    name: str
    arch: str
    sms: int
    shared_bytes: int
    # The primary context, which is the one that torch uses.
    context: Any

    def __enter__(self) -> None:
        call("cuCtxPushCurrent", self.context)

    def __exit__(self, *_: object) -> None:
        call("cuCtxPopCurrent")


def start_driver() -> None:
    try:
        (status,) = driver.cuInit(0)
    except (RuntimeError, OSError) as error:
        raise DeviceError("No NVIDIA driver was found; use the device 'sim' to run on the simulator.") from error
    if status != _SUCCESS:
        raise DeviceError(f"The NVIDIA driver has no usable GPU ({status.name}); use the device 'sim' instead.")


@functools.cache
def open_gpu(ordinal: int) -> Gpu:
    start_driver()
    if ordinal >= (count := call("cuDeviceGetCount")):
        raise DeviceError(f"There is no GPU {ordinal}: the driver sees {count}.")
    device = call("cuDeviceGet", ordinal)

    def attribute(name: str) -> int:
        return call("cuDeviceGetAttribute", getattr(driver.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}"), device)

    name = call("cuDeviceGetName", 256, device).split(b"\0")[0].decode()
    capability = attribute("COMPUTE_CAPABILITY_MAJOR"), attribute("COMPUTE_CAPABILITY_MINOR")
    if capability not in ARCHITECTURES:
        raise DeviceError(
            f"{name} has compute capability {capability[0]}.{capability[1]}, but etc-cute needs a "
            "Blackwell data-centre GPU such as the B200 (10.0) or B300 (10.3)."
        )
    if not attribute("COOPERATIVE_LAUNCH"):
        raise DeviceError(f"{name} does not allow cooperative launches here, and a persistent kernel needs one.")
    sms, shared_bytes = attribute("MULTIPROCESSOR_COUNT"), attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
    return Gpu(ordinal, name, ARCHITECTURES[capability], sms, shared_bytes, call("cuDevicePrimaryCtxRetain", device))


def load_function(gpu: Gpu, artifact: Artifact) -> Any:
    if artifact.arch != gpu.arch:
        raise DeviceError(f"The kernel was compiled for {artifact.arch}, but {gpu.name} needs {gpu.arch}.")
    if (shared_bytes := artifact.resources.shared_bytes) > gpu.shared_bytes:
        raise DeviceError(f"The kernel needs {shared_bytes} bytes of shared memory; {gpu.name} has {gpu.shared_bytes}.")
    return _load(gpu.ordinal, artifact.cubin, artifact.entry, artifact.resources.threads, shared_bytes)


# Never unloaded: a captured CUDA graph may launch the function after its kernel object is gone.
@functools.cache
def _load(ordinal: int, cubin: bytes, entry: str, threads: int, shared_bytes: int) -> Any:
    with open_gpu(ordinal):
        try:
            module = call("cuModuleLoadData", cubin)
        except DeviceError as error:
            raise DeviceError(f"{error}; the CuTe DSL's kernels need driver 580 (575 with cuda-python 12).") from error
        function = call("cuModuleGetFunction", module, entry.encode())
        limit = driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        call("cuFuncSetAttribute", function, limit, shared_bytes)
        if call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, threads, shared_bytes) < 1:
            raise DeviceError("One CTA of the kernel does not fit on an SM.")
    return function


@functools.cache
def _encoder() -> Any:
    """cuda-python's own wrapper fills a map inside a Python object, which is not aligned as the driver demands."""
    return ENCODE_TILED(int(call("cuGetProcAddress", b"cuTensorMapEncodeTiled", ENCODE_TILED_SINCE, 0)))


@functools.cache
def _driver_version() -> int:
    return int(call("cuDriverGetVersion"))


def encode_map(tensor: torch.Tensor, box: Box) -> bytes:
    """The tensor map for a contiguous tensor. Needs a current context."""
    sizes, strides = list(reversed(tensor.shape)), [tensor.element_size()]
    for size in sizes[:-1]:
        strides.append(strides[-1] * size)
    data_type, sizes[0] = ("16U4_ALIGN16B", 2 * sizes[0]) if box.unpacks else (_DATA_TYPES[tensor.dtype], sizes[0])
    room = ctypes.create_string_buffer(2 * abi.TENSOR_MAP_BYTES)
    start = -ctypes.addressof(room) % abi.TENSOR_MAP_BYTES
    wide, narrow = ctypes.c_uint64 * len(sizes), ctypes.c_uint32 * len(sizes)
    status = _encoder()(
        ctypes.addressof(room) + start,
        int(getattr(driver.CUtensorMapDataType, f"CU_TENSOR_MAP_DATA_TYPE_{data_type}")),
        len(sizes),
        tensor.data_ptr(),
        wide(*sizes),
        # The driver reads one stride fewer than there are axes.
        wide(*strides[1:]),
        narrow(*reversed(box.shape)),
        narrow(*[1] * len(sizes)),
        int(driver.CUtensorMapInterleave.CU_TENSOR_MAP_INTERLEAVE_NONE),
        int(getattr(driver.CUtensorMapSwizzle, f"CU_TENSOR_MAP_SWIZZLE_{_SWIZZLES[box.swizzle]}")),
        int(driver.CUtensorMapL2promotion.CU_TENSOR_MAP_L2_PROMOTION_L2_256B),
        int(driver.CUtensorMapFloatOOBfill.CU_TENSOR_MAP_FLOAT_OOB_FILL_NONE),
    )
    if status != _SUCCESS:
        raise DeviceError(f"cuTensorMapEncodeTiled failed with {driver.CUresult(status).name}")
    contents = bytearray(room.raw[start : start + abi.TENSOR_MAP_BYTES])
    if tensor.nbytes < SMALL_TENSOR_BYTES and _driver_version() <= LAST_UNSAFE_DRIVER:
        contents[UNSAFE_FETCH_BIT // 8] &= ~(1 << UNSAFE_FETCH_BIT % 8)
    return bytes(contents)


def pair_launch_config(artifact: Artifact, ctas: int, stream: int, cooperative: bool) -> Any:
    cluster, resident = driver.CUlaunchAttribute(), driver.CUlaunchAttribute()
    cluster.id = driver.CUlaunchAttributeID.CU_LAUNCH_ATTRIBUTE_CLUSTER_DIMENSION
    cluster.value.clusterDim.x, cluster.value.clusterDim.y, cluster.value.clusterDim.z = artifact.ctas, 1, 1
    resident.id, resident.value.cooperative = driver.CUlaunchAttributeID.CU_LAUNCH_ATTRIBUTE_COOPERATIVE, 1
    config = driver.CUlaunchConfig()
    config.gridDimX, config.gridDimY, config.gridDimZ = ctas, 1, 1
    config.blockDimX, config.blockDimY, config.blockDimZ = artifact.resources.threads, 1, 1
    config.sharedMemBytes, config.hStream = artifact.resources.shared_bytes, driver.CUstream(stream)
    config.attrs = [cluster, resident] if cooperative else [cluster]
    config.numAttrs = 1 + cooperative
    return config


def resident_ctas(gpu: Gpu, artifact: Artifact) -> int:
    """A pair must lie in one GPC, so a GPC with an odd number of SMs leaves one out."""
    function = load_function(gpu, artifact)
    if artifact.ctas == 1:
        return gpu.sms
    config = pair_launch_config(artifact, gpu.sms - gpu.sms % artifact.ctas, 0, cooperative=False)
    with gpu:
        return min(gpu.sms, artifact.ctas * call("cuOccupancyMaxActiveClusters", function, config))
