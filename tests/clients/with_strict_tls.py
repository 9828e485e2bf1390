"""Python's own TLS against a node. The arguments are its port and name, the authority, a certificate and its key."""

import socket
import ssl
import sys

port, name, authority, certificate, key = sys.argv[1:]
context = ssl.create_default_context(cafile=authority)
# The defaults from Python 3.13 on.
context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
context.load_cert_chain(certificate, key)

with context.wrap_socket(socket.create_connection(("127.0.0.1", int(port)), 30), server_hostname=name) as connection:
    connection.sendall(b"PING\r\n")
    assert connection.makefile("rb").readline() == b"+PONG\r\n"
print("done")
