"""The zarr store: its layout, declared once, and how it is created, filled, checked and opened."""
