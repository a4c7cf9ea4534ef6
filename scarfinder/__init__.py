"""Find exact quantum many-body scars of constrained chains, and prove them at every length.

`__init__.pyi` lists the public API, which docs/api.md describes. Each name is imported on first use, so
that the command line starts quickly. The subpackages are internal.
"""

import lazy_loader

from scarfinder.display import register_renderer
from scarfinder.renderer import DefaultRenderer
from scarfinder.version import VERSION

__version__ = VERSION
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

register_renderer(DefaultRenderer())
