"""Posteriors and evidences for redshift-space distortions in galaxy surveys.

The public interface is listed in ``__init__.pyi``. Each name is imported on first use, so that the
command line starts quickly.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
