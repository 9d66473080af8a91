"""Cutting a sweep into jobs and tasks, and running them. It holds no physics."""
