"""Keeps the modules in which a release defined its public names, since pickles and programs name them."""

import importlib.machinery
import importlib.util
import sys
from types import ModuleType

#: Each former module of `marc_jax`, and the public names that it held.
_FORMER_MODULES = {
    "carriers.greedy": ["Greedy"],
    "carriers.hungarian": ["Hungarian"],
    "carriers.random": ["Random"],
    "joint.dual": ["Dual"],
    "joint.exhaustive": ["Exhaustive"],
    "joint.gradient": ["Gradient"],
    "power.equal": ["Equal"],
    "power.joint": ["Joint"],
    "power.separate": ["Separate"],
    "problem": ["Problem", "Solution"],
    "rates": ["rate", "sum_rate", "user_rates"],
    "two_stage": ["TwoStage"],
}


def register(package: str) -> None:
    """Make the former modules importable. `package` must already hold the names."""
    for path, names in _FORMER_MODULES.items():
        module = _module(f"{package}.{path}", is_package=False)
        for name in names:
            setattr(module, name, getattr(sys.modules[package], name))


def _module(path: str, is_package: bool) -> ModuleType:
    if path not in sys.modules:
        parent, _, name = path.rpartition(".")
        spec = importlib.machinery.ModuleSpec(path, None, is_package=is_package)
        sys.modules[path] = importlib.util.module_from_spec(spec)
        setattr(_module(parent, is_package=True), name, sys.modules[path])
    return sys.modules[path]
