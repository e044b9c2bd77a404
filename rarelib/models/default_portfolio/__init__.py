"""A portfolio of names with a common factor and contagion."""

from rarelib.models.default_portfolio._model import DefaultPortfolio

__all__ = ["DefaultPortfolio"]
