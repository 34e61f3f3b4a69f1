"""The calls that REX makes of Google Cloud Storage and Azure Blob Storage, on a loopback port."""

import base64
import json
import re
import threading
import uuid
import zlib
from datetime import UTC, datetime
from email.utils import format_datetime
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, unquote, urlsplit
from xml.etree import ElementTree
from xml.sax.saxutils import escape

BUCKET = "data"
# So small that a folder takes several pages.
PAGE = 2

Answer = tuple[int, dict[str, str], bytes]


def tag(name: str, *children: str) -> str:
    return f"<{name}>{''.join(children)}</{name}>"


def etag(data: bytes) -> str:
    return f'"{zlib.crc32(data):x}"'


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self) -> None:
        url = urlsplit(self.path)
        self.bucket, _, self.key = unquote(url.path[1:]).partition("/")
        self.query = dict(parse_qsl(url.query, keep_blank_values=True))
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.cloud.lock:
            status, headers, body = self.server.cloud.answer(self)
        self.send_response(status)
        for name, value in {**headers, "Content-Length": len(body)}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    do_DELETE = do_GET = do_HEAD = do_POST = do_PUT = answer  # noqa: N815

    def log_message(self, *_) -> None:
        pass


class Cloud:
    """One bucket. It checks no signatures, and refuses everyone while `is_locked`."""

    scheme: str

    def __init__(self):
        self.url = f"{self.scheme}://{BUCKET}"
        self.objects: dict[str, bytes] = {}
        self.times: dict[str, datetime] = {}
        self.part_counts: dict[str, int] = {}
        # The parts of unfinished uploads, by their names.
        self.uploads: dict[str, dict[str, bytes]] = {}
        self.is_locked = False
        self.lock = threading.Lock()
        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.server.cloud = self
        self.endpoint = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=[0.01], daemon=True).start()

    def put(self, key: str, *parts: bytes) -> None:
        self.objects[key], self.times[key] = b"".join(parts), datetime.now(UTC)
        self.part_counts[key] = len(parts)

    def keys(self, prefix: str = "") -> list[str]:
        return sorted(key for key in self.objects if key.startswith(prefix))

    def close(self) -> None:
        self.server.shutdown()
        self.server.server_close()

    def answer(self, request: Handler) -> Answer:
        if self.is_locked:
            return 403, {}, b""
        if request.bucket != BUCKET:
            return 404, {}, b""
        if request.key and request.command in ("GET", "HEAD"):
            return self.read(request.key, request.headers["Range"])
        return self.call(request) or (400, {}, b"the mock lacks this call")

    def call(self, request: Handler) -> Answer | None:
        raise NotImplementedError

    def describe(self, key: str) -> dict[str, str]:
        modified = format_datetime(self.times[key], usegmt=True)
        return {"ETag": etag(self.objects[key]), "Last-Modified": modified}

    def read(self, key: str, span: str | None) -> Answer:
        if key not in self.objects:
            return 404, {}, b""
        data, headers = self.objects[key], self.describe(key)
        if not span:
            return 200, headers, data
        first, last = re.fullmatch(r"bytes=(\d+)-(\d*)", span).groups()
        start, end = int(first), min(int(last or len(data)) + 1, len(data))
        if start >= end:
            return 416, {}, b""
        headers["Content-Range"] = f"bytes {start}-{end - 1}/{len(data)}"
        return 206, headers, data[start:end]

    def page(self, query: dict[str, str], token: str) -> tuple[list[str], list[str], str]:
        """Files, folders, and the next page's token if there is one."""
        prefix, names = query.get("prefix", ""), set()
        for key in self.keys(prefix):
            end = key.find("/", len(prefix)) + 1 if "delimiter" in query else 0
            names.add(key[: end or None])
        names = sorted(name for name in names if name >= query.get(token, ""))
        files = [name for name in names[:PAGE] if name in self.objects]
        folders = [name for name in names[:PAGE] if name not in self.objects]
        return files, folders, names[PAGE] if names[PAGE:] else ""


class Google(Cloud):
    scheme = "gs"

    def environment(self) -> dict[str, str]:
        """Without an account, a client would look for a cloud's metadata service."""
        account = dict.fromkeys(["private_key", "private_key_id", "client_email"], "")
        return {
            "GOOGLE_SERVICE_ACCOUNT_KEY": json.dumps(account | {"disable_oauth": True}),
            "GOOGLE_BASE_URL": self.endpoint,
        }

    def call(self, request: Handler) -> Answer | None:
        key, query, upload = request.key, request.query, request.query.get("uploadId")
        match request.command, sorted(query):
            case "GET", _:
                return 200, {}, self.listing(query).encode()
            case "PUT", []:
                self.put(key, request.body)
                return 200, self.describe(key), b""
            case "DELETE", []:
                return 404 if self.objects.pop(key, None) is None else 204, {}, b""
            case "POST", ["uploads"]:
                self.uploads[upload := uuid.uuid4().hex] = {}
                result = tag("InitiateMultipartUploadResult", tag("UploadId", upload))
                return 200, {}, result.encode()
            case "PUT", ["partNumber", "uploadId"]:
                self.uploads[upload][query["partNumber"]] = request.body
                return 200, {"ETag": etag(request.body)}, b""
            case "POST", ["uploadId"]:
                numbers = ElementTree.fromstring(request.body).iter("PartNumber")
                parts = [self.uploads[upload][number.text] for number in numbers]
                if any(len(part) < 5 << 20 for part in parts[:-1]):
                    return 400, {}, b"EntityTooSmall"
                self.put(key, *parts)
                del self.uploads[upload]
                result = tag("CompleteMultipartUploadResult", tag("ETag", etag(self.objects[key])))
                return 200, {}, result.encode()
            case "DELETE", ["uploadId"]:
                del self.uploads[upload]
                return 204, {}, b""
        return None

    def listing(self, query: dict[str, str]) -> str:
        def file(key: str) -> str:
            return tag(
                "Contents",
                tag("Key", escape(key)),
                tag("Size", str(len(self.objects[key]))),
                # Finer than the time in an object's headers, as Google's is.
                tag("LastModified", self.times[key].isoformat(timespec="milliseconds")),
                tag("ETag", etag(self.objects[key])),
            )

        files, folders, token = self.page(query, "continuation-token")
        return tag(
            "ListBucketResult",
            *map(file, files),
            *(tag("CommonPrefixes", tag("Prefix", escape(name))) for name in folders),
            tag("NextContinuationToken", escape(token)) if token else "",
        )


class Azure(Cloud):
    scheme = "az"

    def environment(self) -> dict[str, str]:
        """Without a key, a client would look for a cloud's metadata service."""
        return {
            "AZURE_STORAGE_ACCOUNT_NAME": "test",
            "AZURE_STORAGE_ACCOUNT_KEY": base64.b64encode(b"secret").decode(),
            "AZURE_STORAGE_ENDPOINT": self.endpoint,
            "AZURE_ALLOW_HTTP": "true",
        }

    def call(self, request: Handler) -> Answer | None:
        key, query = request.key, request.query
        match request.command, query.get("comp"):
            case "GET", "list":
                return 200, {}, self.listing(query).encode()
            case "PUT", None:
                self.put(key, request.body)
                return 201, self.describe(key), b""
            case "PUT", "block":
                # Azure refuses an empty block, though its emulator does not.
                if not request.body:
                    return 400, {}, b"InvalidHeaderValue"
                self.uploads.setdefault(key, {})[query["blockid"]] = request.body
                return 201, {}, b""
            case "PUT", "blocklist":
                blocks = self.uploads.pop(key, {})
                self.put(key, *(blocks[name.text] for name in ElementTree.fromstring(request.body)))
                return 201, self.describe(key), b""
            case "POST", "batch":
                return self.delete(request.body.decode())
        return None

    def delete(self, batch: str) -> Answer:
        """The client deletes even one blob with a batch."""
        body = ""
        for number, key in enumerate(re.findall(rf"^DELETE /{BUCKET}/(\S+)", batch, re.MULTILINE)):
            status = HTTPStatus(404 if self.objects.pop(unquote(key), None) is None else 202)
            body += f"--part\r\nContent-ID: {number}\r\n\r\n"
            body += f"HTTP/1.1 {status.value} {status.phrase}\r\n\r\n"
        headers = {"Content-Type": "multipart/mixed; boundary=part"}
        return 202, headers, f"{body}--part--\r\n".encode()

    def listing(self, query: dict[str, str]) -> str:
        def file(key: str) -> str:
            properties = tag(
                "Properties",
                tag("Last-Modified", self.describe(key)["Last-Modified"]),
                tag("Etag", etag(self.objects[key]).strip('"')),
                tag("Content-Length", str(len(self.objects[key]))),
                tag("Content-Type", "application/octet-stream"),
            )
            return tag("Blob", tag("Name", escape(key)), properties)

        files, folders, token = self.page(query, "marker")
        prefixes = (tag("BlobPrefix", tag("Name", escape(name))) for name in folders)
        blobs = tag("Blobs", *map(file, files), *prefixes)
        return tag("EnumerationResults", blobs, tag("NextMarker", escape(token)))
