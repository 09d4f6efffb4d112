"""Consistent hashing that places keys as libketama, libmemcached, twemproxy and others do."""

from ._hasher import hasher
from ._ketama import Diff, KetamaError, KetamaWarning, Ring
from ._original import Continuum, hashi
from ._watch import Watch

__all__ = ["Continuum", "Diff", "KetamaError", "KetamaWarning", "Ring", "Watch", "hasher", "hashi"]
