"""One package for each analysis, whose `__init__` declares it."""
