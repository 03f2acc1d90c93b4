"""The plots. Each module but `style` has a `draw`, which returns figures by name."""
