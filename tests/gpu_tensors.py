"""Stand-ins for tensors on a GPU. Each offers what its library does there, and nothing more."""

import numpy as np


class _OnGpu:
    def __init__(self, values):
        self._values = np.array(values)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")


class Torch(_OnGpu):
    """One that requires grad, too."""

    def __init__(self, values, requires_grad=True):
        super().__init__(values)
        self.requires_grad = requires_grad

    def detach(self):
        return Torch(self._values, requires_grad=False)

    def cpu(self):
        return self if self.requires_grad else self._values


class CuPy(_OnGpu):
    def get(self):
        return self._values


class DLPack(_OnGpu):
    def __dlpack__(self, **options):
        return self._values.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._values.__dlpack_device__()


class Unreadable(_OnGpu):
    def __dlpack__(self, **_):
        raise BufferError("The device is lost")
