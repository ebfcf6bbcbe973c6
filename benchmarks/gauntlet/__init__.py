"""Fresh problems with exact answers, as users write them, each fitted with no options."""

from benchmarks.gauntlet.running import gauntlet, judged, problem

__all__ = ["gauntlet", "judged", "problem"]
