"""Open networks of single-server queues with exponential times."""

from rarelib.models.jackson_network._model import JacksonNetwork

__all__ = ["JacksonNetwork"]
