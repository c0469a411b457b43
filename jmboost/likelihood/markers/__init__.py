"""The marker side: the families, and the closed form of the normal markers."""

from typing import Literal

from .continuous import Gaussian, Student
from .discrete import Binomial, NegativeBinomial, Ordinal, Poisson
from .families import Family

FamilyName = Literal["gaussian", "student", "binomial", "ordinal", "poisson", "negativebinomial"]

FAMILIES: dict[str, Family] = {
    family.name: family for family in (Gaussian(), Student(), Binomial(), Ordinal(), Poisson(), NegativeBinomial())
}
