"""The live pipeline: stage processes and their supervisor."""
