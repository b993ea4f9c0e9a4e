"""The stages, from reading profiles to the report. `argomle/stage_list.py` lists them."""

from argomle.stage_list import PRODUCTS, STAGES, SUBMITTABLE

__all__ = ["PRODUCTS", "STAGES", "SUBMITTABLE"]
