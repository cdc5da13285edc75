"""Makes a router's system look like one that has no TCP_USER_TIMEOUT."""

import socket

del socket.TCP_USER_TIMEOUT
