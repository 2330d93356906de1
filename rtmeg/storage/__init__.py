"""Files: readers, the appendable FIF, result tables and run folders."""
