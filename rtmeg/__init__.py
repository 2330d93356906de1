"""Live cleaning, source localisation and neurofeedback for MEG and OPM rigs.

The names in `__init__.pyi` are the public API. Each loads on first use, so that a command or a
stage process pays only for what it needs.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
