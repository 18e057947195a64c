"""Pickles that hold a constructor's arguments, and so name nothing private."""

from typing import Any

_ARGUMENTS = "constructor_arguments"


class PickledByArguments:
    """A subclass gives ``_arguments``. What a user's own subclass adds is pickled as it is."""

    #: Attributes that are made on first use, and so are never stored.
    _caches: tuple[str, ...] = ()

    def _arguments(self) -> dict[str, Any] | None:
        """Return the keywords that make this object again, or None to store its attributes."""
        return None

    def _construct(self, arguments: dict[str, Any]) -> None:
        owner: Any = next(kind for kind in type(self).__mro__ if "_arguments" in vars(kind))
        owner.__init__(self, **arguments)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name not in self._caches}
        if (arguments := self._arguments()) is None:
            return state
        if type(self).__module__.startswith("odl_nid."):
            return {_ARGUMENTS: arguments}
        bare = object.__new__(type(self))
        bare._construct(arguments)
        added = {name: value for name, value in state.items() if name not in vars(bare)}
        return {_ARGUMENTS: arguments, **added}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored every attribute, caches included."""
        if _ARGUMENTS in state:
            self._construct(state[_ARGUMENTS])
        skipped = (_ARGUMENTS, *self._caches)
        vars(self).update({name: value for name, value in state.items() if name not in skipped})
