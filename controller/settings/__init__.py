"""The controller's settings, and how they are read."""

from controller.settings.load import load_settings, parse_settings
from controller.settings.model import Settings

__all__ = ["Settings", "load_settings", "parse_settings"]
