"""Warnings and advice about a fit."""
