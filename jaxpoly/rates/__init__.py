"""Bonds, yields and caplets, with a model as the short rate."""
