"""Importance sampling after Shephard and Pitt (1997) and Durbin and Koopman (1997)."""

from xmcjax.methods.spdk.method import SPDK

__all__ = ["SPDK"]
