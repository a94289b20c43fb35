"""Counting the times that the host waits for values from the device.

On a CPU, NumPy reads a JAX array through the buffer protocol, which no guard of JAX's sees. So that
protocol is switched off meanwhile, and NumPy asks as it must on an accelerator.
"""

import contextlib
import ctypes
import threading
import traceback
from unittest import mock

import jax
import numpy as np

_READERS = "__array__", "__bool__", "__float__", "__int__", "__index__", "__format__", "item"
_BUFFER_SLOT = 20 * ctypes.sizeof(ctypes.c_void_p)  # `tp_as_buffer` in CPython's `PyTypeObject`


@contextlib.contextmanager
def counting_fetches():
    """Gives a list, to which each fetch adds its caller and its bytes.

    One `jax.device_get` is one fetch. An array that was read before is none, since JAX keeps it.
    """
    fetches, seen, inside = [], {}, threading.local()

    def counted(read):
        def wrapped(value, *args, **kwargs):
            if getattr(inside, "reading", False):
                return read(value, *args, **kwargs)
            arrays = [a for a in jax.tree.leaves(value) if type(a) is array_type]
            if new := {id(a): a for a in arrays if id(a) not in seen}:
                seen.update(new)
                own = [f for f in traceback.extract_stack() if "xmcjax" in f.filename.split("/")]
                fetches.append((own[-1].name if own else "", sum(a.nbytes for a in new.values())))
            inside.reading = True
            try:
                return read(value, *args, **kwargs)
            finally:
                inside.reading = False

        return wrapped

    array_type = type(jax.device_put(np.zeros(1)))
    slot = ctypes.c_void_p.from_address(id(array_type) + _BUFFER_SLOT)
    with contextlib.ExitStack() as stack:
        stack.callback(setattr, slot, "value", slot.value)
        slot.value = None
        for owner, name in [(jax, "device_get"), *((array_type, name) for name in _READERS)]:
            stack.enter_context(mock.patch.object(owner, name, counted(getattr(owner, name))))
        yield fetches
