"""CUDA's rules for each operator: where it runs, when the host waits, and how it rounds."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from simulated_cuda.calls import tensors_in
from simulated_cuda.machine import HOST, PINNED, source_line

# Operators are named without the underscore that marks their in-place form.
_INDEXING = {"index", "index_put", "_index_put_impl", "_unsafe_index"}
_PRODUCTS = {"mm", "addmm", "bmm", "baddbmm", "addbmm"}
_VECTOR_PRODUCTS = {"mv", "addmv", "dot"}
_NO_KERNEL = {
    *("empty", "empty_like", "empty_strided", "new_empty", "new_empty_strided", "resize", "set"),
    *("_unsafe_view", "_local_scalar_dense", "_linalg_check_errors", "is_same_size"),
    *("squeeze", "unsqueeze", "t", "transpose", "detach", "_coalesced"),
    *("_sparse_coo_tensor_with_dims_and_tensors", "sparse_compressed_tensor"),
}
# The host needs a value, the size of the result, or a solver's error code.
_READING = {
    *("_local_scalar_dense", "equal", "allclose", "is_nonzero", "item"),
    *("nonzero", "masked_select", "bincount", "_unique2", "unique_dim", "unique_consecutive"),
    *("_coalesce", "_to_sparse", "_to_sparse_csr", "_to_sparse_csc"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}
_ATOMIC = {"index_add", "scatter_add", "index_reduce", "cumsum"}


def _waits(name, args, kwargs):
    if name == "repeat_interleave":
        return kwargs.get("output_size") is None
    if name == "segment_reduce":
        return not kwargs.get("unsafe")
    if name in _INDEXING:
        masks = [index for index in args[1] if index is not None and index.dtype == torch.bool]
        fills = len(args) > 2 and args[2].numel() == len(args[1]) == 1
        return bool(masks) and not fills
    return name in _READING


def _cannot_repeat(name, args, kwargs):
    """Whether ``torch.use_deterministic_algorithms(True)`` refuses it."""
    if name in ("median", "nanmedian"):
        return len(args) > 1
    if name == "bincount":
        return len(args) > 1 and args[1] is not None
    if name == "scatter_reduce":
        return args[4] == "prod"
    return name in ("histc", "put", "nll_loss2d_forward")


def _adds_atomically(name, args):
    if name == "scatter_reduce":
        return args[4] in ("sum", "mean") and args[0].is_floating_point()
    if name == "bincount":
        return len(args) > 1 and args[1] is not None
    return name in _ATOMIC and args[0].is_floating_point()


def _uses_tf32():
    settings = torch.backends.cuda.matmul
    precision = getattr(settings, "fp32_precision", None)
    return settings.allow_tf32 if precision is None else precision == "tf32"


def _as_tf32(factor):
    """Rounded to ten bits of mantissa."""
    if factor.dtype != torch.float32 or factor.layout != torch.strided:
        return factor
    dropped = 13
    bits = factor.contiguous().view(torch.int32) + (1 << dropped - 1)
    return (bits >> dropped << dropped).view(torch.float32)


class Operators(TorchDispatchMode):
    def __init__(self, machine, calls):
        super().__init__()
        self.machine, self.calls = machine, calls

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # the guard against compilation doubles the cost of an operator

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            if operator.is_view:
                return operator(*args, **kwargs or {})
            return self._run(operator, args, kwargs or {})

    def _run(self, operator, args, kwargs):
        machine, call = self.machine, self.calls.current
        name = operator.overloadpacket.__name__.removesuffix("_")
        if name in ("copy", "_to_copy"):
            return self._copy(operator, args, kwargs)
        operands = list(tensors_in([*args, *kwargs.values()]))
        if "device" in kwargs and call.target is not None:
            device = call.target
        elif operands:
            device = self._common_device(name, args, operands, operator._schema.is_mutable)
        else:  # made within torch, beside the arguments of the running call
            found = map(machine.device_of, tensors_in(call.arguments))
            device = next((device for device in found if device != HOST), HOST)
        if device.type != "cuda":
            return operator(*args, **kwargs)
        self._check(name, args, kwargs)
        # On the CPU alone, one_hot looks at the labels' range.
        if _waits(name, args, kwargs) and call.function is not torch.nn.functional.one_hot:
            machine.read(device)
        if name not in _NO_KERNEL:
            machine.launches[source_line()] += 1
        if _adds_atomically(name, args) and not torch.are_deterministic_algorithms_enabled():
            machine.unordered[source_line()] += 1
        if name in _PRODUCTS and _uses_tf32():
            args = (*args[:-2], *map(_as_tf32, args[-2:]))
        result = operator(*args, **kwargs)
        for tensor in tensors_in([result]):
            machine.put(tensor, device)
        return result

    def _common_device(self, name, args, operands, in_place):
        places = [self.machine.device_of(operand) for operand in operands]
        device = next((place for place in places if place != HOST), HOST)
        if all(place == device for place in places):
            return device
        indices = list(tensors_in(args[1])) if name in _INDEXING else []
        for position, (operand, place) in enumerate(zip(operands, places, strict=True)):
            written = position == 0 and (in_place or name in _INDEXING)
            if place == HOST and any(operand is index for index in indices):
                self.machine.read(device)  # they are copied over first
            elif place != device and (place != HOST or operand.ndim or written or name == "stack"):
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, but {name} found {device} "
                    f"and {place}"
                )
        return device

    @staticmethod
    def _check(name, args, kwargs):
        if kwargs.get("generator") is not None:
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        if name in _PRODUCTS | _VECTOR_PRODUCTS and not args[-1].is_floating_point():
            raise RuntimeError(f"{name} on CUDA is not implemented for {args[-1].dtype}")
        if name == "linalg_lstsq" and kwargs.get("driver") not in (None, "gels"):
            raise RuntimeError("torch.linalg.lstsq: only the driver 'gels' is supported on CUDA")
        if torch.are_deterministic_algorithms_enabled() and _cannot_repeat(name, args, kwargs):
            raise RuntimeError(f"{name} on CUDA does not have a deterministic implementation")

    def _copy(self, operator, args, kwargs):
        machine, call = self.machine, self.calls.current
        in_place = operator.overloadpacket is torch.ops.aten.copy_
        source = args[1] if in_place else args[0]
        origin = machine.device_of(source)
        target = machine.device_of(args[0]) if in_place else call.target or origin
        non_blocking = any(args[2:]) or kwargs.get("non_blocking") or call.non_blocking
        result = operator(*args, **kwargs)
        if "cuda" not in (origin.type, target.type):
            return result
        machine.launches[source_line()] += 1
        if target != HOST:
            machine.put(result, target)
        elif non_blocking and not in_place:
            machine.put(result, PINNED)
        upload = origin == HOST
        machine.uploaded_bytes += upload * source.numel() * source.element_size()
        fills = upload and in_place and source.ndim == 0 and call.function is not torch.Tensor.copy_
        if HOST in (origin, target) and not fills:
            device, host = (target, source) if upload else (origin, result)
            if non_blocking and machine.is_pinned(host):
                machine.start_copy(device, host, upload)
            else:
                machine.read(device)
        return result
