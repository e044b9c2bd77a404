"""A sum of independent terms with one continuous law, heavy-tailed or not."""

from rarelib.models.iid_sum._model import IidSum

__all__ = ["IidSum"]
