"""The page's HTTP server. It listens on the loopback address, and answers only GET."""

import json
import secrets
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from typing import Any
from urllib.parse import SplitResult, parse_qsl, urlsplit

from cdr_pg.cli.explore.explorer import Explorer
from cdr_pg.cli.explore.view import View
from cdr_pg.errors import Error, InvalidInputError, ServerError
from cdr_pg.sketch.layout import whole_number

_LOOPBACK = "127.0.0.1"
_PAGE = {file.name: file for file in (files("cdr_pg.cli.explore") / "page").iterdir()}
_MEDIA_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}
# What the page for a wrong address needs.
_WITHOUT_A_TOKEN = ("/base.css", "/controls.css", "/return.js")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self';"
        " img-src data:; frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class PageServer(ThreadingHTTPServer):
    """Every path begins with a random token, which keeps out other users and other sites."""

    def __init__(self, explorer: Explorer, port: int) -> None:
        port = whole_number("the port", port, 0, 65535)
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise ServerError(
                f"cannot listen on port {port}: {error.strerror}; choose another with --port"
            ) from None
        self.explorer = explorer
        self.root = f"/{secrets.token_urlsafe(16)}/"
        self.url = f"http://{_LOOPBACK}:{self.server_port}{self.root}"


class _Handler(BaseHTTPRequestHandler):
    server: PageServer

    def do_GET(self) -> None:
        root = self.server.root
        # A site that points its own name at this machine still sends that name.
        host = self.headers.get("Host", "").partition(":")[0]
        has_token = secrets.compare_digest(self.path[: len(root)].encode(), root.encode())
        if host not in (_LOOPBACK, "localhost"):
            text = b"Open the whole address that `cdr-pg explore` printed."
            self._send(HTTPStatus.FORBIDDEN, "text/plain", text)
        elif has_token:
            self._serve(urlsplit(self.path.removeprefix(root[:-1])))
        elif self.path in _WITHOUT_A_TOKEN:
            self._send_file(HTTPStatus.OK, self.path[1:])
        else:
            self._send_file(HTTPStatus.FORBIDDEN, "locked.html")

    def _serve(self, address: SplitResult) -> None:
        name = address.path[1:] or "index.html"
        if name in _PAGE and name.rpartition(".")[2] in _MEDIA_TYPES:
            self._send_file(HTTPStatus.OK, name)
            return
        try:
            status, answer = HTTPStatus.OK, self._answer(name, address.query)
        except Error as error:
            status, answer = HTTPStatus.BAD_REQUEST, {"error": str(error)}
        self._send(status, "application/json", json.dumps(answer, allow_nan=False).encode())

    def _answer(self, name: str, address: str) -> Any:
        explorer, given = self.server.explorer, dict(parse_qsl(address))
        if name == "overview":
            return explorer.overview()
        if name == "rows":
            return explorer.find(given.get("text", ""), given.get("title"))
        if name == "neighbours":
            return explorer.neighbours(View.from_address(address))
        raise InvalidInputError(f'there is nothing at "{name}"')

    def _send_file(self, status: HTTPStatus, name: str) -> None:
        self._send(status, _MEDIA_TYPES[name.rpartition(".")[2]], _PAGE[name].read_bytes())

    def _send(self, status: HTTPStatus, kind: str, body: bytes) -> None:
        headers = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        # The browser may have left, as it does when a tab closes.
        with suppress(ConnectionError):
            self.send_response(status)
            for name, value in (headers | _HEADERS).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """A log would repeat the token, for every move of a slider."""
