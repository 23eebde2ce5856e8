"""A stand-in for S3 that is light enough to be timed: objects in memory, a delay, and a count.

python -m benchmarks.bucket ADDRESS PORT [SERVER]    # or it passes each request on to a real one
"""

import asyncio
import sys
import zlib
from email.utils import formatdate
from functools import cached_property, lru_cache
from xml.sax.saxutils import escape

from aiohttp import ClientSession, web
from yarl import URL


class Bucket:
    """`POST /_` with `delay` in seconds or `down`, 1 or 0, sets those, and returns the count."""

    def __init__(self, server: str = "") -> None:
        self._server = server
        self.objects: dict[str, bytes] = {}
        self.delay, self.down, self.requests = 0.0, 0.0, 0

    async def answer(self, request: web.Request) -> web.Response:
        """One request."""
        key, body = request.path[1:], await request.read()
        if key == "_":
            vars(self).update({name: float(value) for name, value in request.query.items()})
            return web.json_response({"requests": self.requests, "keys": list(self.objects)})
        self.requests += 1
        await asyncio.sleep(self.delay)
        if self.down:
            request.transport.abort()
            return web.Response(status=503)
        if self._server:
            return await self._passed_on(request, body)
        if "/" not in key.rstrip("/"):
            return self._listing(key.rstrip("/"), request.query)
        if request.method == "PUT":
            if request.headers.get("If-None-Match") == "*" and key in self.objects:
                return _error(412, "PreconditionFailed")
            self.objects[key] = body
            return web.Response(headers={"ETag": _tag(body)})
        if request.method == "DELETE":
            self.objects.pop(key, None)
            return web.Response(status=204)
        if (content := self.objects.get(key)) is None:
            return _error(404, "NoSuchKey")
        headers = {"ETag": _tag(content), "Last-Modified": formatdate(usegmt=True)}
        status = 206 if "Range" in request.headers else 200
        return web.Response(body=content[request.http_range], status=status, headers=headers)

    @cached_property
    def _session(self) -> ClientSession:
        return ClientSession(auto_decompress=False, skip_auto_headers=["Content-Type"])

    async def close(self, _: web.Application) -> None:
        """Hang up on the real server."""
        await self._session.close()

    async def _passed_on(self, request: web.Request, body: bytes) -> web.Response:
        url = URL(self._server + request.raw_path, encoded=True)
        headers = {name: text for name, text in request.headers.items() if name != "Expect"}
        async with self._session.request(request.method, url, headers=headers, data=body) as reply:
            headers = {n: text for n, text in reply.headers.items() if n != "Transfer-Encoding"}
            return web.Response(status=reply.status, headers=headers, body=await reply.read())

    def _listing(self, bucket: str, query: dict[str, str]) -> web.Response:
        prefix, mark, items = query.get("prefix", ""), query.get("delimiter"), {}
        for key in sorted(key for key in self.objects if key.startswith(f"{bucket}/{prefix}")):
            name, content = key[len(bucket) + 1 :], self.objects[key]
            if mark and (end := name.find(mark, len(prefix)) + 1):
                items[name[:end]] = (
                    f"<CommonPrefixes><Prefix>{escape(name[:end])}</Prefix></CommonPrefixes>"
                )
            else:
                about = f"<Size>{len(content)}</Size><ETag>{_tag(content)}</ETag>"
                items[name] = f"<Contents><Key>{escape(name)}</Key>{about}</Contents>"
        listed = list(items.values())[: int(query.get("max-keys", len(items)))]
        inner = f"<KeyCount>{len(listed)}</KeyCount>{''.join(listed)}"
        return web.Response(text=f"<ListBucketResult>{inner}</ListBucketResult>")


@lru_cache(2**16)  # S3 computes it once, too
def _tag(content: bytes) -> str:
    return f'"{zlib.crc32(content):x}"'


def _error(status: int, code: str) -> web.Response:
    return web.Response(status=status, text=f"<Error><Code>{code}</Code><Message/></Error>")


def main(address: str, port: str, server: str = "") -> None:
    """Serve until stopped."""
    bucket, application = Bucket(server), web.Application(client_max_size=2**30)
    application.router.add_route("*", "/{path:.*}", bucket.answer)
    application.on_cleanup.append(bucket.close)
    web.run_app(application, host=address, port=int(port), print=None, access_log=None)


if __name__ == "__main__":
    main(*sys.argv[1:])
