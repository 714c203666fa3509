"""State that is linear in a stream of updates."""

from .running import RunningSketch

__all__ = ["RunningSketch"]
