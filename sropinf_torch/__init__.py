"""Symmetry-reduced operator inference: small, fast models of travelling fields.

`__init__.pyi` lists the public names. They load on first use, so that `--help` need not wait for PyTorch, and
Lightning loads only for `refine`.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
