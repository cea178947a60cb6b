"""Scalar formulas with chosen derivatives, and their passage to and from UFL.

A stable formula is a poor thing to differentiate: it has series, branches and eigenvectors.
So formulas are kept here, each with the derivatives that it should have, and UFL sees one
node for each. docs/internals.md has the whole picture.
"""
