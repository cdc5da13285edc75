"""Keys, signed tokens, a pre-receive check's verdict, and the patterns of push rules."""

import base64
import json
from datetime import UTC, datetime

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from millpond.cluster.api import models, pre_receive
from millpond.cluster.errors import InvalidRequest, Unauthenticated
from millpond.cluster.git import rule_patterns
from millpond.cluster.security import issuer_keys, short_tokens, ssh_keys
from millpond.cluster.security.secret import ClusterSecret
from millpond.router.access import signed_tokens
from tests.fuzz.target import Target
from tests.harness.issuer import public_pem

_KEY = ed25519.Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
_ISSUER = models.Issuer(
    "forge",
    ["acme/*"],
    "write",
    "millpond",
    [models.IssuerKey("", "EdDSA", public_pem(_KEY))],
    datetime.now(UTC),
)
_VERIFIER = signed_tokens.Verifier(_ISSUER)
_SECRET = ClusterSecret(b"s" * 32)
_FAR = 2**33


def _a_key(random):
    if random.random() < 0.5:
        return ed25519.Ed25519PrivateKey.from_private_bytes(random.randbytes(32))
    return ec.derive_private_key(random.getrandbits(200) + 1, ec.SECP256R1())


def an_ssh_key(random):
    line = (
        _a_key(random)
        .public_key()
        .public_bytes(serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH)
    )
    if random.random() < 0.7:
        return line + random.choice([b"", b" tess@laptop\r\n", " Zoë\n".encode()])
    return (
        b'---- BEGIN SSH2 PUBLIC KEY ----\nComment: "a"\n%b\n---- END SSH2 PUBLIC KEY ----\n'
        % line.split()[1]
    )


def _parsed(parse, data):
    text = data.decode(errors="replace")
    try:
        return parse(text)
    except InvalidRequest as error:
        assert str(error).isprintable() and "AAAA" not in str(error).replace("`ssh-ed25519 AAAA`", "")
        return None


def check_ssh_key(data):
    if key := _parsed(ssh_keys.parse, data):
        assert key.comment.isprintable() and ssh_keys.parse(key.text).blob == key.blob
    return bool(key)


def check_issuer_key(data):
    if key := _parsed(issuer_keys.parse, data):
        assert issuer_keys.parse(key.pem).id == key.id
    return bool(key)


def some_claims(random):
    claims = {"iss": "forge", "aud": "millpond", "sub": "ada", "exp": _FAR, "nbf": random.getrandbits(20)}
    scope = {"access": random.choice(["read", "admin"]), "repositories": [random.choice(["*", "acme/a*"])]}
    return json.dumps(claims | scope | random.choice([{}, {"refs": ["agent/*"]}])).encode()


def _grant_for(token):
    try:
        signed_tokens.issuer_named_in(token)
        return _VERIFIER.grant_for(token)
    except Unauthenticated as error:
        str(error).encode()
        return None


def check_claims(data):
    """The issuer has really signed these bytes."""
    if grant := _grant_for(jwt.api_jws.encode(data, _KEY, "EdDSA").encode()):
        assert grant.actor.isprintable() and grant.expires_at
        assert not grant.allows("admin", "acme/app") and not grant.allows("read", "other/app")
    return bool(grant)


def a_signed_token(random):
    return jwt.api_jws.encode(some_claims(random), _KEY, "EdDSA").encode()


def check_signed_token(data):
    if not (signed_tokens.is_jwt(data) and _grant_for(data)):
        return False
    signed, _, signature = data.rpartition(b".")
    assert base64.urlsafe_b64decode(signature + b"==") == _KEY.sign(signed)
    return True


def a_short_token(random):
    return short_tokens.sign(
        _SECRET, short_tokens.LfsClaims("acme/app", _FAR, random.randbytes(32), False)
    ).encode()


def check_short_token(data):
    try:
        claims = short_tokens.verify(_SECRET, data)
    except Unauthenticated:
        return False
    assert short_tokens.sign(_SECRET, claims).encode() == data and not claims.may_write
    return True


def a_verdict(random):
    refs = {"refs/heads/main": {"allow": random.random() < 0.5, "reason": "no\n\x1b[2J"}}
    return json.dumps(
        {"allow": random.choice([True, False, None]), "refs": refs, "message": "a\r\n\tb"}
    ).encode()


def check_verdict(data):
    try:
        answer = pre_receive.Answer.parse(data)
    except ValueError:
        return False
    reason = answer.refusal_of("refs/heads/main")
    assert not set((reason or "") + answer.notice) & set("\x1b\r\0\x9b") and "\n" not in (reason or "")
    assert reason or b"true" in data
    return True


def a_pattern(random):
    return random.choice([b"g*.pem", b"g/a/**/b?", b"g.env/", rb"e^(fix|feat)(\(\w+\))?: .{3,}", b"e(?i)wip"])


def check_pattern(data):
    """The first byte chooses its kind."""
    text = data[1:].decode(errors="replace")
    try:
        pattern = rule_patterns.paths((text,)) if data[:1] == b"g" else rule_patterns.expression(text)
    except InvalidRequest as error:
        str(error).encode()
        return False
    pattern.search(b"a/b/\xff.pem")
    if data[:1] == b"g" and not set(text) & set("*?/"):
        assert pattern.search(b"a/" + text.encode()) and not pattern.search(b"a" + text.encode())
    return True


TARGETS = {
    "ssh-key": Target(an_ssh_key, check_ssh_key),
    "issuer-key": Target(lambda random: public_pem(_a_key(random)).encode(), check_issuer_key),
    "token-claims": Target(some_claims, check_claims),
    "signed-token": Target(a_signed_token, check_signed_token),
    "short-token": Target(a_short_token, check_short_token),
    "pre-receive-verdict": Target(a_verdict, check_verdict),
    "rule-pattern": Target(a_pattern, check_pattern),
}
