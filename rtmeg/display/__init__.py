"""The live window. Only `app`, `window`, `theme` and `panels` import Qt."""
