"""The reBandit decision service."""

__version__ = "0.2.0"
