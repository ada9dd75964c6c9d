"""Tasks and data sources."""

import lazy_loader

# __init__.pyi lists the names. They load on first use, since the sources need Lightning and predicting does not.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
