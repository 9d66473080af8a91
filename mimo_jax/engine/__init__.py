"""Cutting a sweep into chunks and running them."""
