"""What runs a network: its layout, its draws and its event loop."""
