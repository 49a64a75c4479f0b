"""Genotype files: their people, their variants, and the dosages of any variant on demand."""
