"""Chains for a panel whose units have parameters of their own."""
