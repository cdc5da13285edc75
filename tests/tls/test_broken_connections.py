"""What a daemon logs when it gives up a TLS connection."""

import asyncio
import select
import socket
import ssl
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import uvloop

from millpond.cli.local.ports import HOST
from millpond.cluster.runtime.daemon import report_loop_error
from tests.harness.certificates import Certificates


@pytest.mark.parametrize(("handler", "is_logged"), [(None, True), (report_loop_error, False)])
def test_a_dial_that_times_out_in_a_pause_logs_no_traceback(tmp_path, caplog, handler, is_logged):
    certificates, (own, other) = Certificates(tmp_path), socket.socketpair()
    serving = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    serving.load_cert_chain(certificates.inside.file("visitor"))

    def serve():
        with suppress(OSError):
            serving.wrap_socket(other, server_side=True).close()

    async def main(threads):
        loop, tls = asyncio.get_running_loop(), certificates.caller()
        loop.set_exception_handler(handler)
        dial = loop.create_task(
            loop.create_connection(asyncio.Protocol, sock=own, ssl=tls, server_hostname=HOST)
        )
        while not select.select([other], [], [], 0)[0]:
            await asyncio.sleep(0)
        # The loop stands still from its first message until the answer is there.
        threads.submit(serve)
        assert select.select([own], [], [], 30)[0]
        dial.cancel()
        with pytest.raises(asyncio.CancelledError):
            await dial

    other.settimeout(30)
    with own, other, ThreadPoolExecutor(1) as threads:
        uvloop.run(main(threads))
    assert ("the handler is closed" in caplog.text) is is_logged


async def test_any_other_error_is_logged(caplog):
    report_loop_error(asyncio.get_running_loop(), {"message": "fault", "exception": RuntimeError("a bug")})
    assert "a bug" in caplog.text
