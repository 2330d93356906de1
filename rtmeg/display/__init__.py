"""The live window. Only `app`, `window`, `theme` and `panels` import Qt."""

# Loaded after pyqtgraph, it trips over the hook with which PySide inspects every import.
import pydantic.fields  # noqa: F401
