"""The devices that a call of the driver may use."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import jax

from rarejax.core import profile
from rarejax.core.errors import ModelError

_DEVICES: ContextVar[tuple[Any, ...] | None] = ContextVar("devices of this call", default=None)


def devices_in_use() -> tuple[Any, ...]:
    return _DEVICES.get() or tuple(jax.devices())


@contextlib.contextmanager
def on_devices(given: Any) -> Iterator[None]:
    """Within it, work goes to these devices and is shaped for them. `None` changes nothing."""
    if given is None:
        yield
        return
    devices = _checked(given)
    own = next(device for device in devices if device.process_index == jax.process_index())
    token = _DEVICES.set(devices)
    try:
        with jax.default_device(own), profile.using(profile.chosen() or profile.for_device(own)):
            yield
    finally:
        _DEVICES.reset(token)


def _checked(given: Any) -> tuple[Any, ...]:
    devices = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise ModelError(
            f"devices must be one or more JAX devices, such as jax.devices()[:2], not {given!r}."
        )
    if len(set(devices)) < len(devices):
        raise ModelError("devices names a device twice. Give each once.")
    if len({device.platform for device in devices}) > 1:
        raise ModelError("devices are of several kinds. Give only CPUs, or only GPUs.")
    processes = {device.process_index for device in devices}
    if processes != {jax.process_index()} and len(processes) < jax.process_count():
        raise ModelError(
            "devices must all be this process's own, or include some of every process's."
            " Choose from jax.local_devices(), or leave devices out."
        )
    return devices
