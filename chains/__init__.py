"""The shipped chain files."""
