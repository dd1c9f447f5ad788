"""Prove how far a point is from optimal. docs/certificate.md derives the bounds."""
