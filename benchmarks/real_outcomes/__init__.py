"""The default average effect on real outcomes, under a drawn treatment that does nothing."""
