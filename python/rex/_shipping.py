"""Functions and handlers on their way to workers."""

import pickle
import platform
import sys
from importlib import import_module

import cloudpickle

# Code travels as bytecode, which can crash an interpreter of another minor version.
PYTHON = f"{platform.python_implementation()} {sys.version_info.major}.{sys.version_info.minor}"


def pack(name: str, definition: object) -> bytes:
    try:
        pickled: bytes = cloudpickle.dumps(definition)
    except Exception as error:
        raise pickle.PicklingError(f"{name} cannot be sent to the workers: {error}") from error
    return f"{PYTHON}\n".encode() + pickled


def unpack(packed: bytes) -> object:
    """Called on a worker. The engine adds its address and the function's name to an error."""
    python, _, pickled = packed.partition(b"\n")
    if python.decode() != PYTHON:
        raise RuntimeError(f"the worker runs {PYTHON}, and the requestor runs {python.decode()}")
    # A pickle would enter the package in the middle, which its lazy loading does not allow for.
    import_module("rex._public")
    try:
        return pickle.loads(pickled)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{error}; install it on the worker, or have your own module sent along with "
            "cloudpickle.register_pickle_by_value"
        ) from error
