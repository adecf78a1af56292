"""A page that follows a database while runs are measured, served by a process of its own."""
