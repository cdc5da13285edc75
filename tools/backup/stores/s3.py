"""Requests to one prefix of an S3 bucket: their settings, their retries, and what their errors mean."""

import os
import random
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

import botocore.session
from botocore import exceptions
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.httpsession import URLLib3Session
from botocore.utils import get_environ_proxies

from millpond.cluster.errors import Forbidden, InvalidRequest, MillpondError, NotFound
from millpond.tools.backup.stores.interface import StoreFailed

ATTEMPTS = 8
"""Of each request, unless AWS_MAX_ATTEMPTS says otherwise."""
_CONNECTIONS = 32
_TIMEOUT = 60
_RETRIED = (408, 429, 500, 502, 503, 504)
_SIGNED_FOR = 7 * 24 * 3600

Response = dict[str, Any]


class Missing(NotFound):
    """The bucket has no such object or upload."""


class NoBucket(StoreFailed):
    """It is not a NotFound, which a backup takes to be about the repository that it is saving."""

    code, exit_code = "no_such_bucket", 4


class Refused(StoreFailed):
    """The server has answered with an error that a repeat of the same request would get again."""


class Expired(StoreFailed):
    """A request had a deadline, which has passed."""


def server_time(response: Response) -> float:
    return _time_in(response["ResponseMetadata"]["HTTPHeaders"].get("date", ""))


def _time_in(date_header: str) -> float:
    try:
        return parsedate_to_datetime(date_header).timestamp()
    except ValueError:
        raise StoreFailed("the S3 server's answers have no Date header, which the lock needs") from None


def pause_after(attempt: int) -> None:
    time.sleep(random.uniform(0, min(20, 0.5 * 2**attempt)))


class S3:
    """Every failure is a MillpondError whose message has no secret. Threads may share it."""

    def __init__(self, url: str) -> None:
        self._bucket, _, prefix = url[len("s3://") :].partition("/")
        if not re.fullmatch(r"[A-Za-z0-9._-]{3,255}", self._bucket):
            raise InvalidRequest("a bucket is given as s3://BUCKET/PREFIX, with no credentials or port")
        parts = [part for part in prefix.split("/") if part]
        if {".", ".."} & set(parts) or not prefix.isprintable():
            raise InvalidRequest("the prefix in a bucket cannot have '.', '..' or control characters")
        self.prefix = "".join(f"{part}/" for part in parts)
        self._endpoint = "S3"
        attempts = os.environ.get("AWS_MAX_ATTEMPTS") or str(ATTEMPTS)
        if not (attempts.isdecimal() and int(attempts)):
            raise InvalidRequest("AWS_MAX_ATTEMPTS must be a number from 1 up")
        self.attempts = int(attempts)
        with self._explained(""):
            self._connect()

    def describe(self, name: str = "") -> str:
        return f"s3://{self._bucket}/{self.prefix}{name}".rstrip("/")

    def call(self, operation: str, name: str | None, **fields: object) -> Response:
        """`name` is that of the object, if the operation has one."""
        with self._explained(name or ""):
            response: Response = getattr(self._client, operation)(**self._parameters(name), **fields)
            return response

    def pages(self, operation: str, name: str | None, **fields: object) -> Iterator[Response]:
        with self._explained(name or ""):
            yield from self._client.get_paginator(operation).paginate(**self._parameters(name), **fields)

    def call_before(
        self, deadline: float, operation: str, name: str, body: bytes | None = None, **fields: object
    ) -> float:
        """A PUT of `body`, or else a DELETE, whose signature expires by `deadline` on the server's clock.

        So the server refuses it after that, however long this process is stopped before it is sent. A PUT
        replaces no object, if the server has conditional writes. The caller must read what the name now has.

        Return the time of the server's answer.
        """
        headers = {} if body is None else {"If-None-Match": "*"}
        for attempt in range(self.attempts):
            with self._explained(name):
                url = self._sign_until(deadline, operation, self._parameters(name) | fields)
                request = AWSRequest("DELETE" if body is None else "PUT", url, headers, body).prepare()
                try:
                    response = self._http.send(request)
                except (exceptions.ConnectionError, exceptions.HTTPClientError):
                    if attempt == self.attempts - 1:
                        raise
                else:
                    status = response.status_code
                    if status < 300 or status == (404 if body is None else 412):
                        return _time_in(response.headers.get("date", ""))
                    if status == 501 and headers and attempt < self.attempts - 1:
                        headers = {}
                        continue
                    if status == 403 and re.search("(?i)request has expired|ExpiredRequest", response.text):
                        raise Expired("its time was up")
                    if status not in _RETRIED or attempt == self.attempts - 1:
                        code = re.search(r"<Code>(\w+)</Code>", response.text)
                        raise self._error(status, code[1] if code else "", name)
            pause_after(attempt)
        raise AssertionError("the last attempt returns or raises")

    def _sign_until(self, deadline: float, operation: str, parameters: dict[str, object]) -> str:
        while (seconds := min(_SIGNED_FOR, int(deadline - time.time()) - 1)) > 0:
            url: str = self._client.generate_presigned_url(operation, parameters, ExpiresIn=seconds)
            (signed,) = parse_qs(urlsplit(url).query)["X-Amz-Date"]
            # The process may have been stopped since it read the clock.
            if (
                datetime.strptime(signed, "%Y%m%dT%H%M%SZ").replace(tzinfo=UTC).timestamp() + seconds
                <= deadline
            ):
                return url
        raise Expired("its time was up")

    def _parameters(self, name: str | None) -> dict[str, object]:
        return {"Bucket": self._bucket} | ({} if name is None else {"Key": self.prefix + name})

    def _connect(self) -> None:
        session = botocore.session.Session()
        # Unasked, a machine with no credentials should say so, and not look for a metadata service.
        if os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() != "false":
            session.get_component("credential_provider").remove("iam-role")
        if session.get_credentials() is None:
            raise InvalidRequest(
                f"there are no credentials for {self.describe()}; set AWS_ACCESS_KEY_ID and "
                "AWS_SECRET_ACCESS_KEY, or AWS_EC2_METADATA_DISABLED=false to use the machine's role"
            )
        ca_file = session.get_config_variable("ca_bundle") or None
        if ca_file and not Path(ca_file).is_file():
            raise InvalidRequest(f"AWS_CA_BUNDLE names {ca_file}, which is not a file")
        config = Config(
            signature_version="s3v4",
            retries={"mode": "standard", "total_max_attempts": self.attempts},
            max_pool_connections=_CONNECTIONS,
            connect_timeout=10,
            read_timeout=_TIMEOUT,
            # Many servers lack the newer checksums. Uploads carry a Content-MD5, and reads are verified.
            request_checksum_calculation="when_required",
            response_checksum_validation="when_required",
        )
        region = os.environ.get("AWS_REGION") or session.get_config_variable("region") or "us-east-1"
        try:
            self._client = session.create_client("s3", region, verify=ca_file, config=config)
            endpoint = urlsplit(self._client.meta.endpoint_url)
        except exceptions.BotoCoreError:
            raise
        except ValueError:
            endpoint = urlsplit("")
        if endpoint.scheme not in ("http", "https") or "@" in endpoint.netloc:
            raise InvalidRequest(
                "AWS_ENDPOINT_URL must be a URL such as https://s3.example, with no password"
            )
        self._endpoint = f"{endpoint.scheme}://{endpoint.netloc}"
        self._client.meta.events.register("needs-retry.s3", self._pause_if_throttled)
        self._http = URLLib3Session(
            ca_file or True, get_environ_proxies(self._endpoint), _TIMEOUT, _CONNECTIONS
        )

    def _pause_if_throttled(self, response: Any, attempts: int, **_: object) -> float | None:
        """Botocore knows AWS's codes for throttling, and other servers send only HTTP 429."""
        if response and response[0].status_code == 429 and attempts < self.attempts:
            return random.uniform(0, min(20, 2 ** (attempts - 1)))
        return None

    @contextmanager
    def _explained(self, name: str) -> Iterator[None]:
        """The library's and the server's own messages are left out, since they may quote a signed request."""
        try:
            yield
        except exceptions.ClientError as error:
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            raise self._error(status, error.response.get("Error", {}).get("Code", ""), name) from None
        except exceptions.SSLError:
            raise StoreFailed(
                f"no trusted TLS connection to {self._endpoint}; if it has its own CA, set AWS_CA_BUNDLE"
            ) from None
        except (exceptions.ConnectionError, exceptions.HTTPClientError):
            raise StoreFailed(f"cannot reach {self._endpoint}, the endpoint of {self.describe()}") from None
        except exceptions.BotoCoreError as error:
            raise InvalidRequest(f"the AWS settings cannot be used: {error}") from None

    def _error(self, status: int, code: str, name: str) -> MillpondError:
        cause = code or f"HTTP {status}"
        if code == "NoSuchBucket":
            return NoBucket(f"{self._endpoint} has no bucket '{self._bucket}'; create it first")
        if status == 404:
            return Missing(f"{self.describe(name)} is missing")
        if code == "RequestTimeTooSkewed":
            return Refused(f"this machine's clock is too far from that of {self._endpoint}; set it")
        if status == 301 or code in ("AuthorizationHeaderMalformed", "AuthorizationQueryParametersError"):
            return Refused(f"{self.describe()} is in another region ({cause}); set AWS_REGION")
        if status in (401, 403) or code in ("ExpiredToken", "InvalidToken"):
            return Forbidden(
                f"access to {self.describe(name)} is denied ({cause}); check the credentials and their rights"
            )
        if status in _RETRIED:
            return StoreFailed(
                f"{self._endpoint} keeps failing ({cause}) for {self.describe(name)}; try later"
            )
        return Refused(f"{self._endpoint} refuses a request for {self.describe(name)} ({cause})")
