"""The extended Roy model with a non-pecuniary component (D'Haultfoeuille and Maurel 2010)."""
