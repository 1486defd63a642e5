"""The name by which `search.strategies` imports `SpaceBuilder`."""

from jaxfair.search.local.space import SpaceBuilder

Survey = SpaceBuilder
