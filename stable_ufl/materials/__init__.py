"""The Material base class, and one file for each model. Import them from `stable_ufl`."""
