"""Differentiable life-insurance pricing with selective lapse.

`__init__.pyi` lists the public names, for type checkers and for the loader alike. They load on
first use, so that importing jaxins costs nothing and changes no JAX setting.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
