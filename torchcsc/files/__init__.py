"""Images, point spread functions, dictionaries and models on disk.

A format's module, and with it its library, is imported when the first such file is met.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
