"""Moto's S3 server on a loopback port, which notes who reads what."""

import re
import threading

import boto3
from botocore.config import Config
from moto.server import create_backend_app
from werkzeug.serving import make_server

BUCKET = "data"


class S3:
    """Callers are told apart by their access keys. It refuses the key `stranger`."""

    def __init__(self):
        self.application = create_backend_app("s3")
        self.reads: set[tuple[str, str]] = set()
        self.server = make_server("127.0.0.1", 0, self.answer, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.server.port}"
        threading.Thread(target=self.server.serve_forever, daemon=True).start()
        self.client = boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            region_name="us-east-1",
            aws_access_key_id="test",
            aws_secret_access_key="secret",
            config=Config(proxies={}, defaults_mode="legacy"),
        )
        self.client.create_bucket(Bucket=BUCKET)

    def answer(self, request: dict, start_response):
        caller = re.search(r"Credential=(\w+)", request["HTTP_AUTHORIZATION"])[1]
        if caller == "stranger":
            start_response("403 Forbidden", [("Content-Length", "0")])
            return []
        if request["REQUEST_METHOD"] == "GET":
            self.reads.add((caller, request["PATH_INFO"].removeprefix(f"/{BUCKET}/")))
        return self.application(request, start_response)

    def environment(self, caller: str) -> dict[str, str]:
        """Without credentials, a client would look for a cloud's metadata service."""
        return {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ALLOW_HTTP": "true",
            "AWS_REGION": "us-east-1",
            "AWS_ACCESS_KEY_ID": caller,
            "AWS_SECRET_ACCESS_KEY": "secret",
            "NO_PROXY": "127.0.0.1",
        }

    def put(self, key: str, data: bytes) -> None:
        self.client.put_object(Bucket=BUCKET, Key=key, Body=data)

    def keys(self, prefix: str) -> list[str]:
        listed = self.client.list_objects_v2(Bucket=BUCKET, Prefix=prefix)
        return [found["Key"] for found in listed.get("Contents", [])]

    def readers(self, prefix: str) -> set[str]:
        return {caller for caller, key in self.reads if key.startswith(prefix)}

    def close(self) -> None:
        self.server.shutdown()
        self.server.server_close()
