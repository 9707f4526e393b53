"""The driver calls of the CUDA path, held against cuda-python's types and the driver's documented limits.

No kernel runs here. Each call's arguments go through the real cuda-python function, which converts
them before it looks for a driver; a recorder then answers as a B200 would.
"""

import ctypes
import gc
import re
import struct
import weakref
from types import SimpleNamespace

import pytest
import torch
from cuda.bindings import driver as bindings

import etc_cute as etc
from etc_cute import abi
from etc_cute.models.moe_graph import MoEShape, layer_graph
from etc_cute.runtime import cuda, devices, driver
from tests.models.moe_cases import make_weights

SUCCESS = bindings.CUresult.CUDA_SUCCESS
B200 = {
    "COMPUTE_CAPABILITY_MAJOR": 10,
    "COMPUTE_CAPABILITY_MINOR": 0,
    "COOPERATIVE_LAUNCH": 1,
    "MULTIPROCESSOR_COUNT": 148,
    "MAX_SHARED_MEMORY_PER_BLOCK_OPTIN": 232_448,
}
COPY_STREAM = 0x6160
STREAM = 0x5150
# Which argument of each has the kernel's parameters.
LAUNCHES = {"cuLaunchCooperativeKernel": -1, "cuLaunchKernelEx": 2}


def _has_driver():
    try:
        bindings.cuInit(0)
    except (RuntimeError, OSError):
        return False
    return True


pytestmark = pytest.mark.skipif(_has_driver(), reason="with a driver, the rest of the suite makes the real calls")


class Recorder:
    def __init__(self, kernel):
        self.attributes, self.calls, self.failing, self.launched = dict(B200), [], {}, []
        self.capturing, self.version, self.encoder = False, 13000, driver.ENCODE_TILED(self.encode)
        declared = re.findall(r"\.param .*?\.[ub](\d+) \w+(?:\[(\d+)\])?", kernel.ptx.partition(")")[0])
        self.param_sizes = [int(bits) // 8 * int(count or 1) for bits, count in declared]

    def __getattr__(self, name):
        real = getattr(bindings, name)
        if not re.match("cu[A-Z]", name):
            return real

        def call(*args):
            # Arguments of a wrong type or number would raise TypeError before this.
            with pytest.raises((RuntimeError, OSError), match=r"libcuda|driver"):
                real(*args)
            self.calls.append((name, args))
            return (self.failing.get(name, SUCCESS), *self.answer(name, args))

        return call

    def encode(self, target, dtype, rank, address, sizes, strides, box, steps, interleave, swizzle, promotion, fill):
        wide, narrow = ctypes.c_uint64, ctypes.c_uint32
        places = ((sizes, wide, rank), (strides, wide, rank - 1), (box, narrow, rank), (steps, narrow, rank))
        arrays = [list((kind * count).from_address(place)) for place, kind, count in places]
        modes = (
            bindings.CUtensorMapInterleave(interleave),
            bindings.CUtensorMapSwizzle(swizzle),
            bindings.CUtensorMapL2promotion(promotion),
            bindings.CUtensorMapFloatOOBfill(fill),
        )
        self.calls.append(
            ("cuTensorMapEncodeTiled", (bindings.CUtensorMapDataType(dtype), rank, address, *arrays, *modes))
        )
        ctypes.memmove(target, stamp(address, arrays[2][0], arrays[2][-1], 1), 128)
        return int(bindings.CUresult.CUDA_ERROR_INVALID_VALUE if target % 64 else SUCCESS)

    def answer(self, name, args):
        if name == "cuDeviceGetAttribute":
            return [self.attributes[args[0].name.removeprefix("CU_DEVICE_ATTRIBUTE_")]]
        if name == "cuGetProcAddress":
            assert args[0] == b"cuTensorMapEncodeTiled"
            return [ctypes.cast(self.encoder, ctypes.c_void_p).value]
        if name in LAUNCHES:
            pointers = (ctypes.c_void_p * len(self.param_sizes)).from_address(args[LAUNCHES[name]])
            self.launched.append(list(map(ctypes.string_at, pointers, self.param_sizes)))
        return {
            "cuDriverGetVersion": [self.version],
            "cuStreamCreateWithPriority": [bindings.CUstream(COPY_STREAM)],
            "cuDeviceGetCount": [1],
            "cuDeviceGet": [bindings.CUdevice(0)],
            "cuDeviceGetName": [b"NVIDIA Test\0\0  "],
            "cuDevicePrimaryCtxRetain": [bindings.CUcontext(1)],
            "cuCtxPopCurrent": [bindings.CUcontext(1)],
            "cuModuleLoadData": [bindings.CUmodule(2)],
            "cuModuleGetFunction": [bindings.CUfunction(3)],
            "cuOccupancyMaxActiveBlocksPerMultiprocessor": [1],
            "cuOccupancyMaxActiveClusters": [73],
        }.get(name, [])

    def named(self, name):
        return [args for called, args in self.calls if called == name]


def stamp(address, columns, rows, bit_85=0):
    """Stands for an encoded map, so that a test can tell which one went where."""
    return struct.pack("<4Q96x", address, bit_85 << 21, int(columns), int(rows))


@pytest.fixture(scope="module")
def kernel():
    return etc.compile(layer_graph(MoEShape(256, 96, 8, 2, torch.bfloat16, 64), True))


@pytest.fixture
def gpu(kernel, monkeypatch):
    recorder = Recorder(kernel)
    monkeypatch.setattr(driver, "driver", recorder)
    monkeypatch.setattr(devices._Cuda, "tensors_on", torch.device("cpu"))
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(torch.cuda, "current_stream", lambda index: SimpleNamespace(cuda_stream=STREAM))
    monkeypatch.setattr(torch.cuda, "synchronize", lambda index: recorder.calls.append(("synchronize", ())))
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: recorder.capturing)
    monkeypatch.setattr(torch.Tensor, "record_stream", lambda tensor, stream: None)
    yield recorder
    driver.open_gpu.cache_clear()
    driver._load.cache_clear()
    driver._encoder.cache_clear()
    driver._driver_version.cache_clear()


@pytest.fixture
def weights():
    return dict(zip(("router", "gate_up", "down"), make_weights("cpu"), strict=True))


def test_no_driver_gets_one_sentence(kernel, weights):
    with pytest.raises(etc.DeviceError, match=r"^No NVIDIA driver was found;[^.]*\.$"):
        kernel.on("cuda", weights)


@pytest.mark.parametrize(
    ("major", "minor", "complaint"),
    [
        (9, 0, "NVIDIA Test has compute capability 9.0, but etc-cute needs a Blackwell data-centre GPU"),
        (12, 0, "compute capability 12.0"),
        (10, 3, "compiled for sm_100a, but NVIDIA Test needs sm_103a"),
    ],
)
def test_another_gpu_gets_one_sentence(gpu, kernel, weights, major, minor, complaint):
    gpu.attributes.update(COMPUTE_CAPABILITY_MAJOR=major, COMPUTE_CAPABILITY_MINOR=minor)
    with pytest.raises(etc.DeviceError, match=complaint):
        kernel.on("cuda", weights)


def test_the_checker_is_refused_on_a_gpu(kernel, weights):
    with pytest.raises(etc.ArgumentError, match="'check' needs the device 'sim'"):
        kernel.on("cuda", weights, check=True)


def test_binding_loads_the_cubin_and_opts_in_to_shared_memory(gpu, kernel, weights):
    kernel.on("cuda", weights)
    kernel.on("cuda", weights)
    [(image,)], [(_, entry)] = gpu.named("cuModuleLoadData"), gpu.named("cuModuleGetFunction")
    assert image.startswith(b"\x7fELF")
    assert f".entry {entry.decode()}(" in kernel.ptx
    [(_, attribute, size)] = gpu.named("cuFuncSetAttribute")
    assert attribute.name == "CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES"
    assert 48 * 1024 < size <= B200["MAX_SHARED_MEMORY_PER_BLOCK_OPTIN"]


@pytest.mark.parametrize("count", [0, 1, 64])
def test_tensor_maps_keep_to_the_documented_limits(gpu, kernel, weights, count):
    kernel.on("cuda", weights)(x=torch.zeros(count, 256, dtype=torch.bfloat16))
    encodings = gpu.named("cuTensorMapEncodeTiled")
    assert len(encodings) == 9
    for dtype, rank, address, *arrays, interleave, swizzle, _, fill in encodings:
        sizes, strides, box, steps = ([int(value) for value in array] for array in arrays)
        assert dtype.name.endswith("BFLOAT16")
        assert 1 <= rank <= 5
        assert (len(sizes), len(strides), len(box), steps) == (rank, rank - 1, rank, [1] * rank)
        assert address != 0
        assert address % 16 == 0
        assert all(1 <= size <= 2**32 for size in sizes)
        assert all(stride % 16 == 0 and stride < 2**40 for stride in strides)
        assert strides == [inner * size for inner, size in zip([2, *strides], sizes[:-1], strict=False)]
        assert all(1 <= size <= 256 for size in box)
        assert (box[0] * 2, swizzle.name.rpartition("_")[2]) in ((128, "128B"), (512, "NONE"))
        assert (interleave.name[-4:], fill.name[-4:]) == ("NONE", "NONE")
    gate_up = next(args for args in encodings if args[2] == weights["gate_up"].data_ptr())
    assert [[int(value) for value in array] for array in gate_up[3:6]] == [[256, 96, 16], [512, 49152], [64, 64, 2]]


def test_a_call_is_one_cooperative_launch_on_the_current_stream(gpu, kernel, weights):
    run = kernel.on("cuda", weights, deadline=2)
    x = torch.zeros(5, 256, dtype=torch.bfloat16)
    prepared = run.prepare(x=x)
    run(x=x[:2])
    gpu.calls.clear()
    y = prepared()
    assert [name for name, _ in gpu.calls] == ["cuCtxPushCurrent", "cuLaunchCooperativeKernel", "cuCtxPopCurrent"]
    function, *geometry, shared_bytes, stream, _ = gpu.calls[1][1]
    assert (int(function), geometry, stream) == (3, [148, 1, 1, 384, 1, 1], STREAM)
    assert shared_bytes == kernel.resources.shared_bytes
    assert ".reqntid 384, 1, 1" in kernel.ptx
    assert sum(gpu.param_sizes) <= 4096

    table, _, _, _, *numbers = (int.from_bytes(value, "little") for value in gpu.launched[-1][:8])
    assert numbers == [2 * 10**9, x.data_ptr(), y.data_ptr(), 5]
    assert gpu.launched[-1][8:] == [stamp(x.data_ptr(), 64, rows) for rows in (64, 16, 1)]
    assert table % 64 == 0
    # Only the maps of small tensors lose the bit that some drivers must not have set.
    assert ctypes.string_at(table, 128) == stamp(weights["router"].data_ptr(), 64, 128)
    assert ctypes.string_at(table + 128, 128) == stamp(weights["gate_up"].data_ptr(), 64, 2, bit_85=1)


def test_newer_drivers_maps_are_left_as_they_are(gpu, kernel, weights):
    gpu.version, x = 13020, torch.zeros(1, 256, dtype=torch.bfloat16)
    kernel.on("cuda", weights)(x=x)
    assert gpu.launched[-1][-1] == stamp(x.data_ptr(), 64, 1, bit_85=1)


def test_a_larger_call_moves_nothing_that_a_captured_graph_points_to(gpu, kernel, weights):
    run = kernel.on("cuda", weights)
    for count in (1, 64):
        run(x=torch.zeros(count, 256, dtype=torch.bfloat16))
    assert gpu.launched[0][:4] == gpu.launched[1][:4]


def test_for_a_serving_engine_every_launch_traps_at_its_deadline(gpu, kernel, weights, monkeypatch):
    monkeypatch.setattr(cuda, "_always_traps", False)
    for ask in (lambda: None, cuda.trap_on_deadlines):
        ask()
        kernel.on("cuda", weights)(x=torch.zeros(1, 256, dtype=torch.bfloat16))
    assert [params[4][0] & abi.TRAPS for params in gpu.launched] == [0, 1]


@pytest.mark.parametrize("capturing", [True, False])
def test_a_captured_kernels_memory_outlives_the_kernel(gpu, kernel, weights, capturing):
    run, gpu.capturing = kernel.on("cuda", weights), capturing
    run(x=torch.zeros(1, 256, dtype=torch.bfloat16))
    workspace = weakref.ref(run._launcher.memory.workspace)
    del run
    gc.collect()
    assert (workspace() is not None) == capturing


def test_the_grid_follows_the_device_and_cannot_exceed_it(gpu, kernel, weights):
    gpu.attributes["MULTIPROCESSOR_COUNT"] = 152
    assert kernel.on("cuda:0", weights).sms == 152
    with pytest.raises(etc.ArgumentError, match="sms must be an integer from 1 to 152"):
        kernel.on("cuda", weights, sms=153)
    with pytest.raises(etc.DeviceError, match="There is no GPU 1"):
        kernel.on("cuda:1", weights)


def test_a_failed_launch_is_named_and_restores_the_context(gpu, kernel, weights):
    gpu.failing["cuLaunchCooperativeKernel"] = bindings.CUresult.CUDA_ERROR_COOPERATIVE_LAUNCH_TOO_LARGE
    with pytest.raises(etc.DeviceError, match=r"cuLaunchCooperativeKernel failed with .*TOO_LARGE"):
        kernel.on("cuda", weights)(x=torch.zeros(1, 256, dtype=torch.bfloat16))
    assert gpu.calls[-1][0] == "cuCtxPopCurrent"
