"""A first configuration for the boards at given addresses: read them, choose, and write it down."""
