"""The operator's side of the market. docs/api.md says which names are public."""

from ap_agent import __version__ as __version__
from controller import moved as moved
