"""What a model or a payoff may do beyond the little that it must."""

from typing import Self


class Offer:
    """A mix-in. Its own methods give the answers of an object that does not have it."""

    @classmethod
    def of(cls, owner: object) -> Self:
        """The owner if it has the mix-in, and else a stand-in that offers nothing."""
        return owner if isinstance(owner, cls) else cls()
