"""Proof that a call and its response come from holders of the cluster secret, which is never sent."""

import hashlib
import hmac
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable

from millpond.cluster.errors import Unauthenticated
from millpond.cluster.security.secret import ClusterSecret

SIGNATURE_HEADER = "Millpond-Signature"
PROOF_HEADER = "Millpond-Proof"
MESSAGE_HEADER = "Millpond-Message"

CLOCK_TOLERANCE = 120
"""The seconds by which the clocks of a cluster may differ. It has no part in consistency."""


def _mac(secret: bytes, *parts: str) -> str:
    return hmac.new(secret, "\n".join(parts).encode(errors="replace"), "sha256").hexdigest()


def _same(given: str, expected: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), expected.encode())


def sign(secret: bytes, audience: str, path: str, message: bytes, now: float | None = None) -> str:
    stamp = str(int(time.time() if now is None else now))
    fields = ("v1", stamp, secrets.token_hex(12), audience, hashlib.sha256(message).hexdigest())
    return " ".join((*fields, _mac(secret, "call", path, *fields)))


def prove(secret: bytes, signature: str, status: int) -> str:
    return _mac(secret, "answer", signature, str(status))


def is_proof(proof: str, secret: bytes, signature: str, status: int) -> bool:
    return _same(proof, prove(secret, signature, status))


class Verifier:
    """Accepts each signature once, and only those meant for this daemon."""

    def __init__(
        self, secret: bytes | ClusterSecret, audience: str, clock: Callable[[], float] = time.time
    ) -> None:
        self._secret = ClusterSecret.of(secret)
        self._audience = audience
        self._clock = clock
        self._seen: OrderedDict[str, float] = OrderedDict()
        """Each accepted nonce, and the time until which its signature would pass the clock check."""

    def verify(self, signature: str, path: str) -> tuple[bytes, str]:
        """Return the secret that signed, and the SHA-256 that the message must have.

        This needs only the header, so the body of an unauthenticated request is never read.
        """
        *fields, mac = signature.split(" ")
        fitting = (each for each in self._secret.accepted if _same(mac, _mac(each, "call", path, *fields)))
        if len(fields) != 5 or (secret := next(fitting, None)) is None:
            raise Unauthenticated("the call is not signed with this cluster's secret")
        _, stamp, nonce, audience, digest = fields
        if audience != self._audience:
            raise Unauthenticated(f"the call is meant for {audience}, but this is {self._audience}")
        now = self.require_recent(int(stamp))
        while self._seen and next(iter(self._seen.values())) < now:
            self._seen.popitem(last=False)
        if nonce in self._seen:
            raise Unauthenticated("the call is a replay of an earlier one")
        self._seen[nonce] = int(stamp) + CLOCK_TOLERANCE
        return secret, digest

    def require_recent(self, stamp: int) -> float:
        """Return the time here."""
        now = self._clock()
        if (skew := abs(now - stamp)) > CLOCK_TOLERANCE:
            raise Unauthenticated(f"the two clocks are {skew:.0f} s apart; at most {CLOCK_TOLERANCE} s works")
        return now
