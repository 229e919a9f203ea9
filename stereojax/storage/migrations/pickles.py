"""Open what release 0.3.0 pickled."""

import importlib
import sys
import types
from typing import Any

from stereojax.storage.migrations.trees import migrated

# For each module that such a pickle names: where these of its names are now.
_MOVED = {
    "stereojax._pickling": ("stereojax.density.pickling", "Lost", "loads"),
    "stereojax.fitting.tails": ("stereojax.probe.tails", "TailReport"),
    "stereojax.interop._stereo": ("stereojax.interop.numpyro.stereo", "Stereo", "_Pilot", "_State"),
}


class _Moved(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        module, *names = _MOVED[self.__name__]
        if name not in names:
            raise AttributeError(name)
        return getattr(importlib.import_module(module), name)


sys.modules.update({name: _Moved(name) for name in _MOVED})


def unpickled_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """Those of a result."""
    return fields if "_kinds" in fields else migrated(fields, "result", 3)
