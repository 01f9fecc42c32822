"""The reBandit decision service."""

__version__ = "0.3.0"
