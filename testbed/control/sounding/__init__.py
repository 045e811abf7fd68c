"""Makes plans and plays them: the only code that makes an antenna sound."""
