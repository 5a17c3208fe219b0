"""Saving fits, and opening those of every release."""
